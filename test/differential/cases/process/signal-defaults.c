// The dispositions and the mask that a program starts with, one bit for each signal.
#include <signal.h>
#include <stddef.h>

long run_dispositions(void) {
  long changed = 0;
  for (int number = 1; number < 32; number++) {
    struct sigaction action;
    if (sigaction(number, NULL, &action) == 0 && action.sa_handler != SIG_DFL)
      changed |= 1L << number;
  }
  return changed;
}

long run_mask(void) {
  long blocked = 0;
  sigset_t mask;
  sigprocmask(SIG_BLOCK, NULL, &mask);
  for (int number = 1; number < 32; number++)
    blocked |= (long)sigismember(&mask, number) << number;
  return blocked;
}
