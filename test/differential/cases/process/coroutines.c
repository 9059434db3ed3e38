// Two coroutines on neighbouring heap stacks, which stay suspended between calls.
#include <stdlib.h>
#include <ucontext.h>

enum { STACK_SIZE = 3 << 20 };

static ucontext_t caller;
static ucontext_t routines[2];
static long total;

static void count(int index) {
  for (int i = 1;; i++) {
    total += i * (index + 1);
    swapcontext(&routines[index], index == 0 ? &routines[1] : &caller);
  }
}

long run_start(void) {
  for (int i = 0; i < 2; i++) {
    getcontext(&routines[i]);
    routines[i].uc_stack.ss_sp = malloc(STACK_SIZE);
    routines[i].uc_stack.ss_size = STACK_SIZE;
    makecontext(&routines[i], (void (*)(void))count, 1, i);
  }
  swapcontext(&caller, &routines[0]);
  return total;
}

long run_resume(void) {
  swapcontext(&caller, &routines[0]);
  return total;
}
