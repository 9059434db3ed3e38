// Asks for an old version of one function, and the default version of the same.
#include <stdlib.h>

int size_old(void);
int size(void);
__asm__(".symver size_old, size@V1");

long run_versions(void) {
  return size_old() * 100 + size();
}

long run_overrun(void) {
  char *block = malloc(size_old());
  block[size() - 1] = 0; // BUG invalid-write
  free(block);
  return 0;
}
