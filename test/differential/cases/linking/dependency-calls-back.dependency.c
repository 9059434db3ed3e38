#include <stdlib.h>

void *app_allocate(size_t size);

long fill(void) {
  char *block = app_allocate(8);
  block[7] = 0; // BUG invalid-write
  free(block);
  return 0;
}
