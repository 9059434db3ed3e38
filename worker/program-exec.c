/* Interposes every function of libc that starts a program. A static program never loads the interposer, so it is
   recorded beforehand. The caller may have replaced the environment, so the interposer is added to it again.
   Hosts link this file too. */
#include <alloca.h>
#include <dlfcn.h>
#include <elf.h>
#include <errno.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "program-gate.h"

/* libc's headers declare these arguments as never NULL, but a program may pass NULL to get an error. */
#define MAY_BE_NULL(pointer) __asm__("" : "+r"(pointer))

/* A larger copy of the environment is mapped. After a vfork, that mapping stays in the parent. */
enum { MAX_STACK_COPY_BYTES = 512 };
/* Linux's limit on scripts that interpret each other. */
enum { MAX_INTERPRETER_DEPTH = 4 };

#define FOR_EACH_EXEC_FUNCTION(apply) \
  apply(execve) apply(execvpe) apply(fexecve) apply(posix_spawn) apply(posix_spawnp) apply(system) apply(popen)
#define DECLARE_NEXT(name) static __typeof__(name) *next_##name;
#define RESOLVE_NEXT(name) next_##name = (__typeof__(name) *)dlsym(RTLD_NEXT, #name);
/* Another library's constructor may run before the interposer's. */
#define NEXT_FUNCTION(name) (next_##name ? next_##name : (resolve_exec_functions(), next_##name))

FOR_EACH_EXEC_FUNCTION(DECLARE_NEXT)

const char *own_program;

typedef enum { CALL_EXECVE, CALL_EXECVPE, CALL_FEXECVE, CALL_EXECVEAT, CALL_SPAWN, CALL_SPAWNP } ExecFunction;

typedef struct {
  ExecFunction function;
  int directory, flags;
  const char *file;
  char *const *argv, *const *envp;
  pid_t *pid;
  const posix_spawn_file_actions_t *actions;
  const posix_spawnattr_t *attributes;
} ExecCall;

void resolve_exec_functions(void) { FOR_EACH_EXEC_FUNCTION(RESOLVE_NEXT) }

int call_libc_execve(const char *path, char *const argv[], char *const envp[]) {
  return NEXT_FUNCTION(execve)(path, argv, envp);
}

/* `prefix` is a name and "=". Of several definitions, the loader uses the last. */
static const char *find_variable(char *const envp[], const char *prefix) {
  const char *value = NULL;
  for (; envp && *envp; envp++)
    if (has_prefix(*envp, prefix)) value = *envp + strlen(prefix);
  return value;
}

bool is_launcher_environment(char *const envp[]) {
  const char *launcher = find_variable(envp, "VALGRIND_LAUNCHER=");
  return launcher && strstr(launcher, "/" LAUNCHER_NAME);
}

static bool resolve_on_path(Workspace *workspace, const char *file) {
  const char *directory = find_variable(environ, "PATH=");
  for (directory = directory ? directory : "/bin:/usr/bin"; directory;) {
    size_t length = (size_t)(strchrnul(directory, ':') - directory);
    if (length + strlen(file) < PATH_MAX) {
      stpcpy(stpcpy(mempcpy(workspace->candidate, length ? directory : ".", length ? length : 1), "/"), file);
      if (can_access(AT_FDCWD, workspace->candidate, X_OK) && resolve_file(workspace, AT_FDCWD, workspace->candidate))
        return true;
    }
    directory = directory[length] ? directory + length + 1 : NULL;
  }
  return false;
}

static bool targets_descriptor(const ExecCall *call) {
  return (call->flags & AT_EMPTY_PATH) && call->directory >= 0 && call->file && !*call->file;
}

static bool resolve_target(Workspace *workspace, const ExecCall *call) {
  const char *file = call->file;
  if (!file) return false;
  if ((call->function == CALL_EXECVPE || call->function == CALL_SPAWNP) && !strchr(file, '/'))
    return resolve_on_path(workspace, file);
  if (targets_descriptor(call)) file = get_descriptor_path(workspace->candidate, call->directory);
  return can_access(call->directory, file, X_OK) && resolve_file(workspace, call->directory, file);
}

