/* Traces the command and its descendants, and replaces the path arguments of their system calls. */
#include "sandbox.h"

#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

enum { RED_ZONE_BYTES = 128, MIN_PAGE_BYTES = 4096, SIGNAL_STATUS_BASE = 128 };

typedef struct user_regs_struct registers_t;

#ifdef __x86_64__
#define STACK_POINTER rsp
#define RETURN_VALUE rax
static unsigned long long *get_argument(registers_t *registers, int index) {
  return (unsigned long long *[]){&registers->rdi, &registers->rsi, &registers->rdx, &registers->r10,
                                  &registers->r8}[index];
}
#else
#define STACK_POINTER sp
#define RETURN_VALUE regs[0]
static unsigned long long *get_argument(registers_t *registers, int index) { return &registers->regs[index]; }
#endif

struct tracee {
  struct caller caller;
  /* Set while a redirected call is in progress. Its caller expects the argument registers to be preserved. */
  const struct traced_call *call;
  registers_t saved_registers;
  char whiteout[PATH_MAX];
  struct tracee *next;
};

static struct tracee *tracees;
static bool is_build;

static bool transfer_registers(int request, pid_t pid, registers_t *registers) {
  return ptrace(request, pid, NT_PRSTATUS, &(struct iovec){registers, sizeof *registers}) == 0;
}

static bool has_process_record(pid_t pid, const char *file_name, const char *expected) {
  char path[64], *record = NULL;
  size_t capacity = 0;
  sprintf(path, "/proc/%d/%s", pid, file_name);
  FILE *file = fopen(path, "r");
  bool is_found = false;
  while (file && !is_found && getdelim(&record, &capacity, '\0', file) > 0) is_found = !strcmp(record, expected);
  free(record);
  if (file) fclose(file);
  return is_found;
}

static struct tracee **find_tracee(pid_t pid) {
  struct tracee **link = &tracees;
  while (*link && (*link)->caller.pid != pid) link = &(*link)->next;
  return link;
}

static struct tracee *get_tracee(pid_t pid) {
  struct tracee **link = find_tracee(pid);
  if (*link) return *link;
  if (!(*link = calloc(1, sizeof **link))) fail("the sandbox is out of memory");
  // memvet-launch sets this variable.
  enum role role = has_process_record(pid, "environ", "MEMVET_WRITES_DEPFILE=1") ? COMPILER
                   : has_process_record(pid, "comm", "git\n")                    ? GIT
                                                                                 : OTHER;
  (*link)->caller = (struct caller){pid, role};
  return *link;
}

static void remove_tracee(pid_t pid) {
  struct tracee **link = find_tracee(pid), *tracee = *link;
  if (tracee) *link = tracee->next;
  free(tracee);
}

/* `text` is empty for a null pointer. Returns false for an address or a length that the kernel will reject too. */
static bool read_string(pid_t pid, unsigned long long address, char text[PATH_MAX]) {
  *text = '\0';
  for (size_t length = 0; address && !memchr(text, '\0', length);) {
    size_t size = MIN_PAGE_BYTES - (address + length) % MIN_PAGE_BYTES;
    if (size > PATH_MAX - length) size = PATH_MAX - length;
    struct iovec local = {text + length, size}, remote = {(void *)(address + length), size};
    ssize_t byte_count = process_vm_readv(pid, &local, 1, &remote, 1, 0);
    if (byte_count < 0 && errno != EFAULT && errno != ESRCH)
      fail("the sandbox cannot read the memory of process %d: %s", pid, strerror(errno));
    if (byte_count <= 0) return false;
    length += (size_t)byte_count;
  }
  return true;
}

/* Returns the address of the copy, which is below `address`. */
static unsigned long long push_string(pid_t pid, unsigned long long address, const char *text) {
  size_t word_count = strlen(text) / sizeof(long) + 1;
  address = (address / sizeof(long) - word_count) * sizeof(long);
  struct iovec local = {(void *)text, strlen(text) + 1}, remote = {(void *)address, local.iov_len};
  // Unlike process_vm_writev(), PTRACE_POKEDATA grows the stack.
  ptrace(PTRACE_POKEDATA, pid, address, 0);
  if (process_vm_writev(pid, &local, 1, &remote, 1, 0) != (ssize_t)local.iov_len && errno != ESRCH)
    fail("the sandbox cannot redirect an access to %s: %s", text, strerror(errno));
  return address;
}

