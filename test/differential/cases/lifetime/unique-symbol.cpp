// A static in an inline function is a unique symbol, which pins the library in memory.
#include <cstdlib>

struct Registry {
  int *slots = new int[2]();
  ~Registry() {
    delete[] slots;
    slots[1] = 0; // BUG invalid-write
  }
};

inline Registry &registry() {
  static Registry instance;
  return instance;
}

extern "C" long run() {
  return ++registry().slots[0];
}
