// Valgrind replaces the library's operators too.
#include <cstdlib>

static long calls;

void *operator new(std::size_t size) {
  calls++;
  return std::malloc(size);
}

void operator delete(void *block) noexcept {
  std::free(block);
}

void operator delete(void *block, std::size_t) noexcept {
  std::free(block);
}

extern "C" long run_count() {
  delete new int(1);
  return calls;
}

extern "C" long run_stale() {
  int *number = new int(1);
  delete number;
  *number = 2; // BUG invalid-write
  return 0;
}
