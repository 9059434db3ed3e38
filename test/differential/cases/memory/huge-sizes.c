// Each of these fails. errno is whatever Valgrind's allocator leaves.
#include <errno.h>
#include <stdlib.h>

static volatile size_t huge = (size_t)1 << 60;

long run_malloc(void) {
  errno = 0;
  void *block = malloc(huge);
  return (block == NULL) * 100 + errno;
}

long run_calloc(void) {
  errno = 0;
  void *block = calloc(huge, 1024);
  return (block == NULL) * 100 + errno;
}

long run_realloc(void) {
  void *block = malloc(8);
  errno = 0;
  void *grown = realloc(block, huge);
  long result = (grown == NULL) * 100 + errno;
  free(block);
  return result;
}

long run_posix_memalign(void) {
  void *block;
  return posix_memalign(&block, 64, huge);
}
