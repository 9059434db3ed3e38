// cflags: -O2
// The error is in an inlined function, and the step has no frame pointer.
#include <stdlib.h>

static inline void put(volatile int *items, int index) {
  items[index] = 1; // BUG invalid-write
}

long run(void) {
  int *items = malloc(4 * sizeof *items);
  put(items, 4);
  free(items);
  return 0;
}