static bool get_descriptor_path(pid_t pid, int descriptor, char path[PATH_MAX]) {
  char link[64];
  sprintf(link, descriptor == AT_FDCWD ? "/proc/%d/cwd" : "/proc/%d/fd/%d", pid, descriptor);
  return read_link(link, path) && *path == '/';
}

static void handle_descriptor_call(const struct caller *caller, const struct path_argument *argument, int descriptor) {
  char path[PATH_MAX];
  if (!is_build || !get_descriptor_path(caller->pid, descriptor, path)) return;
  if (argument->operation == READ && argument->path == NONE) prepare_listing(caller, path);
  if (argument->operation == MODIFY && !is_direct(path) && get_mode(path))
    fail(
        "the build was stopped before it changed %s through a read-only descriptor, which cannot be redirected to the "
        "build cache. Make the build change a copy of that file.",
        path);
}

static enum operation get_open_operation(int flags) {
  if (flags & O_PATH) return PROBE;
  if (flags & O_CREAT) return flags & O_EXCL ? CREATE : OPEN_OR_CREATE;
  return flags & (O_ACCMODE | O_TRUNC) ? MODIFY : READ;
}

static bool is_link_followed(enum link_rule rule, int flags) {
  if (rule == BY_OPEN_FLAGS) return !(flags & O_NOFOLLOW) && get_open_operation(flags) != CREATE;
  if (rule == UNLESS_AT_NOFOLLOW) return !(flags & AT_SYMLINK_NOFOLLOW);
  return rule == FOLLOW || (rule == IF_AT_FOLLOW && (flags & AT_SYMLINK_FOLLOW));
}

/* Returns whether `result` has a path. */
static bool redirect_argument(const struct caller *caller, const struct path_argument *argument, registers_t *registers,
                              struct redirection *result) {
  char path[PATH_MAX] = "", directory[PATH_MAX];
  int descriptor = argument->directory == NONE ? AT_FDCWD : (int)*get_argument(registers, argument->directory);
  int flags = argument->flags == NONE ? 0 : (int)*get_argument(registers, argument->flags);
  enum operation operation = argument->link_rule == BY_OPEN_FLAGS ? get_open_operation(flags) : argument->operation;
  if (operation >= MODIFY && !is_build) return false;
  if (argument->path != NONE && !read_string(caller->pid, *get_argument(registers, argument->path), path)) return false;
  if (!*path) {
    if (argument->directory != NONE) handle_descriptor_call(caller, argument, descriptor);
    return false;
  }
  if (*path != '/') {
    if (!get_descriptor_path(caller->pid, descriptor, directory)) return false;
    join_path(directory, directory, "/");
    join_path(path, directory, path);
  }
  redirect_path(caller, path, operation, is_link_followed(argument->link_rule, flags), result);
  return *result->path;
}

static void enter_call(struct tracee *tracee) {
  pid_t pid = tracee->caller.pid;
  unsigned long call_index;
  registers_t registers;
  if (ptrace(PTRACE_GETEVENTMSG, pid, 0, &call_index) || !transfer_registers(PTRACE_GETREGSET, pid, &registers)) return;
  if (call_index >= TRACED_CALL_COUNT) fail("the build runs a 32-bit program, whose writes cannot be redirected");
  const struct traced_call *call = &TRACED_CALLS[call_index];
  unsigned long long free_address = registers.STACK_POINTER - RED_ZONE_BYTES;
  tracee->saved_registers = registers;
  *tracee->whiteout = '\0';
  for (int index = 0; index < 2 && call->arguments[index].operation; index++) {
    struct redirection redirection;
    if (!redirect_argument(&tracee->caller, &call->arguments[index], &registers, &redirection)) continue;
    free_address = push_string(pid, free_address, redirection.path);
    *get_argument(&registers, call->arguments[index].path) = free_address;
    if (*redirection.whiteout) strcpy(tracee->whiteout, redirection.whiteout);
    tracee->call = call;
  }
  if (tracee->call) transfer_registers(PTRACE_SETREGSET, pid, &registers);
}

