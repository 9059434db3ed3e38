#include <stdlib.h>

char *cache;

void drop_cache(void) {
  free(cache);
}
