/* cmocka. It receives a copy of each group, whose functions are replaced with wrappers. A failed assertion exits by
   longjmp, so a case is closed only when the next begins, or the group ends. */
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "cases.h"

typedef int Fixture(void **state);

typedef struct {
  const char *name;
  void (*body)(void **state);
  Fixture *setup, *teardown;
  void *initial_state;
} CmockaTest;

static struct {
  const CmockaTest *tests;
  CmockaTest *copies;
  size_t count;
  Fixture *teardown;
} group;

static const CmockaTest *current_test;
static void **current_state;
static CaseStatus case_status;
/* Whether one of the case's own functions is running, or exited by longjmp. */
static bool is_in_function;

static void close_case(void) {
  if (!current_test) return;
  if (is_in_function && case_status == CASE_PASSED) case_status = CASE_FAILED;
  /* cmocka would keep the state until the group ends, and so keep reachable a block that no teardown freed. */
  if (current_state) *current_state = NULL;
  end_case(case_status);
  current_test = NULL;
}

/* In cmocka's record of a case, the test pointer precedes the state. Counting calls would fail with a filter. */
static const CmockaTest *find_original_test(void **state) {
  const CmockaTest *copy = state[-1];
  if (copy >= group.copies && copy < group.copies + group.count) return group.tests + (copy - group.copies);
  fputs("memvet: this version of cmocka is not supported. Check the program with \"memvet run\".\n", stderr);
  _exit(1);
}

static const CmockaTest *enter_case_function(void **state) {
  const CmockaTest *test = find_original_test(state);
  if (test != current_test) {
    bool is_first = !current_test;
    close_case();
    (is_first ? begin_case : begin_next_case)("cmocka", NULL, test->name);
    current_test = test;
    current_state = state;
    case_status = CASE_PASSED;
  } else if (is_in_function && case_status == CASE_PASSED) case_status = CASE_FAILED;
  is_in_function = true;
  return test;
}

static int exit_case_function(int status) {
  is_in_function = false;
  if (status != 0) case_status = CASE_FAILED;
  return status;
}

static int run_setup(void **state) { return exit_case_function(enter_case_function(state)->setup(state)); }

static int run_teardown(void **state) { return exit_case_function(enter_case_function(state)->teardown(state)); }

static void run_body(void **state) {
  enter_case_function(state)->body(state);
  exit_case_function(0);
}

static int run_group_teardown(void **state) {
  close_case();
  return group.teardown(state);
}

static bool copy_tests(const CmockaTest *tests, size_t count) {
  CmockaTest *copies = mmap(NULL, count * sizeof *tests, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (copies == MAP_FAILED) return false;
  for (size_t i = 0; i < count; i++) {
    copies[i] = tests[i];
    if (tests[i].body) copies[i].body = run_body;
    if (tests[i].setup) copies[i].setup = run_setup;
    if (tests[i].teardown) copies[i].teardown = run_teardown;
    if (tests[i].name && tests[i].body) report_planned_case(NULL, tests[i].name);
  }
  group.tests = tests;
  group.copies = copies;
  group.count = count;
  return true;
}

EXPORTED int WRAPPER(ZucmockaZurunZugroupZutests)(const char *name, const CmockaTest *tests, size_t count,
                                                  Fixture *setup, Fixture *teardown) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  int failure_count;
  if (is_case_open() || group.copies || !copy_tests(tests, count)) {
    CALL_FN_W_5W(failure_count, original, name, tests, count, setup, teardown);
    return failure_count;
  }
  group.teardown = teardown;
  case_status = CASE_ABSENT;
  CALL_FN_W_5W(failure_count, original, name, group.copies, count, setup, teardown ? run_group_teardown : NULL);
  /* cmocka has freed its records. */
  current_state = NULL;
  close_case();
  /* If the group's set-up failed, its cases never ran. */
  if (case_status != CASE_ABSENT || failure_count == 0) report_plan_done();
  munmap(group.copies, count * sizeof *tests);
  memset(&group, 0, sizeof group);
  return failure_count;
}

/* cmocka's skip() and stop() end a case early, and never return. A program's own function of that name does return. */
#define WRAP_EARLY_EXIT(name, outcome)                                                              \
  EXPORTED long I_WRAP_SONAME_FNNAME_ZU(Za, name)(long a, long b, long c, long d, long e, long f) { \
    OrigFn original;                                                                                \
    VALGRIND_GET_ORIG_FN(original);                                                                 \
    CaseStatus previous_status = case_status;                                                       \
    if (current_test) case_status = outcome;                                                        \
    long result;                                                                                    \
    CALL_FN_W_6W(result, original, a, b, c, d, e, f);                                               \
    case_status = previous_status;                                                                  \
    return result;                                                                                  \
  }

WRAP_EARLY_EXIT(_skip, CASE_SKIPPED)
WRAP_EARLY_EXIT(_stop, CASE_STOPPED)

/* After a function has returned, cmocka may still fail its case, as for a mock's value that was never used. */
#define WRAP_LONGJMP(name)                                                                 \
  EXPORTED void I_WRAP_SONAME_FNNAME_ZU(libcZdsoZa, name)(void *jump_buffer, long value) { \
    OrigFn original;                                                                       \
    VALGRIND_GET_ORIG_FN(original);                                                        \
    if (current_test && !is_in_function) case_status = CASE_FAILED;                        \
    CALL_FN_v_WW(original, jump_buffer, value);                                            \
  }

WRAP_LONGJMP(siglongjmp)
WRAP_LONGJMP(__longjmp_chk)
