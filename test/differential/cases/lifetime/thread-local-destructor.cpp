// The main thread's thread_local is destroyed only at exit.
#include <cstdlib>

struct Scratch {
  char *bytes = new char[16];
  ~Scratch() {
    std::free(bytes); // BUG mismatched-free
  }
};

static thread_local Scratch scratch;

extern "C" long run() {
  scratch.bytes[0] = 3;
  return scratch.bytes[0];
}
