// The handler frees what the destructor still reads.
#include <stdlib.h>

static int *state;
static int last;

static void clean_up(void) {
  free(state);
}

__attribute__((destructor)) static void stop(void) {
  last = *state; // BUG invalid-read
}

long run(void) {
  state = calloc(1, sizeof *state);
  return atexit(clean_up);
}
