// A destructor raises a signal whose handler uses freed state.
#include <signal.h>
#include <stdlib.h>

static int *state;

static void handle(int number) {
  *state = number; // BUG invalid-write
}

__attribute__((destructor)) static void stop(void) {
  free(state);
  raise(SIGUSR1);
}

long run(void) {
  state = malloc(sizeof *state);
  signal(SIGUSR1, handle);
  raise(SIGUSR1);
  return *state;
}
