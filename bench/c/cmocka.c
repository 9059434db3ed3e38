/* The 200 tests of the vitest suite, for cmocka. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <cmocka.h>
#include <valgrind/memcheck.h>

#include "stack.h"

static void pushes_and_pops(void **state) {
  (void)state;
  stack *s = stack_new();
  for (int i = 0; i < 4; i++) stack_push(s, i);
  for (int i = 4; i--;) assert_int_equal(stack_pop(s), i);
  stack_free(s);
#ifdef CHECKS_LEAKS
  VALGRIND_DO_CHANGED_LEAK_CHECK;
#endif
}

int main(void) {
  struct CMUnitTest tests[200];
  for (int i = 0; i < 200; i++) tests[i] = (struct CMUnitTest)cmocka_unit_test(pushes_and_pops);
  return cmocka_run_group_tests(tests, NULL, NULL);
}
