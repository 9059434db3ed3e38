// After closefrom, the next descriptor is 3.
#define _GNU_SOURCE
#include <fcntl.h>
#include <unistd.h>

long run_close(void) {
  closefrom(3);
  return 1;
}

long run_open(void) {
  int fd = open("/dev/null", O_RDONLY);
  close(fd);
  return fd;
}
