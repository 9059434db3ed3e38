// Both define the same variable, so there is one, and both free it.
#include <stdlib.h>

char *cache;
void drop_cache(void);

long run(void) {
  cache = malloc(8);
  drop_cache();
  free(cache); // BUG invalid-free
  return 0;
}
