/* A copy-on-write view of the file system for a process and its descendants. It needs no privilege and no namespace.

   overlay-client.c installs a seccomp filter, which passes each system call that names a file to a server, built from
   the other overlay-*.c files. The server lets reads of unchanged files continue, and applies every change to private
   copies. If it dies, those calls fail, so the real files are never opened for writing. */
#ifndef MEMVET_OVERLAY_H
#define MEMVET_OVERLAY_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum { MAX_EXCLUDED_BYTES = 16384 };

typedef struct {
  /* Processes with the same `overlay_id` share one view. */
  uint64_t overlay_id;
  /* Only descriptors below this number are ever moved to a copy. */
  int descriptor_limit;
  /* Gives the open descriptors and shared mappings of files private offsets and copies. */
  bool redirects_inherited_files;
  /* Directories whose files are written directly. Each ends with a NUL, and an empty string ends the list. */
  char excluded_directories[MAX_EXCLUDED_BYTES];
} OverlayJoin;

typedef struct {
  const char *server_directory;
  pid_t server_pid;
  /* fstat() of a descriptor from this number up is not passed to the server, and shows a copy's own inode number. */
  unsigned first_private_descriptor;
  OverlayJoin join;
} OverlayOptions;

/* These return a negative errno on failure. They use neither libc nor thread-local storage, so that they can run
   natively under Valgrind, which does not implement seccomp(). */

/* Moves the calling thread into the overlay, irreversibly. Returns whether it redirected any inherited file. */
long memvet_enter_overlay(const OverlayOptions *options);
/* Moves a thread that is in an overlay to another of the same server. */
long memvet_select_overlay(uint64_t overlay_id);
/* Redirects this process's descriptors to the copies that other processes have made since it last named a file. */
long memvet_synchronize_overlay(void);

/* Between client and server. */

#define OVERLAY_SOCKET_NAME "socket"

/* Requests of ioctl() on descriptor -1. */
enum { OVERLAY_SELECT = 0x6d7601, OVERLAY_SYNCHRONIZE, OVERLAY_OPEN_NEXT_MAPPING };

/* OVERLAY_OPEN_NEXT_MAPPING finds the first shared mapping at or above `end`, and returns a descriptor to map there.
   After the last it fails with ENODATA, and sets `has_redirected`. */
typedef struct {
  uint64_t start, end, offset;
  int protection;
  bool has_redirected;
} OverlayMapping;

#endif
