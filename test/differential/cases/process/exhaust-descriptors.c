// No descriptor is free between two calls, or when the error comes.
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

static int first = -1;
static int last = -1;

long run_exhaust(void) {
  struct rlimit limit;
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = 64;
  if (setrlimit(RLIMIT_NOFILE, &limit))
    return -1;
  first = open("/dev/null", O_RDONLY);
  for (int fd = first; fd >= 0; fd = open("/dev/null", O_RDONLY))
    last = fd;
  return errno;
}

long run_overrun(void) {
  char *block = malloc(4);
  block[4] = 0; // BUG invalid-write
  free(block);
  return 0;
}

long run_release(void) {
  for (int fd = first; fd <= last; fd++)
    close(fd);
  return 0;
}
