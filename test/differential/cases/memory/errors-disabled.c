// Only the second overrun is to be reported.
#include <stdlib.h>
#include <valgrind/valgrind.h>

long run_quiet(void) {
  char *block = malloc(4);
  VALGRIND_DISABLE_ERROR_REPORTING;
  block[4] = 0;
  VALGRIND_ENABLE_ERROR_REPORTING;
  free(block);
  return VALGRIND_COUNT_ERRORS;
}

long run_loud(void) {
  char *block = malloc(4);
  block[4] = 0; // BUG invalid-write
  free(block);
  return 0;
}
