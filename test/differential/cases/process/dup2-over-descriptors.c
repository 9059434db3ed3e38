// The library picks its own descriptor numbers, whatever was there.
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

long run_take(void) {
  int sink = open("/dev/null", O_RDWR);
  long taken = 0;
  for (int fd = 0; fd < 300; fd++)
    taken += dup2(sink, fd) == fd;
  return taken;
}

long run_release(void) {
  for (int fd = 3; fd < 300; fd++)
    close(fd);
  return malloc(9) != NULL; // BUG leak
}
