#include "copy.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

enum { CHUNK = 4096 };

static int write_all(int out, const char *bytes, size_t size) {
  while (size > 0) {
    ssize_t written = write(out, bytes, size);
    if (written < 0 && errno == EINTR) continue;
    if (written < 0) return errno;
    bytes += written;
    size -= (size_t)written;
  }
  return 0;
}

static int pour(int in, int out) {
  char *chunk = malloc(CHUNK);
  int error = chunk ? 0 : ENOMEM;
  while (!error) {
    ssize_t size = read(in, chunk, CHUNK);
    if (size == 0) break;
    if (size > 0) error = write_all(out, chunk, (size_t)size);
    else if (errno != EINTR) error = errno;
  }
  free(chunk);
  return error;
}

int copy_file(const char *from, const char *to) {
  int in = open(from, O_RDONLY);
  if (in < 0) return errno;
  int out = open(to, O_WRONLY | O_CREAT | O_TRUNC, 0600);
  int error = out < 0 ? errno : pour(in, out);
  if (out >= 0 && close(out) && !error) error = errno;
  close(in);
  return error;
}
