#include <stdlib.h>

static int *table;

__attribute__((constructor)) static void start(void) {
  table = malloc(4 * sizeof *table);
}

__attribute__((destructor)) static void stop(void) {
  free(table);
  table[0] = 0; // BUG invalid-write
}
