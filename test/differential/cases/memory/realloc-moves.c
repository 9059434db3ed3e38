// The old address is dead, and the new bytes are unset.
#include <stdlib.h>

long run_stale(void) {
  int *old = calloc(2, sizeof *old);
  int *grown = realloc(old, 64);
  old[0] = 1; // BUG invalid-write
  free(grown);
  return 0;
}

long run_unset(void) {
  long result = 0;
  int *grown = realloc(calloc(2, sizeof *grown), 64);
  if (grown[5] == 7) // BUG uninitialised
    result = 1;
  free(grown);
  return result;
}
