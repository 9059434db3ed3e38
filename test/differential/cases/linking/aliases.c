// Two names for one function, of which one is also glibc's.
#include <stdlib.h>

void release(int *block) {
  free(block); // BUG invalid-free
}

void step(int *block) __attribute__((alias("release")));

long run_same_address(void) {
  void (*volatile first)(int *) = release;
  void (*volatile second)(int *) = step;
  return first == second;
}

long run_twice(void) {
  int *block = malloc(sizeof *block);
  release(block);
  step(block);
  return 0;
}
