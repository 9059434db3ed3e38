/* A file in the run directory that is reopened if the library closes or reuses its descriptor. */
#ifndef MEMVET_LASTING_FILE_H
#define MEMVET_LASTING_FILE_H

#include <sys/types.h>

#include "host.h"

enum { MAX_FILE_NAME_BYTES = 64 };
/* Above the descriptor numbers that a library expects to get. */
enum { LOWEST_LASTING_DESCRIPTOR = 200 };

typedef struct {
  const char *suffix;
  int flags;
  char name[MAX_FILE_NAME_BYTES];
  int descriptor; /* 0 while it is closed */
  dev_t device;
  ino_t inode;
} ReopenableFile;

/* The run's private directory, which holds the FIFOs and the checker's logs. */
extern const char *run_directory;

/* Opens `<run_directory>/<name>.<suffix>`, or returns -1. */
int open_run_file(const char *name, const char *suffix, int flags);
/* Closes the previous file. The new file is opened when its descriptor is first requested. */
void reopenable_file_set_name(ReopenableFile *file, const char *name);
/* Reopens `file` if necessary. Returns -1 if that fails. */
int reopenable_file_get_descriptor(ReopenableFile *file);
void reopenable_file_close(ReopenableFile *file);

#endif
