#include "../trace.h"

static int ready;

__attribute__((constructor)) static void start(void) {
  ready = 9;
}

__attribute__((destructor)) static void stop(void) {
  trace("dependency");
}

int dependency_ready(void) {
  return ready;
}
