// ldflags: -Wl,-z,nodelete
// dlclose would not run this destructor.
#include <stdlib.h>

static char *name;

__attribute__((destructor)) static void stop(void) {
  name[6] = 0; // BUG invalid-write
  free(name);
}

long run(void) {
  name = malloc(6);
  return 1;
}
