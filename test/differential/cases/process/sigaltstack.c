// The handler runs on the library's own signal stack, and none was set before.
#include <signal.h>
#include <stdlib.h>

enum { STACK_SIZE = 65536 };

static char *stack;
static volatile long on_own_stack;

static void handle(int number) {
  char local;
  on_own_stack = &local > stack && &local < stack + STACK_SIZE;
}

long run_install(void) {
  stack = malloc(STACK_SIZE);
  stack_t wanted = {.ss_sp = stack, .ss_size = STACK_SIZE};
  stack_t before;
  struct sigaction action = {.sa_handler = handle, .sa_flags = SA_ONSTACK};
  sigaltstack(&wanted, &before);
  sigaction(SIGUSR2, &action, NULL);
  return before.ss_flags;
}

long run_raise(void) {
  raise(SIGUSR2);
  return on_own_stack;
}
