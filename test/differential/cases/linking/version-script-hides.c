// The usual version script, which hides all but the interface.
#include <stdlib.h>

char *make_name(void) {
  return malloc(12); // BUG leak
}

long run(void) {
  return make_name() != NULL;
}
