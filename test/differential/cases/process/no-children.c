// A program that forked nothing has no children, and hears of none.
#include <errno.h>
#include <signal.h>
#include <stddef.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile sig_atomic_t signals;

static void count(int number) {
  signals++;
}

long run_listen(void) {
  signal(SIGCHLD, count);
  return 0;
}

long run_wait(void) {
  pid_t child = waitpid(-1, NULL, WNOHANG);
  return child < 0 ? errno : 0;
}

long run_count(void) {
  return signals;
}
