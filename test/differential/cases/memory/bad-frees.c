// Addresses that malloc never returned.
#include <stdlib.h>

static char fixed[16];

long run_inner(void) {
  char *block = malloc(16);
  free(block + 4); // BUG invalid-free
  free(block);
  return 0;
}

long run_global(void) {
  char *volatile address = fixed;
  free(address); // BUG invalid-free
  return 0;
}

long run_realloc(void) {
  char *block = malloc(16);
  free(block);
  return realloc(block, 32) == NULL; // BUG invalid-free
}
