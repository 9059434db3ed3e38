/* Check, from 0.13. It logs the start and the end of each case in the parent, whether or not it forks. */
#include "cases.h"

enum { CK_PASS = 1, CK_FORK = 1 };

/* A TCase and a TTest both start with their name, and a TF with its TTest. */
static const char *read_name(const uintptr_t *named) { return read_string(*named); }

static bool is_fork_mode(void *runner) {
  static int (*fork_status)(void *);
  if (!fork_status) fork_status = find_symbol("srunner_fork_status");
  return fork_status && fork_status(runner) == CK_FORK;
}

/* Any program might have functions with the names below. */
static bool is_check_linked(void) {
  static int cached_result = -1;
  if (cached_result < 0) cached_result = find_symbol("srunner_run_all") != NULL;
  return cached_result;
}

/* A case may run a suite of its own. */
static int depth;

EXPORTED long WRAPPER(logZutestZustart)(void *runner, const uintptr_t *group, const uintptr_t *const *function, long d,
                                        long e, long f) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  long result;
  CALL_FN_W_6W(result, original, runner, group, function, d, e, f);
  if (!is_check_linked() || depth++ > 0) return result;
  begin_case("check", read_name(group), read_name(*function));
  if (is_fork_mode(runner)) expect_case_fork();
  return result;
}

EXPORTED long WRAPPER(logZutestZuend)(void *runner, const int *outcome, long c, long d, long e, long f) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  long result;
  CALL_FN_W_6W(result, original, runner, outcome, c, d, e, f);
  if (is_check_linked() && --depth == 0) end_case(*outcome == CK_PASS ? CASE_PASSED : CASE_FAILED);
  return result;
}

EXPORTED void WRAPPER(ZutcaseZuaddZutest)(const uintptr_t *group, const uintptr_t *test, long signal, long status,
                                          long first, long last) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  if (group && test) report_planned_case(read_name(group), read_name(test));
  CALL_FN_v_6W(original, group, test, signal, status, first, last);
}
