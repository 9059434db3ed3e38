// The less common forms of new.
#include <cstdint>
#include <new>

struct alignas(128) Line {
  char bytes[128];
};

extern "C" long run_aligned() {
  Line *one = new Line;
  Line *many = new (std::nothrow) Line[3];
  long rest = std::uintptr_t(one) % 128 + std::uintptr_t(many) % 128;
  delete one;
  delete[] many;
  return rest;
}

extern "C" long run_too_large() {
  volatile std::size_t huge = std::size_t(1) << 60;
  return new (std::nothrow) char[huge] == nullptr;
}

extern "C" long run_leak() {
  return new (std::nothrow) Line != nullptr; // BUG leak
}
