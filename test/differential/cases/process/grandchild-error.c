// The error is two forks down.
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

long run(void) {
  if (fork() == 0) {
    if (fork() == 0) {
      char *block = malloc(4);
      free(block);
      free(block); // BUG invalid-free
      _exit(0);
    }
    wait(NULL);
    _exit(0);
  }
  return wait(NULL) > 0;
}
