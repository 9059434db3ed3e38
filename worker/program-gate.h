/* The exec interposer is preloaded into every process of a test, and of a library's children. It re-executes the
   project's programs under Valgrind, skips system tools, and records the project's code that ran unchecked. It is
   loaded through the symlink `gate`, in a directory that also has these files. Each list entry ends with a NUL.

     roots              a list of the project's directories and files
     tool-directories   a list of the directories that hold installed tools
     start-time         a list of one entry: when memvet started, in milliseconds since the epoch
     memvet-launcher    a link to program-launcher.c, unless the project's programs are only to be recorded
     unobserved         a zeroed page, for the name of a program that was started where the interposer cannot load

   The interposer creates these symlinks. <id> identifies one version of one file.

     started.<id>       to a program of the project that was passed to exec
     diverted.<id>      to one that was sent to the launcher
     nested.<id>        to one that ran under another Valgrind
     loaded.<id>        to a library of the project that another program loaded

   An exec may come from a child of vfork, a signal handler, or a stack of one page. So this code calls no allocator
   and no stdio, and its buffers are in a Workspace. It makes raw system calls, which a test's mocks do not intercept
   and which are no cancellation points. */
#ifndef MEMVET_PROGRAM_GATE_H
#define MEMVET_PROGRAM_GATE_H

#include <fcntl.h>
#include <limits.h>
#include <stdint.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "host.h"

#if __has_include(<valgrind/valgrind.h>)
#include <valgrind/valgrind.h>
#else
#define RUNNING_ON_VALGRIND 0
#define VALGRIND_DISABLE_ERROR_REPORTING (void)0
#define VALGRIND_ENABLE_ERROR_REPORTING (void)0
#endif

#define PRELOAD_VARIABLE "LD_PRELOAD="
#define LAUNCHER_NAME "memvet-launcher"
/* The doubled slash marks an interposer that was added to an environment without one. It then removes itself. */
#define INJECTED_GATE "//gate"

enum { MAX_LIST_BYTES = 65536, MAX_SEARCH_DEPTH = 12, BLOCK_BYTES = 4096, MAX_NAME_BYTES = 512 };

typedef struct {
  /* The last file that resolve_file found. If it has been unlinked, only these two arguments still refer to it. */
  int directory;
  const char *opened_path;
  char real_path[PATH_MAX];
  struct stat status;
  /* For the caller's own use. */
  char candidate[PATH_MAX + MAX_NAME_BYTES];
  /* The rest is overwritten by any function below. */
  char path[PATH_MAX + MAX_NAME_BYTES], other_path[PATH_MAX + MAX_NAME_BYTES], name[MAX_NAME_BYTES];
  char list[MAX_LIST_BYTES];
  struct stat other_status;
  _Alignas(8) char block[BLOCK_BYTES], entries[MAX_SEARCH_DEPTH][BLOCK_BYTES];
  int saved_errno;
} Workspace;

typedef enum { FILE_PROGRAM, FILE_LIBRARY } FileRole;

static inline bool has_prefix(const char *text, const char *prefix) { return !strncmp(text, prefix, strlen(prefix)); }

static inline int open_raw(int directory, const char *path, int flags) {
  return (int)syscall(SYS_openat, directory, path, flags | O_CLOEXEC, 0700);
}

static inline void close_raw(int descriptor) { syscall(SYS_close, descriptor); }

static inline bool can_access(int directory, const char *path, int mode) {
  return syscall(SYS_faccessat, directory, path, mode) == 0;
}

/* program-records.c */

/* Returns the directory of the `gate` symlink without a trailing slash, or NULL in a host that has no interposer.
   Defined in program-gate.c or children.c. */
const char *get_gate_directory(void);
/* Writes the path of `name` in that directory to `path`, and returns it. */
char *get_gate_file(char *path, const char *name);
/* Returns NULL if there is no memory. */
void *map_memory(size_t size);
/* close_workspace restores the errno that open_workspace saved. open_workspace returns NULL if there is no memory. */
Workspace *open_workspace(void);
void close_workspace(Workspace *workspace);
/* Writes `value` in decimal, and returns the end of the text. */
char *append_number(char *end, uint64_t value);
/* Writes the descriptor's link in /proc to `path`, and returns it. */
char *get_descriptor_path(char *path, int descriptor);
/* Sets real_path and status, with the arguments of openat. Returns false unless it is a regular file. */
bool resolve_file(Workspace *workspace, int directory, const char *path);
/* Creates the link <kind>.<id> for the resolved file. */
void record_file(Workspace *workspace, const char *kind);
/* Sets unobserved_program to a mapping of the file `unobserved`, which stays writable if the directory does not. */
void map_unobserved_file(Workspace *workspace);
extern char *unobserved_program;

/* program-ownership.c */

/* Whether the resolved file is the project's code. */
bool is_project_file(Workspace *workspace, FileRole role);
uint64_t hash_bytes(uint64_t hash, const char *bytes, size_t size);

/* program-exec.c */

/* Resolves libc's functions in advance, since dlsym takes more stack than an exec may have. */
void resolve_exec_functions(void);
/* Whether this is the environment of Valgrind's own start. Valgrind removes the variable before the program runs. */
bool is_launcher_environment(char *const envp[]);
/* Calls libc's execve directly. */
int call_libc_execve(const char *path, char *const argv[], char *const envp[]);
/* Under Valgrind, the file that an exec of /proc/self/exe refers to, or NULL. */
extern const char *own_program;

/* program-libraries.c */

/* With `is_libc_ready`, also records the libraries that are loaded already, and each later one as it initialises. */
void observe_libraries(bool is_libc_ready);

#endif
