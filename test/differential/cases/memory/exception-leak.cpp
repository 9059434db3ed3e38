// Unwinding frees the owned block, but not the bare one.
#include <memory>
#include <stdexcept>

static void parse() {
  auto owned = std::make_unique<int>(1);
  *new int = 2; // BUG leak
  throw std::runtime_error("bad input");
}

extern "C" long run() {
  try {
    parse();
  } catch (const std::exception &error) {
    return error.what()[0];
  }
  return -1;
}
