// Each block goes back through the wrong family.
#include <cstdlib>

struct Base {
  int id;
};

struct Derived : Base {
  char more[40];
};

extern "C" long run_malloc_delete() {
  operator delete(std::malloc(4)); // BUG mismatched-free
  return 0;
}

extern "C" long run_new_delete_array() {
  int *number = new int;
  delete[] number; // BUG mismatched-free
  return 0;
}

extern "C" long run_wrong_size() {
  Base *object = new Derived;
  delete object; // BUG mismatched-free since 3.22
  return 0;
}
