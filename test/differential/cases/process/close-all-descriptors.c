// As a daemon does. Errors after it must still be heard.
#define _GNU_SOURCE
#include <stdlib.h>
#include <unistd.h>

long run_close(void) {
  for (int fd = 0; fd < 1000; fd++)
    close(fd);
  return 1;
}

long run_overrun(void) {
  char *block = malloc(4);
  block[4] = 0; // BUG invalid-write
  free(block);
  return 0;
}
