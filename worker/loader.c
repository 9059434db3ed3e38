/* Loads the generated shim, and the library as its dependency; resolves addresses in the shim; unloads it. */
#include <dirent.h>
#include <dlfcn.h>
#include <limits.h>
#include <signal.h>
#include <string.h>

#include "memory.h"
#include "objects.h"
#include "relink.h"
#include "turn.h"

#ifdef MEMVET_IN_PROCESS
static PER_CLIENT unsigned threads_before_library;

static unsigned count_threads(void) {
  unsigned count = 0;
  DIR *tasks = opendir("/proc/self/task");
  while (tasks && readdir(tasks)) count++;
  if (tasks) closedir(tasks);
  return count;
}

static void prepare_to_open(void) {
  if (!threads_before_library) threads_before_library = count_threads();
}

/* Node keeps running, so code that a thread or a signal handler may still execute must stay mapped. */
static bool prepare_to_unload(void) {
  bool is_idle = count_threads() <= threads_before_library;
  Objects objects = list_objects();
  for (int signal_number = 1; signal_number < NSIG; signal_number++) {
    struct sigaction action;
    const Object *owner =
        sigaction(signal_number, NULL, &action) ? NULL : object_at(&objects, (void *)(uintptr_t)action.sa_handler);
    if (owner && owner->kind == OBJECT_OTHER) is_idle = false;
  }
  release_objects(&objects);
  return is_idle;
}
#else
static void prepare_to_open(void) {}

/* A timer may still be running, and its handler is about to be unmapped. */
static bool prepare_to_unload(void) {
  sigset_t blocked;
  sigfillset(&blocked);
  /* Leak checks rely on catching these signals. */
  sigdelset(&blocked, SIGSEGV);
  sigdelset(&blocked, SIGBUS);
  return !sigprocmask(SIG_BLOCK, &blocked, NULL);
}
#endif

static void write_handle_and_error(void *handle) {
  const char *error = handle ? NULL : dlerror();
  write_address(&outgoing, handle);
  if (error) write_copy(error, strlen(error));
  else write_nil(&outgoing);
}

/* Constructors may call back, and the callback returns overwrite the request that holds `request_path`. */
static void *open_object(const char *request_path, const Bytes *excluded_symbols) {
  char path[PATH_MAX];
  require_sound(strlen(request_path) < sizeof path);
  strcpy(path, request_path);
  unsigned saved_depth = channel_lock_enter_loader();
  void *handle = excluded_symbols ? open_as_linked(path, *excluded_symbols) : dlopen(path, RTLD_NOW | RTLD_LOCAL);
  channel_lock_leave_library(saved_depth);
  return handle;
}

void handle_open_library(Reader *reader) {
  OpenLibraryRequest request = read_open_library_request(reader);
  prepare_to_open();
  void *handle = open_object(request.path, &request.spared);
  begin_open_library_reply();
  write_handle_and_error(handle);
}

void handle_open_glue(Reader *reader) {
  void *handle = open_object(read_open_glue_request(reader).path, NULL);
  begin_open_glue_reply();
  write_handle_and_error(handle);
}

void handle_unload(Reader *reader) {
  UnloadRequest request = read_unload_request(reader);
  unsigned saved_depth = channel_lock_enter_loader();
  if (prepare_to_unload()) dlclose(request.handle);
  channel_lock_leave_library(saved_depth);
  write_unload_reply();
}

typedef void *AddressTable(int index);

static AddressTable *find_address_table(void *handle) {
  void *exported = dlsym(handle, "memvet_address");
  if (exported) return (AddressTable *)(uintptr_t)exported;
  /* The library's version script has hidden memvet_address, but the function is also the ELF entry point. */
  uintptr_t base = ((struct link_map *)handle)->l_addr;
  return (AddressTable *)(base + ((const ElfW(Ehdr) *)base)->e_entry);
}

void handle_resolve(Reader *reader) {
  ResolveRequest request = read_resolve_request(reader);
  write_resolve_reply(find_address_table(request.handle)((int)request.index));
}
