/* GoogleTest. Every event passes through the virtual methods of TestEventRepeater, which cannot be inlined. */
#include "cases.h"

enum { PART_SUCCESS, PART_NONFATAL_FAILURE, PART_FATAL_FAILURE, PART_SKIP };

static CaseStatus case_status;

/* A TestInfo starts with the suite's name and the test's. */
static void handle_case_start(const void *info) {
  case_status = CASE_PASSED;
  begin_case("gtest", read_cxx_string(info), read_cxx_string((const char *)info + get_cxx_string_size()));
}

/* A TestPartResult starts with its type. */
static void handle_part_result(const void *part) {
  int type = *(const int *)part;
  if (type == PART_NONFATAL_FAILURE || type == PART_FATAL_FAILURE) case_status = CASE_FAILED;
  else if (type == PART_SKIP && case_status == CASE_PASSED) case_status = CASE_SKIPPED;
}

static void handle_case_end(const void *info) {
  (void)info;
  end_case(case_status);
}

BEFORE_METHOD(ZuZZN7testing8internal17TestEventRepeater11OnTestStartERKNSZu8TestInfoE, handle_case_start)
BEFORE_METHOD(ZuZZN7testing8internal17TestEventRepeater16OnTestPartResultERKNSZu14TestPartResultE, handle_part_result)
BEFORE_METHOD(ZuZZN7testing8internal17TestEventRepeater9OnTestEndERKNSZu8TestInfoE, handle_case_end)
