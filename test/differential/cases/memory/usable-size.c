// A library may use all that malloc_usable_size grants.
#include <malloc.h>
#include <stdlib.h>

long run(void) {
  char *block = malloc(13);
  size_t size = malloc_usable_size(block);
  block[size - 1] = 0;
  free(block);
  return size * 10 + malloc_usable_size(NULL);
}
