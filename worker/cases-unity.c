/* Unity: RUN_TEST, the runners that its scripts generate, and its fixture add-on. */
#include "cases.h"

enum { NAME_WORD = 1, FIRST_COUNTER_WORD = 3, LAST_COUNTER_WORD = 32 };

typedef struct {
  uintptr_t tests, failures, ignores;
} Counters;

static Counters counters_at_start;
static bool began_at_setup;

/* The global `Unity`. It starts with the file's name and the case's. */
static const uintptr_t *get_unity_state(void) {
  static const uintptr_t *found;
  static bool has_searched;
  if (!has_searched) found = find_symbol("Unity");
  has_searched = true;
  return found;
}

/* The counters' offset depends on Unity's options. It is detected when the test count first reaches 1. */
static const Counters *find_counters(void) {
  static const Counters *found;
  for (int word = FIRST_COUNTER_WORD; !found && get_unity_state() && word <= LAST_COUNTER_WORD; word++)
    if (get_unity_state()[word] == 1) found = (const Counters *)&get_unity_state()[word];
  return found;
}

static void begin_unity_case(const char *group, const char *name) {
  static bool is_first = true;
  if (!is_first && find_counters()) counters_at_start = *find_counters();
  is_first = false;
  begin_case("unity", group, name);
}

static CaseStatus get_case_status(void) {
  if (!find_counters()) return CASE_PASSED;
  if (find_counters()->failures > counters_at_start.failures) return CASE_FAILED;
  return find_counters()->ignores > counters_at_start.ignores ? CASE_SKIPPED : CASE_PASSED;
}

EXPORTED void WRAPPER(UnityDefaultTestRun)(void *function, const char *name, long line) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  bool is_outermost = !is_case_open();
  if (is_outermost) begin_unity_case(NULL, name);
  CALL_FN_v_WWW(original, function, name, line);
  if (is_outermost) end_case(get_case_status());
}

EXPORTED void WRAPPER(UnityTestRunner)(void *setup, void *body, void *teardown, const char *title, const char *group,
                                       const char *name, const char *file, long line) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  bool is_outermost = !is_case_open();
  if (is_outermost) begin_unity_case(group, name);
  volatile long unused;
  CALL_FN_W_8W(unused, original, setup, body, teardown, title, group, name, file, line);
  unused = 0;
  bool has_run = find_counters() && find_counters()->tests != counters_at_start.tests;
  if (is_outermost) end_case(has_run ? get_case_status() : CASE_ABSENT);
  (void)unused;
}

/* A generated runner has a loop of its own, which calls setUp first and UnityConcludeTest last. */
EXPORTED long I_WRAP_SONAME_FNNAME_ZU(NONE, setUp)(long a, long b, long c, long d, long e, long f) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  const char *name = !is_case_open() && get_unity_state() ? read_string(get_unity_state()[NAME_WORD]) : NULL;
  if (name) {
    began_at_setup = true;
    begin_unity_case(NULL, name);
  }
  /* Another program's setUp may take arguments. */
  long result;
  CALL_FN_W_6W(result, original, a, b, c, d, e, f);
  return result;
}

EXPORTED void WRAPPER(UnityConcludeTest)(void) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  CALL_FN_v_v(original);
  if (began_at_setup) end_case(get_case_status());
  began_at_setup = false;
}
