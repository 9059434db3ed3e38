// A count that overflows fails, and leaves the block alone.
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>

long run_overflow(void) {
  volatile size_t count = SIZE_MAX / 2;
  int *items = reallocarray(NULL, 4, sizeof *items);
  errno = 0;
  int *grown = reallocarray(items, count, sizeof *items);
  long result = (grown == NULL) * 100 + errno;
  free(items);
  return result;
}

long run_leak(void) {
  return reallocarray(NULL, 3, 8) != NULL; // BUG leak
}
