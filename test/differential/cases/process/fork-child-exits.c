// A child that calls exit runs the handlers and the destructor, as the parent does later.
#include <pthread.h>
#include <stdlib.h>
#include <sys/wait.h>
#include "../trace.h"

static void in_child(void) {
  trace("atfork");
}

__attribute__((destructor)) static void stop(void) {
  trace("destructor");
}

long run_register(void) {
  return pthread_atfork(NULL, NULL, in_child);
}

long run_fork(void) {
  int status;
  if (fork() == 0)
    exit(7);
  wait(&status);
  return WEXITSTATUS(status);
}
