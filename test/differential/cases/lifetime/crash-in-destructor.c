// The program dies after main has returned.
#include <stddef.h>

static int *volatile state;

__attribute__((destructor)) static void stop(void) {
  *state = 0; // BUG invalid-write
}

long run(void) {
  return state == NULL;
}
