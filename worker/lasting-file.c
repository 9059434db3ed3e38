#include "lasting-file.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "checker.h"

const char *run_directory;

int open_run_file(const char *name, const char *suffix, int flags) {
  char path[PATH_MAX];
  snprintf(path, sizeof path, "%s/%s.%s", run_directory, name, suffix);
  /* Without O_NONBLOCK, opening a FIFO would block forever if the client has exited. */
  int descriptor = open(path, flags | O_NONBLOCK | O_CLOEXEC, 0600);
  if (descriptor >= 0) fcntl(descriptor, F_SETFL, flags & O_APPEND);
  return descriptor;
}

static bool is_still_open(const ReopenableFile *file) {
  struct stat status;
  /* Newer Valgrind versions count each use of a closed descriptor as an error. */
  checker_mute(true);
  bool is_open = file->descriptor && !fstat(file->descriptor, &status);
  checker_mute(false);
  return is_open && status.st_ino == file->inode && status.st_dev == file->device;
}

void reopenable_file_close(ReopenableFile *file) {
  if (is_still_open(file)) close(file->descriptor);
  file->descriptor = 0;
}

void reopenable_file_set_name(ReopenableFile *file, const char *name) {
  reopenable_file_close(file);
  snprintf(file->name, sizeof file->name, "%s", name);
}

int reopenable_file_get_descriptor(ReopenableFile *file) {
  if (is_still_open(file)) return file->descriptor;
  struct stat status;
  int low_descriptor = open_run_file(file->name, file->suffix, file->flags);
  if (low_descriptor < 0 || fstat(low_descriptor, &status)) return -1;
  int high_descriptor = fcntl(low_descriptor, F_DUPFD_CLOEXEC, LOWEST_LASTING_DESCRIPTOR);
  if (high_descriptor >= 0) close(low_descriptor);
  file->descriptor = high_descriptor < 0 ? low_descriptor : high_descriptor;
  file->device = status.st_dev;
  file->inode = status.st_ino;
  return file->descriptor;
}
