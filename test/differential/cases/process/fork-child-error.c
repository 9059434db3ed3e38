// The error is the child's alone.
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

long run(void) {
  int status;
  if (fork() == 0) {
    char *block = malloc(4);
    block[4] = 0; // BUG invalid-write
    free(block);
    _exit(5);
  }
  wait(&status);
  return WEXITSTATUS(status);
}
