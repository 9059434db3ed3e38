// Large frames, each just within what plain Valgrind takes for a frame.
#include <alloca.h>
#include <string.h>

static long descend(int depth) {
  char frame[1500000];
  memset(frame, depth, 64);
  return depth == 0 ? 0 : descend(depth - 1) + frame[9];
}

long run_deep(void) {
  return descend(3);
}

long run_alloca(void) {
  volatile size_t size = 1000000;
  char *bytes = alloca(size);
  if (bytes[size / 2] == 7) // BUG uninitialised
    return 1;
  return 0;
}
