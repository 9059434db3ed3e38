// A blocked signal stays pending from one call to the next.
#include <signal.h>
#include <stddef.h>

static volatile sig_atomic_t received;
static sigset_t set;

static void note(int number) {
  received = number;
}

long run_block(void) {
  signal(SIGTERM, note);
  sigemptyset(&set);
  sigaddset(&set, SIGTERM);
  sigprocmask(SIG_BLOCK, &set, NULL);
  raise(SIGTERM);
  return received;
}

long run_unblock(void) {
  long before = received;
  sigprocmask(SIG_UNBLOCK, &set, NULL);
  return before * 100 + received;
}
