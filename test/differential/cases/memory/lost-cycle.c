// Two blocks that point only at each other are one leak.
#include <stdlib.h>

long run(void) {
  void **blocks[2];
  for (int i = 0; i < 2; i++)
    blocks[i] = malloc(sizeof(void *)); // BUG leak
  *blocks[0] = blocks[1];
  *blocks[1] = blocks[0];
  blocks[0] = NULL;
  blocks[1] = NULL;
  return 0;
}
