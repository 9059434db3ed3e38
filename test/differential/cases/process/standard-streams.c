// stdin is empty, and the host has not yet chosen between bytes and wide text for stdout.
#include <stdio.h>
#include <wchar.h>

long run_input(void) {
  return getchar() == EOF;
}

long run_orientation(void) {
  return fwide(stdout, 0) + 10;
}

long run_redirect(void) {
  if (!freopen("trace", "w", stdout))
    return -1;
  return printf("left for exit to flush\n");
}
