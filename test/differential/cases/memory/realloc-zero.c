// Shrinking to nothing frees the block.
#include <stdlib.h>

long run(void) {
  char *block = malloc(8);
  char *rest = realloc(block, 0); // BUG other since 3.21
  return rest == NULL;
}
