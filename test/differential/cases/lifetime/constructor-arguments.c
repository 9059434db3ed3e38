// glibc hands main's arguments to constructors, and some runtimes walk them.
#include <stddef.h>

static long sane;

__attribute__((constructor)) static void start(int argc, char **argv, char **envp) {
  sane = argc >= 1 && argv[0][0] != 0 && argv[argc] == NULL && envp[0] != NULL;
}

long run(void) {
  return sane;
}
