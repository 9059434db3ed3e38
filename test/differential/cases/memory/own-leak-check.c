// The library's own leak check must not use up the leak.
#include <stdlib.h>
#include <valgrind/memcheck.h>

static void lose(void) {
  *(char *)malloc(20) = 0; // BUG leak
}

long run(void) {
  lose();
  VALGRIND_DO_QUICK_LEAK_CHECK;
  return 0;
}
