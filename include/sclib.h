/* Describes a function's arrays, so that `loadArrays` from memvet/sclib can call it without a header.
 *
 *   PYO(scale, 1, 3); PYO_TYPES(scale, 1, DOUBLE);
 *   PYI(scale, 2, 3, 1); PYI_TYPES(scale, 2, DOUBLE, INT);
 *   void scale(double *out, double *values, int *factor) { ... }
 *
 * Each macro takes the function, a count, and then each array's length or type. Outputs come first.
 */
#ifndef MEMVET_SCLIB_H
#define MEMVET_SCLIB_H

/* int, long, float, double and long double. Built libraries depend on these numbers. */
typedef enum { INT, LINT, FLOAT, DOUBLE, LDOUBLE } DATA_TYPE;

/* The spare element makes room for a count of 0. */
#define SCLIB_TABLE(name, count, ...) __attribute__((visibility("default"))) int name[(count) + 1] = {__VA_ARGS__};
#define SCLIB_COUNT(name, count) __attribute__((visibility("default"))) int name = (count);

#define SCL_OL(function, count, ...) \
  SCLIB_COUNT(_##function##_N_OUTPUTS_, count) SCLIB_TABLE(_##function##_OUTPUT_LEN_, count, __VA_ARGS__)
#define SCL_IL(function, count, ...) \
  SCLIB_COUNT(_##function##_N_INPUTS_, count) SCLIB_TABLE(_##function##_INPUT_LEN_, count, __VA_ARGS__)
#define SCL_OT(function, count, ...) SCLIB_TABLE(_##function##_OUTPUT_TYPE_, count, __VA_ARGS__)
#define SCL_IT(function, count, ...) SCLIB_TABLE(_##function##_INPUT_TYPE_, count, __VA_ARGS__)

#define PYO SCL_OL
#define PYO_TYPES SCL_OT
#define PYI SCL_IL
#define PYI_TYPES SCL_IT

#endif
