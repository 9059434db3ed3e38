// The bad access is an error, and then the program dies.
#include <stddef.h>

long run(void) {
  long *volatile missing = NULL;
  return *missing; // BUG invalid-read
}
