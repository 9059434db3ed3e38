/* The exec interposer's constructor, which replaces a program of the project with the launcher. See program-gate.h. */
#include "program-gate.h"

#include <dlfcn.h>
#include <errno.h>
#include <sys/auxv.h>

__attribute__((weak)) void __asan_init(void), __hwasan_init(void), __tsan_init(void), __msan_init(void),
    __lsan_init(void);

/* Set before Valgrind starts, and removed by the interposer under Valgrind. The launcher reads the first. */
#define PROGRAM_VARIABLE "MEMVET_GATE_PROGRAM="
#define ARGV0_VARIABLE "MEMVET_GATE_ARGV0="
#define PADDING_VARIABLE "MEMVET_GATE_PADDING="

/* The program's file, if /proc/self/exe is the loader. */
EXPORTED const char *memvet_program_path;

/* A sanitised program would refuse to start after a preload, and its environment may lack ASAN_OPTIONS. */
EXPORTED const char *__asan_default_options(void) { return "verify_asan_link_order=0"; }

const char *get_gate_directory(void) {
  static char directory[PATH_MAX];
  Dl_info object_info;
  if (*directory || !dladdr(directory, &object_info)) return directory;
  const char *end = strrchr(object_info.dli_fname, '/');
  while (end > object_info.dli_fname && end[-1] == '/') end--;
  return end ? memcpy(directory, object_info.dli_fname, (size_t)(end - object_info.dli_fname)) : directory;
}

static void remove_variable(char **slot) {
  do slot[0] = slot[1];
  while (*slot++);
}

static char *take_variable(char **envp, const char *prefix) {
  while (*envp && !has_prefix(*envp, prefix)) envp++;
  char *variable = *envp;
  if (variable) remove_variable(envp);
  return variable ? variable + strlen(prefix) : NULL;
}

/* Removes from `list` what the launcher preloaded. If the interposer was injected, the caller chose the environment,
   so the interposer and Valgrind's own objects are removed too. Returns whether any entry is left. */
static bool filter_preloads(char *list) {
  bool is_injected = strstr(list, INJECTED_GATE), has_entry = false;
  const char *removed = is_injected ? "/vgpreload_" : "/vgpreload_memvet";
  if (!is_injected && !strstr(list, removed)) return true;
  char *end = list;
  for (char *entry = list, *next; entry; entry = next) {
    if ((next = strchr(entry, ':'))) *next++ = '\0';
    if (strstr(entry, removed) || (is_injected && has_prefix(entry, get_gate_directory()))) continue;
    if (has_entry) *end++ = ':';
    size_t length = strlen(entry);
    end = (char *)memmove(end, entry, length) + length;
    has_entry = true;
  }
  *end = '\0';
  return has_entry;
}

static void restore_preload_variable(char **envp) {
  while (*envp)
    if (has_prefix(*envp, PRELOAD_VARIABLE) && !filter_preloads(*envp + strlen(PRELOAD_VARIABLE)))
      remove_variable(envp);
    else envp++;
}

static bool is_launcher_process(void) {
  const char *path = (const char *)getauxval(AT_EXECFN), *name = path ? strrchr(path, '/') : NULL;
  return name && !strcmp(name + 1, LAUNCHER_NAME);
}

static bool is_started_by_loader(void) { return getauxval(AT_BASE) == 0; }

/* Valgrind sets argv[0] to the path that it was given. */
static void restore_program_identity(char **argv, char **envp, const char *program, char *name) {
  /* Valgrind removes memvet's launcher from the environment, and leaves its own. */
  take_variable(envp, "VALGRIND_LAUNCHER=");
  own_program = program;
  if (is_started_by_loader()) memvet_program_path = program;
  argv[0] = program_invocation_name = name;
  program_invocation_short_name = strrchr(name, '/') ? strrchr(name, '/') + 1 : name;
}

/* The loader has removed its own name and options from argv. Reads those arguments into a mapping that is never
   released, and returns their count. The program's path follows them. */
static size_t read_loader_arguments(int argc, char **strings) {
  enum { MAX_COMMAND_BYTES = 16 << 20 };
  int descriptor = open_raw(AT_FDCWD, "/proc/self/cmdline", O_RDONLY);
  if (descriptor < 0) return 0;
  char *end = *strings = map_memory(MAX_COMMAND_BYTES);
  for (long size; *strings && (size = syscall(SYS_read, descriptor, end, BLOCK_BYTES)) > 0;) end += size;
  close_raw(descriptor);
  size_t string_count = 0;
  for (const char *byte = *strings; byte < end; byte++) string_count += !*byte;
  return string_count > (size_t)argc ? string_count - (size_t)argc : 0;
}

static char *skip_strings(char *strings, size_t string_count) {
  for (; string_count; string_count--) strings += strlen(strings) + 1;
  return strings;
}

