// A class's own operators are ordinary functions, and do run.
#include <cstdlib>

static long live;

struct Node {
  int value;
  static void *operator new(std::size_t size) {
    live++;
    return std::malloc(size); // BUG leak
  }
  static void operator delete(void *block) {
    live--;
    std::free(block);
  }
};

extern "C" long run() {
  delete new Node;
  new Node;
  return live;
}
