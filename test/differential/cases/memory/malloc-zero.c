// An empty block is a real one, with no bytes.
#include <stdlib.h>

long run_distinct(void) {
  char *first = malloc(0);
  char *second = calloc(0, 4);
  long distinct = first && second && first != second;
  free(first);
  free(second);
  return distinct;
}

long run_write(void) {
  char *empty = malloc(0);
  *empty = 1; // BUG invalid-write
  free(empty);
  return 0;
}
