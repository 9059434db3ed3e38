// Constructors, exit handlers and destructors, of the library and of its dependency.
#include "../trace.h"

int dependency_ready(void);

static long order;

__attribute__((constructor(102))) static void second(void) {
  order = order * 10 + 2;
}

__attribute__((constructor(101))) static void first(void) {
  order = dependency_ready() * 10 + 1;
}

__attribute__((destructor(101))) static void last(void) {
  trace("destructor 101");
}

__attribute__((destructor(102))) static void earlier(void) {
  trace("destructor 102");
}

long run(void) {
  return order;
}
