#include "../trace.h"

static int calls;

int count(void) {
  return ++calls;
}

__attribute__((destructor)) static void stop(void) {
  trace("plugin stopped");
}
