// The dependency's call to fopen lands in the library's wrapper, which leaks.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

int can_open(const char *path);

static long calls;

FILE *fopen(const char *path, const char *mode) {
  FILE *(*real)(const char *, const char *) = dlsym(RTLD_NEXT, "fopen");
  char *note = malloc(24); // BUG leak
  note[0] = 0;
  calls++;
  return real(path, mode);
}

long run(void) {
  long opened = can_open("/dev/null");
  return opened * 10 + calls;
}
