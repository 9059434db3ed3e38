/* The cases of a hand-written main. src/programs/cases/named-cases.ts writes a NAMED_CASE for each function.
   Their types are unknown, so a wrapper forwards every possible argument and return register. */
#ifndef MEMVET_CASES_NAMED_H
#define MEMVET_CASES_NAMED_H

#include "cases.h"

enum { WORD_ARGUMENT_COUNT = 12, DOUBLE_ARGUMENT_COUNT = 8 };

typedef struct {
  long words[WORD_ARGUMENT_COUNT];
  double doubles[DOUBLE_ARGUMENT_COUNT];
} CallArguments;

/* On x86-64 this is returned in the registers of both an integer and a floating-point result.
   On AArch64, cases-named.c restores the second of those. */
typedef struct {
  long word;
  double double_value;
} CallResult;

EXPORTED CallResult memvet_run_named_case(OrigFn original, const char *name, const CallArguments *arguments);

#define NAMED_CASE(symbol, name)                                                                                \
  EXPORTED CallResult I_WRAP_SONAME_FNNAME_ZZ(NONE, symbol)(                                                    \
      long a, long b, long c, long d, long e, long f, long g, long h, long i, long j, long k, long l, double m, \
      double n, double o, double p, double q, double r, double s, double t) {                                   \
    OrigFn original;                                                                                            \
    VALGRIND_GET_ORIG_FN(original);                                                                             \
    CallArguments arguments = {{a, b, c, d, e, f, g, h, i, j, k, l}, {m, n, o, p, q, r, s, t}};                 \
    return memvet_run_named_case(original, name, &arguments);                                                   \
  }

#endif
