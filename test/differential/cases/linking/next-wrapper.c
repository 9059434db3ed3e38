// Wraps a function of glibc, and finds the real one behind itself.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>

static long calls;

long a64l(const char *text) {
  long (*real)(const char *) = dlsym(RTLD_NEXT, "a64l");
  calls++;
  return real ? real(text) + 1000 : -1;
}

long run_wrapped(void) {
  return a64l("z");
}

long run_count(void) {
  return calls;
}
