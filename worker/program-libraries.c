/* Records the project's libraries in a program that runs outside Valgrind, such as an interpreter. Each is recorded
   before its code runs, since the process may unload it, call exec or _exit, or be killed. */
#include <dlfcn.h>
#include <link.h>

#include "program-gate.h"

enum { SEEN_SLOT_COUNT = 256 };

static bool is_observing, observes_initialisers;

static void record_library(const char *path) {
  Workspace *workspace = open_workspace();
  if (!workspace) return;
  if (resolve_file(workspace, AT_FDCWD, path) && is_project_file(workspace, FILE_LIBRARY))
    record_file(workspace, "loaded");
  close_workspace(workspace);
}

static int record_new_object(struct dl_phdr_info *object, size_t size, void *unused) {
  static uint32_t seen_hashes[SEEN_SLOT_COUNT];
  (void)size, (void)unused;
  uint32_t hash = (uint32_t)hash_bytes(object->dlpi_addr >> 12, object->dlpi_name, strlen(object->dlpi_name));
  if (!strchr(object->dlpi_name, '/') || seen_hashes[hash % SEEN_SLOT_COUNT] == hash) return 0;
  seen_hashes[hash % SEEN_SLOT_COUNT] = hash;
  record_library(object->dlpi_name);
  return 0;
}

__attribute__((destructor)) static void record_loaded_libraries(void) {
  if (is_observing) dl_iterate_phdr(record_new_object, NULL);
}

void observe_libraries(bool is_libc_ready) {
  is_observing = true;
  observes_initialisers = is_libc_ready;
  if (is_libc_ready) record_loaded_libraries();
}

/* The _init of crti.o calls this before a library's constructors, wherever the loader found the library. */
EXPORTED void __gmon_start__(void) {
  if (observes_initialisers) record_loaded_libraries();
}

/* The dlopen and dlmopen interposers cover a library without crti.o, and one in another namespace. */
static __attribute__((noinline)) void record_request(const char *path, int flags) {
  if (is_observing && path && strchr(path, '/') && !(flags & RTLD_NOLOAD)) record_library(path);
}

/* The loader takes the search path from the return address, so both must end in a tail call. */
EXPORTED void *dlopen(const char *path, int flags) {
  static __typeof__(dlopen) *next;
  if (!next) next = (__typeof__(dlopen) *)dlsym(RTLD_NEXT, "dlopen");
  record_request(path, flags);
  return next(path, flags);
}

EXPORTED void *dlmopen(Lmid_t namespace, const char *path, int flags) {
  static __typeof__(dlmopen) *next;
  if (!next) next = (__typeof__(dlmopen) *)dlsym(RTLD_NEXT, "dlmopen");
  record_request(path, flags);
  return next(namespace, path, flags);
}
