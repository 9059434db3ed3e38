/* Replaces UBSan's handlers, which report each source location only once per process. */
#include <stdlib.h>

#include "sites.h"

/* The layouts that gcc and clang pass to the handlers. */
typedef struct {
  uint16_t kind, info;
  char name[];
} TypeDescriptor;
typedef struct {
  const char *file;
  uint32_t line, column;
  const TypeDescriptor *type, *second_type;
} CheckData;

static long long decode_integer(const TypeDescriptor *type, uintptr_t value) {
  unsigned width = 1u << (type->info >> 1);
  if (width > 64) return *(const long long *)value;
  bool is_signed = type->info & 1;
  return is_signed ? (long long)(value << (64 - width)) >> (64 - width) : (long long)value;
}

#define REPORT(...) report_site_error(__builtin_return_address(0), "undefined " __VA_ARGS__)
#define PARAMETERS (const CheckData *check, uintptr_t left, uintptr_t right)
/* Code built with -fno-sanitize-recover calls the second form, which must not return. */
#define HANDLER(name, ...)                                 \
  EXPORTED void __ubsan_handle_##name PARAMETERS {         \
    (void)check, (void)left, (void)right;                  \
    REPORT(__VA_ARGS__);                                   \
  }                                                        \
  EXPORTED void __ubsan_handle_##name##_abort PARAMETERS { \
    (void)check, (void)left, (void)right;                  \
    REPORT(__VA_ARGS__);                                   \
    abort();                                               \
  }
#define OVERFLOW(handler, sign)                                                                                  \
  HANDLER(handler, "integer overflow: %lld " sign " %lld does not fit in %s", decode_integer(check->type, left), \
          decode_integer(check->type, right), check->type->name)

OVERFLOW(add_overflow, "+")
OVERFLOW(sub_overflow, "-")
OVERFLOW(mul_overflow, "*")
HANDLER(negate_overflow, "integer overflow: negating %lld does not fit in %s", decode_integer(check->type, left),
        check->type->name)
HANDLER(divrem_overflow, "%s", right ? "integer overflow in a division" : "division by zero")
HANDLER(shift_out_of_bounds, "bad shift: %lld of type %s shifted by %lld", decode_integer(check->type, left),
        check->type->name, decode_integer(check->second_type, right))
HANDLER(out_of_bounds, "index %lld is out of bounds for %s", decode_integer(check->second_type, left),
        check->type->name)
HANDLER(type_mismatch_v1, "access to a %s through a pointer that is NULL, misaligned or to too small an object",
        check->type->name)
HANDLER(vla_bound_not_positive, "a variable-length array has the length %lld", decode_integer(check->type, left))
HANDLER(load_invalid_value, "load of %lu, which is no value of %s", (unsigned long)left, check->type->name)
HANDLER(float_cast_overflow, "a floating-point value does not fit in %s", check->second_type->name)
HANDLER(pointer_overflow, "pointer arithmetic overflows, or starts from NULL")
HANDLER(nonnull_arg, "NULL is passed as an argument that must not be NULL")
HANDLER(nonnull_return_v1, "NULL is returned from a function that must not return NULL")
HANDLER(invalid_builtin, "a builtin function is given 0, which it cannot take")
HANDLER(alignment_assumption, "a pointer lacks the alignment that was assumed")
HANDLER(implicit_conversion, "an implicit conversion changes a value")

EXPORTED void __ubsan_handle_builtin_unreachable(void *check) {
  (void)check;
  REPORT("code marked unreachable is reached");
  abort();
}

EXPORTED void __ubsan_handle_missing_return(void *check) {
  (void)check;
  REPORT("a function ends without returning its value");
  abort();
}