/* The program that the loader runs when it is started by name, or NULL if it only prints information. */
static const char *find_loader_operand(char *const argv[]) {
  static const char *const options_with_value[] = {"--library-path", "--inhibit-rpath",        "--audit",
                                                   "--preload",      "--glibc-hwcaps-prepend", "--glibc-hwcaps-mask",
                                                   "--argv0"};
  if (!argv || !*argv) return NULL;
  for (argv++; *argv && has_prefix(*argv, "--"); argv++) {
    bool has_value = false;
    for (size_t index = 0; index < sizeof options_with_value / sizeof *options_with_value; index++)
      has_value |= !strcmp(*argv, options_with_value[index]);
    if (has_value ? !*++argv : strcmp(*argv, "--inhibit-cache") && strcmp(*argv, "--")) return NULL;
  }
  return *argv;
}

/* Resolves a script to its interpreter. Returns whether the result is an ELF file, or cannot be read. */
static bool resolve_binary(Workspace *workspace) {
  for (int depth = 0; depth <= MAX_INTERPRETER_DEPTH; depth++) {
    int descriptor = open_raw(workspace->directory, workspace->opened_path, O_RDONLY);
    if (descriptor < 0) return true;
    long size = syscall(SYS_read, descriptor, workspace->block, MAX_NAME_BYTES);
    close_raw(descriptor);
    workspace->block[size < 0 ? 0 : size] = '\0';
    if (!has_prefix(workspace->block, "#!")) return has_prefix(workspace->block, ELFMAG);
    char *start = workspace->block + strlen("#!"), *end = workspace->candidate;
    while (*start == ' ' || *start == '\t') start++;
    while (*start && !strchr(" \t\n", *start)) *end++ = *start++;
    *end = '\0';
    if (!resolve_file(workspace, AT_FDCWD, workspace->candidate)) return false;
  }
  return false;
}

static bool is_loader_path(const char *real_path) {
  const char *name = strrchr(real_path, '/');
  return name && (has_prefix(name, "/ld-") || has_prefix(name, "/ld.so")) && strstr(name, ".so");
}

static void record_start(Workspace *workspace, const ExecCall *call) {
  if (find_variable(call->envp, "LD_TRACE_LOADED_OBJECTS=")) return;
  if (!resolve_target(workspace, call) || !resolve_binary(workspace)) return;
  if (is_loader_path(workspace->real_path)) {
    const char *operand = find_loader_operand(call->argv);
    if (!operand || !resolve_file(workspace, AT_FDCWD, operand)) return;
  }
  if (is_project_file(workspace, FILE_PROGRAM)) record_file(workspace, "started");
}

/* Records `call`. Returns the size in bytes of LD_PRELOAD with the interposer added, or 0 if it need not be added. */
static size_t prepare_call(const ExecCall *call) {
  const char *directory = get_gate_directory();
  if (!directory || is_launcher_environment(call->envp)) return 0;
  Workspace *workspace = open_workspace();
  /* The process may have changed its user, its root directory or its mounts. */
  bool is_reachable = workspace && can_access(AT_FDCWD, get_gate_file(workspace->path, "gate"), R_OK);
  if (is_reachable) record_start(workspace, call);
  else if (unobserved_program && call->file && (!workspace || resolve_target(workspace, call)))
    strncpy(unobserved_program, workspace ? workspace->real_path : call->file, PATH_MAX - 1);
  if (workspace) close_workspace(workspace);
  const char *inherited = find_variable(call->envp, PRELOAD_VARIABLE);
  if (!is_reachable || (inherited && strstr(inherited, directory))) return 0;
  return sizeof PRELOAD_VARIABLE + (inherited ? strlen(inherited) + 1 : 0) + strlen(directory) + strlen(INJECTED_GATE);
}

