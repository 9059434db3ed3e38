// cflags: -fno-builtin
// Valgrind replaces an exported malloc wherever it is, so this one never runs and the overrun shows.
#include <stddef.h>
#include <string.h>

static _Alignas(16) char arena[1 << 20];
static size_t used;

void *malloc(size_t size) {
  void *block = arena + used;
  used += (size + 15) & ~(size_t)15;
  return block;
}

void free(void *block) {
}

void *calloc(size_t count, size_t size) {
  return malloc(count * size);
}

void *realloc(void *block, size_t size) {
  void *grown = malloc(size);
  return block ? memmove(grown, block, size) : grown;
}

long run_used(void) {
  free(strdup("from glibc"));
  free(malloc(10));
  return used;
}

long run_overrun(void) {
  char *block = malloc(10);
  block[10] = 0; // BUG invalid-write
  free(block);
  return 0;
}
