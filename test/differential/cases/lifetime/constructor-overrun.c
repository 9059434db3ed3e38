// The error comes while the library is being loaded.
#include <stdlib.h>

__attribute__((constructor)) static void start(void) {
  char *scratch = malloc(3);
  scratch[3] = 0; // BUG invalid-write
  free(scratch);
}

long run(void) {
  return 1;
}
