/* doctest, by the events of whichever reporter is in use. */
#include "cases.h"

/* Of TestCaseFailureReason: should_fail, expected_failures and may_fail, each when it was met. */
enum { ALLOWED_TO_FAIL = 64 | 256 | 512 };

typedef struct {
  int assertions, failed_assertions;
  double seconds;
  int failure_flags;
} TestCaseStats;

/* A TestCaseData holds a file, a line and the name. The file takes three words from 2.4, and one before. */
static void handle_case_start(const void *data) {
  const uintptr_t *words = data;
  const char *name = read_string(words[4]);
  begin_case("doctest", NULL, name ? name : read_string(words[2]));
}

static void handle_case_end(const void *stats) {
  int flags = ((const TestCaseStats *)stats)->failure_flags;
  if (flags == 0) end_case(CASE_PASSED);
  else end_case(flags & ALLOWED_TO_FAIL ? CASE_TOLERATED : CASE_FAILED);
}

BEFORE_METHOD(ZuZZNZa15testZucaseZustartERKNZa12TestCaseDataE, handle_case_start)
BEFORE_METHOD(ZuZZNZa13testZucaseZuendERKNZa20CurrentTestCaseStatsE, handle_case_end)
