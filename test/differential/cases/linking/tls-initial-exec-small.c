// cflags: -ftls-model=initial-exec
// A block is held by thread-local storage alone, and its predecessor is lost.
#include <stdlib.h>

static __thread int counter = 5;
static __thread char *held;

long run_first(void) {
  held = malloc(10); // BUG leak
  return ++counter;
}

long run_second(void) {
  held = malloc(20);
  return ++counter;
}