/* Valgrind needs a path, which a memfd or an unlinked file lacks. The copy becomes real_path. */
static void copy_unlinked_program(Workspace *workspace) {
  append_number(stpcpy(workspace->name, "unlinked-program."), (uint64_t)syscall(SYS_getpid));
  syscall(SYS_unlinkat, AT_FDCWD, get_gate_file(workspace->real_path, workspace->name), 0);
  int source = open_raw(workspace->directory, workspace->opened_path, O_RDONLY);
  int copy = open_raw(AT_FDCWD, workspace->real_path, O_WRONLY | O_CREAT);
  while (syscall(SYS_sendfile, copy, source, NULL, INT_MAX) > 0) {
  }
  close_raw(source);
  close_raw(copy);
}

/* The path by which the program was started is kept if Valgrind can use it, since a script's or a link's may matter. */
static char *choose_program_path(Workspace *workspace) {
  char *path = (char *)getauxval(AT_EXECFN);
  const struct stat *status = &workspace->status, *other = &workspace->other_status;
  bool is_usable = path && *path != '-' && strchr(path, '/') && !has_prefix(path, "/proc/") &&
                   !has_prefix(path, "/dev/") && !syscall(SYS_newfstatat, AT_FDCWD, path, other, 0) &&
                   other->st_dev == status->st_dev && other->st_ino == status->st_ino;
  return is_usable ? path : workspace->real_path;
}

static size_t count_strings(char **strings) {
  size_t string_count = 0;
  while (strings[string_count]) string_count++;
  return string_count;
}

/* Returns only if the launcher cannot be started. */
static void execute_launcher(Workspace *workspace, char **argv, char **envp, char *loader_arguments,
                             size_t loader_count) {
  if (!can_access(AT_FDCWD, get_gate_file(workspace->candidate, LAUNCHER_NAME), X_OK)) return;
  if (workspace->status.st_nlink == 0) copy_unlinked_program(workspace);
  record_file(workspace, "diverted");
  size_t argc = count_strings(argv), variable_count = count_strings(envp);
  size_t pointer_count = argc + 2 * loader_count + variable_count + 5;
  char **command = map_memory(pointer_count * sizeof *command + strlen(argv[0]) + 3 * PATH_MAX), **next = command;
  if (!command) return;
  char *text = (char *)(command + pointer_count);
  *next++ = workspace->candidate;
  if (loader_count) {
    for (size_t index = 0; index <= loader_count; index++) *next++ = skip_strings(loader_arguments, index);
    /* The loader's own name may have been looked up on PATH. */
    command[1] = text;
    text += syscall(SYS_readlinkat, AT_FDCWD, "/proc/self/exe", text, PATH_MAX - 1) + 1;
  } else *next++ = choose_program_path(workspace);
  char **environment = mempcpy(next, argv + 1, argc * sizeof *argv);
  next = mempcpy(environment, envp, variable_count * sizeof *envp);
  /* The loader moves envp down over the arguments that it removes. Valgrind keeps reading from the old address, and
     crashes if that is past the end of the environment. */
  for (size_t index = 0; index < loader_count; index++) *next++ = PADDING_VARIABLE;
  text = stpcpy(stpcpy(*next++ = text, PROGRAM_VARIABLE), workspace->real_path) + 1;
  stpcpy(stpcpy(*next = text, ARGV0_VARIABLE), argv[0]);
  call_libc_execve(command[0], command, environment);
}

static void examine_program(Workspace *workspace, int argc, char **argv, char **envp) {
  char *loader_arguments = NULL;
  size_t loader_count =
      is_started_by_loader() && !RUNNING_ON_VALGRIND ? read_loader_arguments(argc, &loader_arguments) : 0;
  const char *path = loader_count ? skip_strings(loader_arguments, loader_count) : "/proc/self/exe";
  if (!resolve_file(workspace, AT_FDCWD, path) || !is_project_file(workspace, FILE_PROGRAM)) {
    observe_libraries(true);
    return;
  }
  record_file(workspace, RUNNING_ON_VALGRIND ? "nested" : "started");
  if (!RUNNING_ON_VALGRIND && argc > 0) execute_launcher(workspace, argv, envp, loader_arguments, loader_count);
}

/* Outside Valgrind this runs before any other constructor, so none of the program's code runs twice. */
__attribute__((constructor)) static void initialise_interposer(int argc, char **argv, char **envp) {
  /* A sanitizer intercepts libc's functions and is not initialised yet. Valgrind could not run the program anyway. */
  if (__asan_init || __hwasan_init || __tsan_init || __msan_init || __lsan_init) {
    observe_libraries(false);
    return;
  }
  if (environ) envp = environ;
  if (is_launcher_environment(envp) || is_launcher_process()) return;
  resolve_exec_functions();
  Workspace *workspace = open_workspace();
  if (!workspace) return;
  map_unobserved_file(workspace);
  /* Outside Valgrind these variables are stale: a library's constructor spawned this process before this one ran. */
  char *program = take_variable(envp, PROGRAM_VARIABLE), *name = take_variable(envp, ARGV0_VARIABLE);
  while (take_variable(envp, PADDING_VARIABLE)) {
  }
  if (RUNNING_ON_VALGRIND && program && name) restore_program_identity(argv, envp, program, name);
  else examine_program(workspace, argc, argv, envp);
  restore_preload_variable(envp);
  close_workspace(workspace);
}
