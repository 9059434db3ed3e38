// Each block is aligned as asked, and ends where it should.
#include <malloc.h>
#include <stdint.h>
#include <stdlib.h>

static long misalignment(void *block, size_t alignment) {
  long rest = block ? (uintptr_t)block % alignment : 1;
  free(block);
  return rest;
}

long run_aligned(void) {
  void *block;
  posix_memalign(&block, 256, 10);
  long rest = misalignment(block, 256);
  rest += misalignment(memalign(128, 10), 128);
  rest += misalignment(aligned_alloc(64, 128), 64);
  rest += misalignment(valloc(10), 4096);
  return rest;
}

long run_overrun(void) {
  char *block = aligned_alloc(64, 64);
  block[64] = 0; // BUG invalid-write
  free(block);
  return 0;
}

long run_leaks(void) {
  void *block;
  posix_memalign(&block, 32, 10); // BUG leak
  block = memalign(32, 20); // BUG leak
  block = valloc(30); // BUG leak
  block = NULL;
  return 0;
}
