// Successful allocations leave errno alone, and so does the time between two calls.
#include <errno.h>
#include <stdlib.h>

long run_allocate(void) {
  errno = EDOM;
  free(realloc(calloc(1, 8), 4096));
  return errno;
}

long run_later(void) {
  return errno;
}
