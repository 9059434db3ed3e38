/* The subreaper: runs one program for memvet, and waits for all its descendants.

   usage: memvet-keeper <run directory> <timeout for descendants in ms> <program> [argument...]

   When all have exited, it writes "<wait status> <count of processes that it terminated>\n" to CONTROL_FD.
   SIGALRM signals a timeout, and terminates all descendants.
   When memvet closes CONTROL_FD, or dies, the subreaper kills the remaining processes and removes the directory. */
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/personality.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { CONTROL_FD = 3, SIGTERM_TIMEOUT_MS = 3000, SIGTERM_INTERVAL_MS = 500, EXIT_NOT_STARTED = 127 };
enum { MAX_DESCRIPTOR_COUNT = 65536, RESERVED_DESCRIPTOR_COUNT = 4096 };

static pid_t program_pid;
static int program_status;
static int signal_descriptor;

static long long get_time_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000LL + time.tv_nsec / 1000000;
}

static pid_t read_parent_pid(pid_t pid) {
  char text[512];
  snprintf(text, sizeof text, "/proc/%d/stat", pid);
  int descriptor = open(text, O_RDONLY);
  if (descriptor < 0) return 0;
  ssize_t size = read(descriptor, text, sizeof text - 1);
  close(descriptor);
  text[size < 0 ? 0 : size] = '\0';
  /* The command name comes first, in parentheses, and may contain any character. */
  const char *after_name = strrchr(text, ')');
  int parent = 0;
  if (after_name) sscanf(after_name, ") %*c %d", &parent);
  return parent;
}

/* Signals only direct children, whose pids cannot be reused before they are reaped. Orphans are reparented here. */
static int signal_children(int signal_number) {
  DIR *processes = opendir("/proc");
  if (!processes) return 0;
  int count = 0;
  for (struct dirent *entry; (entry = readdir(processes));) {
    pid_t pid = atoi(entry->d_name);
    if (pid > 0 && read_parent_pid(pid) == getpid() && kill(pid, signal_number) == 0) count++;
  }
  closedir(processes);
  return count;
}

/* Returns whether any child is left. */
static bool reap_children(void) {
  for (;;) {
    int status;
    pid_t pid = waitpid(-1, &status, WNOHANG | __WALL);
    if (pid <= 0) return pid == 0;
    if (pid != program_pid) continue;
    program_status = status;
    program_pid = 0;
  }
}

static void kill_descendants(void) {
  while (reap_children() && signal_children(SIGKILL) > 0) poll(NULL, 0, 10);
}

static _Noreturn void clean_up_and_exit(const char *directory) {
  kill_descendants();
  DIR *files = opendir(directory);
  for (struct dirent *entry; files && (entry = readdir(files));) unlinkat(dirfd(files), entry->d_name, 0);
  rmdir(directory);
  _exit(0);
}

/* Returns the number of the received signal, or 0. */
static int wait_for_signal(const char *directory, int timeout_ms) {
  struct pollfd sources[] = {{CONTROL_FD, POLLIN, 0}, {signal_descriptor, POLLIN, 0}};
  poll(sources, 2, timeout_ms);
  if (sources[0].revents) clean_up_and_exit(directory);
  struct signalfd_siginfo info;
  if (!sources[1].revents || read(signal_descriptor, &info, sizeof info) != sizeof info) return 0;
  return info.ssi_signo;
}

static bool is_termination_signal(int signal_number) {
  return signal_number == SIGINT || signal_number == SIGTERM || signal_number == SIGHUP;
}

/* src/debugger-ipc.ts writes these IPC files. */
static bool has_debugger_ipc_file(const char *name) {
  const char *directory = getenv("MEMVET_DEBUGGER_FOLDER");
  char path[PATH_MAX];
  return directory && snprintf(path, sizeof path, "%s/%s", directory, name) > 0 && access(path, F_OK) == 0;
}

