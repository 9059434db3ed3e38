// ldflags: -static-libstdc++ -static-libgcc
// The library carries its own operator new and unwinder.
#include <stdexcept>
#include <string>
#include <vector>

extern "C" long run_containers() {
  std::vector<std::string> words(3, std::string(40, 'x'));
  try {
    words.at(3);
  } catch (const std::out_of_range &) {
    return words.size() + words[0].size();
  }
  return -1;
}

extern "C" long run_mismatch() {
  int *items = new int[4];
  operator delete(items); // BUG mismatched-free
  return 0;
}
