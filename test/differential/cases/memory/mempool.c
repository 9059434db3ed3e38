// A pool that describes its pieces to Memcheck.
#include <sys/mman.h>
#include <valgrind/memcheck.h>

static char *pool;

long run_create(void) {
  pool = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  VALGRIND_MAKE_MEM_NOACCESS(pool, 4096);
  VALGRIND_CREATE_MEMPOOL(pool, 8, 0);
  return VALGRIND_MEMPOOL_EXISTS(pool);
}

long run_stale(void) {
  VALGRIND_MEMPOOL_ALLOC(pool, pool + 64, 16);
  VALGRIND_MEMPOOL_FREE(pool, pool + 64);
  pool[64] = 1; // BUG invalid-write
  return 0;
}

long run_lose(void) {
  VALGRIND_MALLOCLIKE_BLOCK(pool + 256, 16, 0, 0); // BUG leak
  return 0;
}
