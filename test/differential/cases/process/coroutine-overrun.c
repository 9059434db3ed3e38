// An error on a small stack that Valgrind has been told about.
#include <stdlib.h>
#include <ucontext.h>
#include <valgrind/valgrind.h>

static void body(void) {
  char *block = malloc(4);
  block[4] = 0; // BUG invalid-write
  free(block);
}

long run(void) {
  ucontext_t caller;
  ucontext_t routine;
  char *stack = malloc(65536);
  int id = VALGRIND_STACK_REGISTER(stack, stack + 65536);
  getcontext(&routine);
  routine.uc_stack.ss_sp = stack;
  routine.uc_stack.ss_size = 65536;
  routine.uc_link = &caller;
  makecontext(&routine, body, 0);
  swapcontext(&caller, &routine);
  VALGRIND_STACK_DEREGISTER(id);
  free(stack);
  return 0;
}
