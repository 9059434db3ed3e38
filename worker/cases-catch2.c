/* Catch2, versions 2 and 3, by the events of whichever reporter is in use. */
#include "cases.h"

/* The fields of Catch2's Counts. SKIPPED was added in 3.3. */
enum { PASSED, FAILED, FAILED_BUT_OK, SKIPPED };

static const void *current_info;

/* A TestCaseInfo starts with its name. */
static void handle_case_start(const void *info) {
  current_info = info;
  begin_case("catch2", NULL, read_cxx_string(info));
}

static CaseStatus get_status_from_counts(const size_t *cases, bool can_skip) {
  if (cases[FAILED]) return CASE_FAILED;
  if (cases[FAILED_BUT_OK]) return CASE_TOLERATED;
  return can_skip && cases[SKIPPED] ? CASE_SKIPPED : CASE_PASSED;
}

/* A TestCaseStats holds the Counts of the assertions and then those of the cases, which add up to 1. */
static CaseStatus get_status_from_stats(const size_t *stats) {
  if (stats[0] == (size_t)current_info) {
    const size_t *cases = stats + 1 + 4;
    bool can_skip = cases[PASSED] + cases[FAILED] + cases[FAILED_BUT_OK] + cases[SKIPPED] == 1;
    return get_status_from_counts(can_skip ? cases : stats + 1 + 3, can_skip);
  }
  /* In version 2 the Counts follow a vtable pointer, a TestCaseInfo of three strings and nine words, and an int. */
  size_t info_words = 3 * get_cxx_string_size() / sizeof(size_t) + 9;
  return get_status_from_counts(stats + 1 + info_words + 1 + 3, false);
}

static void handle_case_end(const void *stats) {
  if (is_case_open()) end_case(get_status_from_stats(stats));
}

BEFORE_METHOD(ZuZZNZa16testCaseStartingERKNZa12TestCaseInfoE, handle_case_start)
BEFORE_METHOD(ZuZZNZa13testCaseEndedERKNZa13TestCaseStatsE, handle_case_end)
