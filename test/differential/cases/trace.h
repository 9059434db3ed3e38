// Records what happens after the last step has returned. The test compares the file.
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

static inline void trace(const char *event) {
  int fd = open("trace", O_WRONLY | O_CREAT | O_APPEND, 0600);
  write(fd, event, strlen(event));
  write(fd, "\n", 1);
  close(fd);
}
