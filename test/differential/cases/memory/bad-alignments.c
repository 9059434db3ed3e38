// Valgrind answers these in its own way, and later versions report them.
#include <malloc.h>
#include <stdlib.h>

long run_posix_memalign(void) {
  void *block = NULL;
  long status = posix_memalign(&block, 24, 48); // BUG other since 3.22
  free(block);
  return status;
}

long run_memalign(void) {
  void *block = memalign(24, 48); // BUG other since 3.22
  long made = block != NULL;
  free(block);
  return made;
}

long run_aligned_alloc(void) {
  void *block = aligned_alloc(64, 10); // BUG other since 3.22
  long made = block != NULL;
  free(block);
  return made;
}
