// The library tells Memcheck about its own memory.
#include <stdlib.h>
#include <valgrind/memcheck.h>

long run_detect(void) {
  return RUNNING_ON_VALGRIND;
}

long run_poisoned(void) {
  char *block = malloc(16);
  VALGRIND_MAKE_MEM_NOACCESS(block + 8, 8);
  block[8] = 0; // BUG invalid-write
  free(block);
  return 0;
}

long run_check(void) {
  char *block = malloc(16);
  VALGRIND_CHECK_MEM_IS_DEFINED(block, 16); // BUG uninitialised
  free(block);
  return 0;
}
