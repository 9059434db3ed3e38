#include "cases.h"

#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#ifndef REPORTS_REACHABLE
#define REPORTS_REACHABLE 0
#endif

enum { MAX_ANCESTOR_COUNT = 32 };

static bool is_open;
/* In a fork, the cases are the parent's. */
static bool is_within_case;
static bool next_fork_runs_case, this_fork_runs_case;
static bool has_leak_baseline, is_forking;
static long long fork_time;
static pid_t ancestors[MAX_ANCESTOR_COUNT];
static int ancestor_count;
static pid_t forking_pid;
/* The process that has written its first mark and not yet its last. A raw clone system call bypasses the handlers. */
static pid_t tracked_pid;

static long long get_time_us(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000LL + time.tv_nsec / 1000;
}

/* A pointer that the case left in a register would keep its block from being lost until the next case. */
__attribute__((noinline)) static void clear_registers(void) {
#if defined(__x86_64__)
  __asm__ volatile(
      "xor %%eax, %%eax; xor %%ecx, %%ecx; xor %%edx, %%edx; xor %%esi, %%esi; xor %%edi, %%edi;"
      "xor %%r8d, %%r8d; xor %%r9d, %%r9d; xor %%r10d, %%r10d; xor %%r11d, %%r11d" ::
          : "rax", "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "cc");
#elif defined(__aarch64__)
  __asm__ volatile(".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17\n mov x\\n, xzr\n .endr" ::
                       : "x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13", "x14",
                         "x15", "x16", "x17");
#endif
}

/* libc's strtok keeps a pointer into its caller's block, which would hide that leak in the same way. */
EXPORTED char *strtok(char *text, const char *separators) {
  static uintptr_t inverted = UINTPTR_MAX;
  char *rest = (char *)~inverted;
  char *token = strtok_r(text, separators, &rest);
  inverted = ~(uintptr_t)rest;
  return token;
}

/* Everything in the log since the previous mark happened before this mark. */
static void write_mark(const char *event, long long time, const char *details) {
  int saved_errno = errno;
  unsigned error_count = VALGRIND_COUNT_ERRORS, dump_number = dump_errors(error_count, strcmp(event, "fork") == 0);
  /* The program may have closed its output, and newer Valgrinds count a use of that as an error. */
  VALGRIND_DISABLE_ERROR_REPORTING;
  struct stat output = {0};
  fstat(STDOUT_FILENO, &output);
  VALGRIND_ENABLE_ERROR_REPORTING;
  VALGRIND_PRINTF("memvet mark %s %lld %u %u %llu %lld %s\n", event, time, error_count, dump_number,
                  (unsigned long long)output.st_ino, (long long)output.st_size, details);
  errno = saved_errno;
}

static void check_descriptors(void) {
  int saved_errno = errno;
  report_descriptors();
  errno = saved_errno;
}

/* A full leak check lists reachable blocks only if the user asked for them, since a framework has thousands. */
static void set_reachable_listing(bool is_enabled) {
  static bool was_enabled;
  if (REPORTS_REACHABLE || is_enabled == was_enabled) return;
  was_enabled = is_enabled;
  VALGRIND_CLO_CHANGE(is_enabled ? "--show-reachable=yes" : "--show-reachable=no");
}

/* After the first check, the changes in reachable blocks show which case allocated a block that is lost later. */
static void check_leaks(void) {
  check_descriptors();
  set_reachable_listing(has_leak_baseline);
  has_leak_baseline = true;
  clear_registers();
  VALGRIND_DO_CHANGED_LEAK_CHECK;
}

/* Flushes stdout, so that its size attributes the output to cases. Another thread may hold the stream's lock. */
static void flush_output(void) {
  int saved_errno = errno;
  /* memvet opens its file with O_APPEND. With any other file, a script may be comparing the order of the streams. */
  VALGRIND_DISABLE_ERROR_REPORTING;
  int flags = fcntl(STDOUT_FILENO, F_GETFL);
  VALGRIND_ENABLE_ERROR_REPORTING;
  if (flags >= 0 && (flags & O_APPEND) && ftrylockfile(stdout) == 0) {
    fflush(stdout);
    funlockfile(stdout);
  }
  errno = saved_errno;
}

bool is_case_open(void) { return is_open || is_within_case; }

void begin_next_case(const char *framework, const char *group, const char *name) {
  if (is_case_open()) return;
  is_open = true;
  write_mark("begin", get_time_us(), encode_name(framework, group, name));
}

void begin_case(const char *framework, const char *group, const char *name) {
  if (is_case_open()) return;
  flush_output();
  bool is_first = !has_leak_baseline;
  check_leaks();
  /* What the constructors and main have stored by now is no descriptor of the first case. */
  if (is_first) track_globals();
  begin_next_case(framework, group, name);
}

static bool is_handling_signal(void) {
  stack_t stack;
  return sigaltstack(NULL, &stack) == 0 && (stack.ss_flags & SS_ONSTACK);
}

void end_case(CaseStatus case_status) {
  static const char *const status_names[] = {"passed", "failed", "skipped", "tolerated", "passed", "absent"};
  /* Catch2 and doctest report a case's end in a signal handler and then terminate. The crash belongs to the case. */
  if (!is_open || is_handling_signal()) return;
  is_open = next_fork_runs_case = false;
  flush_output();
  check_leaks();
  track_globals();
  write_mark("end", get_time_us(), status_names[case_status]);
}

void report_planned_case(const char *group, const char *name) {
  VALGRIND_PRINTF("memvet %s\n", encode_name("plan", group, name));
}

void report_plan_done(void) { VALGRIND_PRINTF("memvet planned\n"); }

void expect_case_fork(void) { next_fork_runs_case = true; }

static void add_ancestor(pid_t pid) {
  if (ancestor_count < MAX_ANCESTOR_COUNT) ancestors[ancestor_count++] = pid;
}

/* A process belongs to the case that one of its ancestors had open when it began. */
static void write_start_mark(const char *event, long long time) {
  static char ancestor_list[12 * MAX_ANCESTOR_COUNT];
  char *end = stpcpy(ancestor_list, "");
  for (int i = 0; i < ancestor_count; i++) end = append_number(end, i > 0 ? " " : "", ancestors[i]);
  tracked_pid = getpid();
  check_descriptors();
  clear_new_descriptor_flags();
  write_mark(event, time, ancestor_list);
}

static pid_t read_parent_pid(pid_t pid) {
  char text[512];
  strcpy(append_number(text, "/proc/", pid), "/stat");
  int descriptor = open(text, O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return 0;
  ssize_t size = read(descriptor, text, sizeof text - 1);
  close(descriptor);
  text[size < 0 ? 0 : size] = '\0';
  /* The command name is in parentheses, and is followed by a letter for the state and then the parent's pid. */
  const char *after_name = strrchr(text, ')');
  return after_name ? atoi(after_name + strlen(") S ")) : 0;
}

static void prepare_fork(void) {
  fork_time = get_time_us();
  forking_pid = getpid();
  is_forking = true;
}

static void finish_fork_in_parent(void) { is_forking = next_fork_runs_case = false; }

static void finish_fork_in_child(void) {
  add_ancestor(forking_pid);
  is_within_case = is_case_open();
  this_fork_runs_case = next_fork_runs_case;
  is_open = is_forking = next_fork_runs_case = false;
  /* The leaks and errors so far are the parent's. The child's log has none of them, so they are listed in full. */
  set_reachable_listing(false);
  has_leak_baseline = true;
  VALGRIND_DO_LEAK_CHECK;
  write_start_mark("fork", fork_time);
}

/* These create a process without running the handlers of pthread_atfork. libc's fork calls _Fork. */
#define WRAP_FORK(name)                                                              \
  EXPORTED pid_t I_WRAP_SONAME_FNNAME_ZU(libcZdsoZa, name)(void) {                   \
    OrigFn original;                                                                 \
    VALGRIND_GET_ORIG_FN(original);                                                  \
    bool needs_handlers = !is_forking;                                               \
    if (needs_handlers) prepare_fork();                                              \
    pid_t pid;                                                                       \
    CALL_FN_W_v(pid, original);                                                      \
    if (needs_handlers) (pid == 0 ? finish_fork_in_child : finish_fork_in_parent)(); \
    return pid;                                                                      \
  }

WRAP_FORK(vfork)
WRAP_FORK(_Fork)

/* Only the child's copy of this structure is read, and that copy is made during the clone call. */
typedef struct {
  int (*function)(void *);
  void *argument;
} CloneStart;

static int start_clone_child(void *data) {
  const CloneStart *start = data;
  finish_fork_in_child();
  return start->function(start->argument);
}

int __clone(int (*function)(void *), void *stack, int flags, void *argument, ...);

/* clone is interposed, since a wrapper would also catch the calls from pthread_create and posix_spawn. */
EXPORTED int clone(int (*function)(void *), void *stack, int flags, void *argument, ...) {
  va_list rest;
  va_start(rest, argument);
  void *parent_tid = va_arg(rest, void *), *tls = va_arg(rest, void *), *child_tid = va_arg(rest, void *);
  va_end(rest);
  /* Valgrind gives a child of CLONE_VFORK its own memory. With CLONE_SETTLS, the child could not use libc. */
  bool is_thread = (flags & (CLONE_VM | CLONE_VFORK)) == CLONE_VM;
  if (!RUNNING_ON_VALGRIND || !function || is_thread || (flags & CLONE_SETTLS))
    return __clone(function, stack, flags, argument, parent_tid, tls, child_tid);
  prepare_fork();
  int pid = __clone(start_clone_child, stack, flags, &(CloneStart){function, argument}, parent_tid, tls, child_tid);
  finish_fork_in_parent();
  return pid;
}

/* Valgrind names an object by its real path. realpath could allocate, and needs several kilobytes of stack. */
static int report_object(struct dl_phdr_info *object, size_t size, void *unused) {
  (void)size, (void)unused;
  const char *path = "";
  if (*object->dlpi_name) {
    int descriptor = open(object->dlpi_name, O_PATH | O_CLOEXEC);
    path = descriptor < 0 ? object->dlpi_name : read_descriptor_target(descriptor, NULL);
    if (descriptor >= 0) close(descriptor);
  }
  if (path) VALGRIND_PRINTF("memvet object %lu %s\n", (unsigned long)object->dlpi_addr, encode_hex(path));
  return 0;
}

static void handle_process_exit(void *unused) {
  (void)unused;
  set_reachable_listing(false);
  if (tracked_pid != getpid()) return;
  tracked_pid = 0;
  check_descriptors();
  write_mark("exit", get_time_us(), this_fork_runs_case ? "case" : "");
  if (!report_held_descriptors()) return;
  /* Valgrind knows where each descriptor was opened, but its output omits the object of a frame that has a line. */
  dl_iterate_phdr(report_object, NULL);
  (void)VALGRIND_MONITOR_COMMAND("v.info open_fds");
}

/* _exit and quick_exit run no handler of atexit. */
EXPORTED void I_WRAP_SONAME_FNNAME_ZU(libcZdsoZa, _exit)(long status) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  handle_process_exit(NULL);
  CALL_FN_v_W(original, status);
}

int __cxa_atexit(void (*handler)(void *), void *argument, void *object);

__attribute__((constructor)) static void start(void) {
  if (!RUNNING_ON_VALGRIND) return;
  int saved_errno = errno;
  prepare_error_dumps();
  track_globals();
  for (pid_t pid = getppid(); pid > 1 && ancestor_count < MAX_ANCESTOR_COUNT / 2; pid = read_parent_pid(pid))
    add_ancestor(pid);
  pthread_atfork(prepare_fork, finish_fork_in_parent, finish_fork_in_child);
  /* With no DSO handle, and registered this early, the handler runs after every destructor. */
  __cxa_atexit(handle_process_exit, NULL, NULL);
  write_start_mark("start", get_time_us());
  errno = saved_errno;
}
