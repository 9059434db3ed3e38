// A mapping keeps a block alive until it is unmapped.
#include <stdlib.h>
#include <sys/mman.h>

static void **map_page(void) {
  return mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

long run_kept(void) {
  *map_page() = malloc(10);
  return 0;
}

long run_lost(void) {
  void **page = map_page();
  *page = malloc(20); // BUG leak
  return munmap(page, 4096);
}
