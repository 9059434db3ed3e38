/* The least that each kind of work can cost under Valgrind. `fork` and `compute` print milliseconds. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

#include "clock.h"
#include "stack.h"

static void echo(void) {
  char message[16];
  while (read(0, message, sizeof message) > 0 && write(1, message, sizeof message) > 0) continue;
}

static void fork_once(void) {
  pid_t child = fork();
  if (child == 0) {
    stack_free(stack_new());
    VALGRIND_DO_ADDED_LEAK_CHECK;
    /* Valgrind would do its exit work for a signal that a process sends to itself. */
    kill(getpid(), SIGSTOP);
  }
  waitpid(child, NULL, WUNTRACED);
  kill(child, SIGKILL);
  waitpid(child, NULL, 0);
}

int main(int argc, char **argv) {
  if (argc < 3) return echo(), 0;
  unsigned count = (unsigned)atol(argv[2]);
  stack_free(stack_new());
  compute(1);
  double start = now();
  if (!strcmp(argv[1], "compute")) compute(count);
  else while (count--) fork_once();
  printf("%f\n", now() - start);
}