/* Returns whether every descendant exited within `timeout_ms`. */
static bool wait_for_descendants(const char *directory, long long timeout_ms) {
  long long deadline = get_time_ms() + timeout_ms;
  while (reap_children()) {
    if (has_debugger_ipc_file("opened") && !has_debugger_ipc_file("closed"))
      deadline = get_time_ms() + timeout_ms + SIGTERM_INTERVAL_MS;
    long long remaining_ms = deadline - get_time_ms();
    if (remaining_ms <= 0 ||
        is_termination_signal(wait_for_signal(directory, remaining_ms < 1000 ? remaining_ms : 1000)))
      return false;
  }
  return true;
}

/* Valgrind completes its log on SIGTERM. Each iteration signals the orphans of the previous one. */
static int terminate_descendants(const char *directory) {
  int terminated_count = signal_children(SIGTERM);
  for (int iteration = 1;
       !wait_for_descendants(directory, SIGTERM_INTERVAL_MS) && iteration * SIGTERM_INTERVAL_MS < SIGTERM_TIMEOUT_MS;
       iteration++)
    signal_children(SIGTERM);
  kill_descendants();
  return terminated_count;
}

/* The limits that src/system/process-limits.ts applies to a supervisor. Applying them here saves the CLI from loading
 * koffi. */
static void apply_process_limits(void) {
  personality(personality(0xffffffff) | ADDR_NO_RANDOMIZE);
  struct rlimit limit;
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  rlim_t max_soft_limit = limit.rlim_max - (limit.rlim_max / 4 < RESERVED_DESCRIPTOR_COUNT ? limit.rlim_max / 4
                                                                                           : RESERVED_DESCRIPTOR_COUNT);
  if (max_soft_limit > MAX_DESCRIPTOR_COUNT) max_soft_limit = MAX_DESCRIPTOR_COUNT;
  if (limit.rlim_cur > max_soft_limit) limit.rlim_cur = max_soft_limit;
  setrlimit(RLIMIT_NOFILE, &limit);
}

static void spawn_program(char **command) {
  sigset_t all, original;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, &original);
  signal_descriptor = signalfd(-1, &all, SFD_CLOEXEC);
  fcntl(CONTROL_FD, F_SETFD, FD_CLOEXEC);
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  pid_t subreaper_pid = getpid();
  program_pid = signal_descriptor < 0 ? -1 : fork();
  if (program_pid < 0) {
    perror("memvet: cannot start a process");
    _exit(EXIT_NOT_STARTED);
  }
  if (program_pid > 0) return;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() != subreaper_pid) _exit(EXIT_NOT_STARTED);
  sigprocmask(SIG_SETMASK, &original, NULL);
  apply_process_limits();
  execv(command[0], command);
  perror(command[0]);
  _exit(EXIT_NOT_STARTED);
}

int main(int argc, char **argv) {
  if (argc < 4) return EXIT_NOT_STARTED;
  const char *directory = argv[1];
  spawn_program(argv + 3);
  /* The program keeps the terminal. The subreaper must survive a SIGKILL for memvet's process group, to clean up. */
  setpgid(0, 0);
  for (int stream = 0; stream < CONTROL_FD; stream++) close(stream);

  while (reap_children() && program_pid) {
    int signal_number = wait_for_signal(directory, -1);
    /* The last three are for CTest's TIMEOUT_SIGNAL_NAME. */
    if (is_termination_signal(signal_number) || signal_number == SIGQUIT || signal_number == SIGUSR1 ||
        signal_number == SIGUSR2)
      kill(program_pid, signal_number);
    if (signal_number == SIGALRM) terminate_descendants(directory);
  }
  int terminated_count = wait_for_descendants(directory, atoll(argv[2])) ? 0 : terminate_descendants(directory);
  dprintf(CONTROL_FD, "%d %d\n", program_status, terminated_count);
  for (;;) wait_for_signal(directory, -1);
}