static char *write_preload_variable(char *variable, char *const envp[]) {
  const char *inherited = find_variable(envp, PRELOAD_VARIABLE);
  char *end = stpcpy(variable, PRELOAD_VARIABLE);
  if (inherited) end = stpcpy(stpcpy(end, inherited), ":");
  stpcpy(stpcpy(end, get_gate_directory()), INJECTED_GATE);
  return variable;
}

static int call_libc(const ExecCall *call, char *const envp[]) {
  /* Valgrind's execveat looks up the descriptor's path, which a memfd lacks. */
  if (RUNNING_ON_VALGRIND && targets_descriptor(call)) {
    char path[sizeof "/proc/self/fd/4294967295"];
    return call_libc_execve(get_descriptor_path(path, call->directory), call->argv, envp);
  }
  switch (call->function) {
    case CALL_EXECVE:
      return call_libc_execve(call->file, call->argv, envp);
    case CALL_EXECVPE:
      return NEXT_FUNCTION(execvpe)(call->file, call->argv, envp);
    case CALL_FEXECVE:
      return NEXT_FUNCTION(fexecve)(call->directory, call->argv, envp);
    case CALL_EXECVEAT:
      return (int)syscall(SYS_execveat, call->directory, call->file, call->argv, envp, call->flags);
    default:
      return (call->function == CALL_SPAWN ? NEXT_FUNCTION(posix_spawn) : NEXT_FUNCTION(posix_spawnp))(
          call->pid, call->file, call->actions, call->attributes, call->argv, envp);
  }
}

static void unmap_copy(void *copy, size_t size) {
  int saved_errno = errno;
  syscall(SYS_munmap, copy, size);
  errno = saved_errno;
}

static int execute_interposed(ExecCall *call) {
  MAY_BE_NULL(call->file);
  if (own_program && call->file && !strcmp(call->file, "/proc/self/exe")) call->file = own_program;
  size_t variable_size = prepare_call(call), variable_count = 0;
  if (!variable_size) return call_libc(call, call->envp);
  while (call->envp && call->envp[variable_count]) variable_count++;
  size_t size = (variable_count + 2) * sizeof(char *) + variable_size;
  char **copy = size <= MAX_STACK_COPY_BYTES ? alloca(size) : map_memory(size);
  if (!copy) return call->function >= CALL_SPAWN ? ENOMEM : -1;
  char *variable = write_preload_variable((char *)(copy + variable_count + 2), call->envp);
  bool is_replaced = false;
  for (size_t index = 0; index < variable_count; index++) {
    bool is_preload = has_prefix(call->envp[index], PRELOAD_VARIABLE);
    copy[index] = is_preload ? variable : call->envp[index];
    is_replaced |= is_preload;
  }
  copy[variable_count] = is_replaced ? NULL : variable;
  copy[variable_count + 1] = NULL;
  int result = call_libc(call, copy);
  if (size > MAX_STACK_COPY_BYTES) unmap_copy(copy, size);
  return result;
}

static int execute_file(ExecFunction function, const char *file, char *const argv[], char *const envp[]) {
  return execute_interposed(&(ExecCall){function, AT_FDCWD, .file = file, .argv = argv, .envp = envp});
}

EXPORTED int execve(const char *path, char *const argv[], char *const envp[]) {
  return execute_file(CALL_EXECVE, path, argv, envp);
}

EXPORTED int execvpe(const char *file, char *const argv[], char *const envp[]) {
  return execute_file(CALL_EXECVPE, file, argv, envp);
}

EXPORTED int execv(const char *path, char *const argv[]) { return execute_file(CALL_EXECVE, path, argv, environ); }

EXPORTED int execvp(const char *file, char *const argv[]) { return execute_file(CALL_EXECVPE, file, argv, environ); }

