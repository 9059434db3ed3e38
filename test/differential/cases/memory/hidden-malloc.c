// cflags: -fno-builtin
// Valgrind leaves a private malloc alone.
#include <stddef.h>

static char arena[256];
static size_t used;

static void *malloc(size_t size) {
  used += size;
  return arena + used - size;
}

long run(void) {
  char *block = malloc(10);
  block[10] = 1;
  return used;
}
