/*
 * memvet-sandbox build|compile TREE COMMAND...
 *
 * Runs COMMAND on a copy-on-write view of the file system. TREE/memvet-copy is the upper layer, and mirrors the root
 * directory; the real files are the lower layer. The view comes from rewriting the path arguments of system calls,
 * which needs no privilege and no namespace, and also holds for static programs and for those with an empty
 * environment.
 *
 * `build` redirects every write to the upper layer, and appends each access to TREE/accesses.
 * If a compilation fails, it creates TREE/compile-error. `compile` only redirects reads.
 */
#ifndef MEMVET_SANDBOX_H
#define MEMVET_SANDBOX_H

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

/* What a system call does with a path. Those from MODIFY on are writes. */
enum operation { PROBE = 1, READ, EXECUTE, MODIFY, OPEN_OR_CREATE, CREATE, REMOVE, RENAME_FROM, RENAME_TO };

/* A record of TREE/accesses is one of these, an `enum role`, a path and a NUL. sandbox.ts reads them. */
enum access { PROBED = 'p', LISTED = 'l', OPENED = 'r', EXECUTED = 'x', WRITTEN = 'w' };
/* COMPILER is a compilation whose inputs the build tool learns from a dependency file. */
enum role { COMPILER = 'c', GIT = 'g', OTHER = 'o' };

struct caller {
  pid_t pid;
  enum role role;
};

struct redirection {
  /* The path to give the kernel. Empty if the caller's own is right. */
  char path[PATH_MAX];
  /* If not empty, the path to pass to add_whiteout() once the call has succeeded. */
  char whiteout[PATH_MAX];
};

/* Ends the sandbox, and with it every traced process. */
static _Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

#endif