EXPORTED int fexecve(int descriptor, char *const argv[], char *const envp[]) {
  return execute_interposed(&(ExecCall){CALL_FEXECVE, descriptor, AT_EMPTY_PATH, "", .argv = argv, .envp = envp});
}

EXPORTED int execveat(int directory, const char *path, char *const argv[], char *const envp[], int flags) {
  return execute_interposed(&(ExecCall){CALL_EXECVEAT, directory, flags, path, .argv = argv, .envp = envp});
}

static int execute_list(ExecFunction function, const char *file, const char *first, va_list rest, bool has_envp) {
  va_list counting_list;
  va_copy(counting_list, rest);
  MAY_BE_NULL(first);
  size_t string_count = 1;
  for (const char *argument = first; argument; argument = va_arg(counting_list, char *)) string_count++;
  va_end(counting_list);
  char *argv[string_count];
  argv[0] = (char *)first;
  for (size_t index = 1; index < string_count; index++) argv[index] = va_arg(rest, char *);
  return execute_file(function, file, argv, has_envp ? va_arg(rest, char **) : environ);
}

#define DEFINE_LIST_EXEC(name, function, has_envp)                    \
  EXPORTED int name(const char *file, const char *first, ...) {       \
    va_list rest;                                                     \
    va_start(rest, first);                                            \
    int result = execute_list(function, file, first, rest, has_envp); \
    va_end(rest);                                                     \
    return result;                                                    \
  }

DEFINE_LIST_EXEC(execl, CALL_EXECVE, false)
DEFINE_LIST_EXEC(execle, CALL_EXECVE, true)
DEFINE_LIST_EXEC(execlp, CALL_EXECVPE, false)

#define DEFINE_SPAWN(name, function)                                                                           \
  EXPORTED int name(pid_t *pid, const char *file, const posix_spawn_file_actions_t *actions,                   \
                    const posix_spawnattr_t *attributes, char *const argv[], char *const envp[]) {             \
    return execute_interposed(&(ExecCall){function, AT_FDCWD, 0, file, argv, envp, pid, actions, attributes}); \
  }

DEFINE_SPAWN(posix_spawn, CALL_SPAWN)
DEFINE_SPAWN(posix_spawnp, CALL_SPAWNP)

static char *append_quoted(char *end, const char *text) {
  for (*end++ = '\''; *text; text++)
    if (*text == '\'') end = stpcpy(end, "'\\''");
    else *end++ = *text;
  return stpcpy(end, "'");
}

/* system and popen pass `environ` to the shell, and other threads may be reading it. So if it lacks the interposer,
   this maps a command that restarts the shell with it. Otherwise `size` is set to 0, and `command` is returned. */
static const char *add_interposer_to_command(const char *command, size_t *size) {
  ExecCall call = {CALL_EXECVE, AT_FDCWD, .file = "/bin/sh", .envp = environ};
  size_t variable_size = command ? prepare_call(&call) : 0;
  *size = variable_size ? 5 * (variable_size + strlen(command)) + MAX_NAME_BYTES : 0;
  if (!*size) return command;
  char *script = map_memory(*size);
  if (!script) return NULL;
  char *end = append_quoted(stpcpy(script, "export "), write_preload_variable(script + *size - variable_size, environ));
  stpcpy(append_quoted(stpcpy(end, "; exec /bin/sh -c -- "), command), " sh");
  return script;
}

EXPORTED int system(const char *command) {
  size_t size;
  const char *script = add_interposer_to_command(command, &size);
  if (size && !script) return -1;
  int status = NEXT_FUNCTION(system)(script);
  if (size) unmap_copy((void *)script, size);
  return status;
}

EXPORTED FILE *popen(const char *command, const char *mode) {
  size_t size;
  const char *script = add_interposer_to_command(command, &size);
  if (size && !script) return NULL;
  FILE *stream = NEXT_FUNCTION(popen)(script, mode);
  if (size) unmap_copy((void *)script, size);
  return stream;
}
