// The kernel is handed unset bytes, and then too small a block.
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

long run_write(void) {
  int fd = open("/dev/null", O_WRONLY);
  char *block = malloc(8);
  write(fd, block, 8); // BUG uninitialised
  free(block);
  return close(fd);
}

long run_read(void) {
  int fd = open("/dev/zero", O_RDONLY);
  char *block = malloc(8);
  read(fd, block, 9); // BUG invalid-write
  free(block);
  return close(fd);
}
