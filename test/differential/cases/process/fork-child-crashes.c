// The child dies of its own fault, and the parent goes on.
#include <stddef.h>
#include <sys/wait.h>
#include <unistd.h>

long run(void) {
  int status;
  if (fork() == 0) {
    int *volatile missing = NULL;
    *missing = 1; // BUG invalid-write
    _exit(0);
  }
  wait(&status);
  return WTERMSIG(status);
}
