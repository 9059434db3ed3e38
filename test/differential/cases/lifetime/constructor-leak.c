// The block is lost before any call.
#include <stdlib.h>

static long ready;

__attribute__((constructor)) static void start(void) {
  char *scratch = malloc(32); // BUG leak
  ready = scratch != NULL;
}

long run(void) {
  return ready;
}
