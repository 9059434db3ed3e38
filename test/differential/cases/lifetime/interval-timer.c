// The timer keeps interrupting, between calls and at exit.
#include <signal.h>
#include <stddef.h>
#include <sys/time.h>
#include <unistd.h>

static volatile sig_atomic_t ticks;

static void tick(int number) {
  ticks = 1;
}

long run_start(void) {
  struct sigaction action = {.sa_handler = tick};
  struct itimerval often = {{0, 5000}, {0, 5000}};
  sigaction(SIGALRM, &action, NULL);
  return setitimer(ITIMER_REAL, &often, NULL);
}

long run_wait(void) {
  ticks = 0;
  while (!ticks)
    pause();
  return ticks;
}
