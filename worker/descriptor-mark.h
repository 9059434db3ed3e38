/* Distinguishes a descriptor that stayed open from one that was closed and reopened on the same file. */
#ifndef MEMVET_DESCRIPTOR_MARK_H
#define MEMVET_DESCRIPTOR_MARK_H

#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>

/* Returns whether `descriptor` was unmarked. The mark is an explicit F_SETSIG of SIGIO, which is the default signal. */
static inline bool mark_descriptor(int descriptor) {
  return fcntl(descriptor, F_GETSIG) == 0 && fcntl(descriptor, F_SETSIG, SIGIO) == 0;
}

#endif
