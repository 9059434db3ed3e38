// At exit, handlers run before destructors, latest first. dlclose has another order.
#include <stdlib.h>
#include "../trace.h"

static void first(void) {
  trace("first atexit");
}

static void late(void) {
  trace("registered during exit");
}

static void second(void) {
  trace("second atexit");
  atexit(late);
}

__attribute__((destructor)) static void stop(void) {
  trace("destructor");
}

long run(void) {
  atexit(first);
  atexit(second);
  return 1;
}
