// Errors are still heard after the library has moved.
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

long run_move(void) {
  mkdir("inner", 0700);
  return chdir("inner");
}

long run_overrun(void) {
  char *block = malloc(4);
  block[4] = 0; // BUG invalid-write
  free(block);
  return 0;
}