static void exit_call(struct tracee *tracee) {
  const struct traced_call *call = tracee->call;
  registers_t registers;
  tracee->call = NULL;
  if (!call || !transfer_registers(PTRACE_GETREGSET, tracee->caller.pid, &registers)) return;
  unsigned long long return_value = registers.RETURN_VALUE;
  if (return_value == 0 && *tracee->whiteout) add_whiteout(tracee->whiteout);
  for (int index = 0; index < 2 && call->arguments[index].operation; index++) {
    int path = call->arguments[index].path;
    *get_argument(&registers, path) = *get_argument(&tracee->saved_registers, path);
  }
  registers.RETURN_VALUE = return_value;
  transfer_registers(PTRACE_SETREGSET, tracee->caller.pid, &registers);
}

/* The kernel opens a script's interpreter by itself. */
static void log_executable(pid_t pid) {
  char link[64], path[PATH_MAX];
  sprintf(link, "/proc/%d/exe", pid);
  if (read_link(link, path) && !is_direct(path)) log_access(EXECUTED, OTHER, path);
}

static void mark_compile_error(void) {
  char path[PATH_MAX];
  join_path(path, tree_directory, "/compile-error");
  mknod(path, S_IFREG | 0600, 0);
}

static void handle_stop(pid_t pid, int status) {
  int event = status >> 16, signal_number = WSTOPSIG(status), request = PTRACE_CONT;
  bool is_call_exit = signal_number == (SIGTRAP | 0x80);
  if (event == PTRACE_EVENT_SECCOMP) {
    struct tracee *tracee = get_tracee(pid);
    enter_call(tracee);
    if (tracee->call) request = PTRACE_SYSCALL;
  } else if (is_call_exit) {
    exit_call(get_tracee(pid));
  } else if (event == PTRACE_EVENT_EXEC) {
    remove_tracee(pid);
    log_executable(pid);
  } else if (event == PTRACE_EVENT_STOP && signal_number != SIGTRAP) {
    request = PTRACE_LISTEN;
  }
  ptrace(request, pid, 0, (long)(event || is_call_exit ? 0 : signal_number));
}

static pid_t start_command(char **command) {
  int ready[2];
  char byte = 0;
  // A process can have one tracer only, and after fork() that would be a debugger that follows memvet's children.
  pid_t pid = pipe2(ready, O_CLOEXEC) == 0 ? (pid_t)syscall(SYS_clone, CLONE_UNTRACED | SIGCHLD, 0, 0, 0, 0) : -1;
  if (pid < 0) fail("cannot start %s: %s", *command, strerror(errno));
  if (pid == 0) {
    close(ready[1]);
    if (read(ready[0], &byte, 1) != 1) _exit(SANDBOX_FAILURE_STATUS);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if (is_build) restrict_writes(tree_directory);
    install_seccomp_filter();
    execvp(*command, command);
    fail("cannot run %s: %s", *command, strerror(errno));
  }
  long options = PTRACE_O_TRACESECCOMP | PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACEEXEC | PTRACE_O_TRACEFORK |
                 PTRACE_O_TRACEVFORK | PTRACE_O_TRACECLONE | PTRACE_O_EXITKILL;
  if (ptrace(PTRACE_SEIZE, pid, 0, options) != 0 || write(ready[1], &byte, 1) != 1)
    fail(
        "a project is built in a sandbox that needs ptrace, which failed: %s. Run memvet outside a CPU "
        "emulator, with kernel.yama.ptrace_scope at 0 or 1, or use \"compileCommands\" in place of \"project\".",
        strerror(errno));
  return pid;
}

int main(int argc, char **argv) {
  if (argc < 4) fail("usage: memvet-sandbox build|compile TREE COMMAND...");
  // The tree's lock is released when memvet ends, so the build must end too.
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  is_build = !strcmp(argv[1], "build");
  tree_directory = argv[2];
  join_path(upper_root, tree_directory, "/memvet-copy");
  load_records(tree_directory, is_build);
  for (pid_t command_pid = start_command(argv + 3);;) {
    int status;
    pid_t pid = waitpid(-1, &status, __WALL);
    if (pid < 0) fail("waitpid failed: %s", strerror(errno));
    if (WIFSTOPPED(status)) {
      handle_stop(pid, status);
      continue;
    }
    if (status != 0 && is_build && *find_tracee(pid) && get_tracee(pid)->caller.role == COMPILER) mark_compile_error();
    remove_tracee(pid);
    if (pid != command_pid) continue;
    if (WIFEXITED(status)) return WEXITSTATUS(status);
    fprintf(stderr, "\n%s: error: killed by a signal: %s\n", argv[3], strsignal(WTERMSIG(status)));
    return SIGNAL_STATUS_BASE + WTERMSIG(status);
  }
}
