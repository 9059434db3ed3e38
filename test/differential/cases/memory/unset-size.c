// An unset size is the caller's error, however the allocator is reached.
#include <stdlib.h>

long run(void) {
  size_t *size = malloc(sizeof *size);
  free(malloc(*size & 15)); // BUG uninitialised
  free(size);
  return 0;
}
