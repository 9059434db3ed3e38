/* The process that starts under the checker. It runs no library code: it forks a host for each client
   request on its stdin, sends clients their hosts' exit statuses, and cleans up when it exits. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "allocator.h"
#include "checker.h"
#include "lasting-file.h"
#include "overlay-ancestor.h"
#include "process.h"
#include "standby.h"

/* Only the Node process that started the supervisor holds the other end of the parent-death pipe. */
enum { PARENT_DEATH_DESCRIPTOR = 3, MAX_WATCHED_DESCRIPTORS = 4096, MAX_PREFORKED_HOSTS = 16, NO_LIBRARY_KEY = 1 };
enum { WATCH_PARENT_DEATH, WATCH_REQUESTS, WATCH_SIGNALS, WATCH_MEMORY_REQUESTS, WATCH_FIRST_ENTRY };

/* The tables are mmapped so that hosts can unmap them; their leak checks would scan them otherwise. */
static Buffer tables;
static struct pollfd *watched;
/* Parallel to `watched`, whose descriptor is a client's event pipe, or the pipe that a pre-forked host waits on. */
static struct HostEntry {
  /* A client's hosts, and whatever they fork, share one process group. */
  pid_t group;
  /* For a pre-forked host: its 1-based creation order, and the key of the library that it has loaded. */
  unsigned prefork_sequence;
  uint64_t key;
} *entries;
static nfds_t watched_count = WATCH_FIRST_ENTRY;
static int signal_pipe[2];
static volatile sig_atomic_t is_stopping;
static const int caught_signals[] = {SIGCHLD, SIGTERM, SIGINT, SIGHUP, SIGPIPE};

static void handle_supervisor_signal(int signal_number) {
  int saved_errno = errno;
  if (signal_number != SIGCHLD && signal_number != SIGPIPE) is_stopping = 1;
  ssize_t ignored = write(signal_pipe[1], "", 1);
  (void)ignored;
  errno = saved_errno;
}

static void set_signal_handlers(void (*handler)(int)) {
  struct sigaction action = {.sa_handler = handler, .sa_flags = SA_RESTART | SA_NOCLDSTOP};
  for (size_t i = 0; i < sizeof caught_signals / sizeof *caught_signals; i++)
    sigaction(caught_signals[i], &action, NULL);
}

static void kill_host_entry(nfds_t index) {
  kill(-entries[index].group, SIGKILL);
  close(watched[index].fd);
  watched_count--;
  watched[index] = watched[watched_count];
  entries[index] = entries[watched_count];
}

/* Returns the new host's index in `entries`, or 0 if the table is full or pipe or fork fails. */
static nfds_t prefork_host(Order order) {
  static unsigned prefork_count;
  int name_pipe[2];
  if (watched_count == MAX_WATCHED_DESCRIPTORS || pipe(name_pipe)) return 0;
  checker_before_fork();
  pid_t child = fork();
  if (child == 0) {
    setpgid(0, 0);
    set_signal_handlers(SIG_DFL);
    close(name_pipe[1]);
    close(signal_pipe[1]);
    for (nfds_t i = 0; i < watched_count; i++)
      if (i != WATCH_REQUESTS && watched[i].fd >= 0) close(watched[i].fd);
    buffer_release(&tables);
    run_preforked_host(name_pipe[0], order);
  }
  close(name_pipe[0]);
  if (child < 0) {
    close(name_pipe[1]);
    return 0;
  }
  setpgid(child, child);
  entries[watched_count] = (struct HostEntry){child, ++prefork_count, order.key};
  watched[watched_count] = (struct pollfd){.fd = name_pipe[1]};
  return watched_count++;
}

static nfds_t prefork_empty_host(void) { return prefork_host((Order){.key = NO_LIBRARY_KEY}); }

static nfds_t find_preforked_host(uint64_t key) {
  for (nfds_t i = WATCH_FIRST_ENTRY; i < watched_count; i++)
    if (entries[i].prefork_sequence && entries[i].key == key) return i;
  return 0;
}

static void evict_excess_preforked_host(void) {
  nfds_t count = 0, oldest = 0;
  for (nfds_t i = WATCH_FIRST_ENTRY; i < watched_count; i++) {
    if (!entries[i].prefork_sequence || entries[i].key == NO_LIBRARY_KEY) continue;
    if (!count++ || entries[i].prefork_sequence < entries[oldest].prefork_sequence) oldest = i;
  }
  if (count > MAX_PREFORKED_HOSTS) kill_host_entry(oldest);
}

/* The next test file may need another library, and a pre-forked host with no library saves it the fork. */
static void prepare_preforked_hosts(Order order) {
  prefork_host(order);
  evict_excess_preforked_host();
  if (!find_preforked_host(NO_LIBRARY_KEY)) prefork_empty_host();
}

static void accept_client(Order order) {
  nfds_t index = find_preforked_host(order.key);
  if (!index) index = find_preforked_host(NO_LIBRARY_KEY);
  if (!index) index = prefork_empty_host();
  int events = open_run_file(order.name, "events", O_WRONLY);
  if (events < 0) return;
  if (!index || write(watched[index].fd, order.name, strlen(order.name)) < 0) {
    /* The client interprets EOF on the event pipe as a host that failed to start. */
    close(events);
    return;
  }
  fcntl(events, F_SETFL, O_NONBLOCK);
  close(watched[index].fd);
  watched[index] = (struct pollfd){.fd = events};
  entries[index].prefork_sequence = 0;
}

static void handle_supervisor_request(void) {
  if (!receive_message(STDIN_FILENO, false)) {
    is_stopping = 1;
    return;
  }
  Reader reader = {incoming.data + LENGTH_PREFIX, incoming.data + incoming.size, false};
  Order order = read_order(&reader);
  if (order.opening.size) prepare_preforked_hosts(order);
  else accept_client(order);
}

static void reap_hosts(void) {
  char drained[64];
  while (read(signal_pipe[0], drained, sizeof drained) > 0) continue;
  for (;;) {
    siginfo_t child_info = {0};
    /* getpgid works only before the process is reaped. */
    if (waitid(P_ALL, 0, &child_info, WEXITED | WNOHANG | WNOWAIT) || !child_info.si_pid) return;
    pid_t group = getpgid(child_info.si_pid);
    int32_t exit_event[2] = {child_info.si_pid, 0};
    waitpid(child_info.si_pid, &exit_event[1], 0);
    for (nfds_t i = WATCH_FIRST_ENTRY; i < watched_count; i++)
      if (entries[i].group == group && write(watched[i].fd, exit_event, sizeof exit_event) < 0) break;
  }
}

/* As a subreaper, the supervisor also inherits daemons that left their group. */
static void kill_children(void) {
  char path[64];
  snprintf(path, sizeof path, "/proc/self/task/%d/children", getpid());
  for (bool found = true; found;) {
    found = false;
    FILE *children = fopen(path, "r");
    if (!children) return;
    for (int child; fscanf(children, "%d", &child) == 1; found = true) {
      kill(child, SIGKILL);
      waitpid(child, NULL, 0);
    }
    fclose(children);
  }
}

static int remove_directory_entry(const char *path, const struct stat *status, int type, struct FTW *position) {
  (void)status, (void)type, (void)position;
  remove(path);
  return 0;
}

static void remove_run_directory(void) {
  enum { MAX_OPEN_DIRECTORIES = 4 };
  /* A client may still be adding files. */
  for (int attempt = 0; attempt < 10 && access(run_directory, F_OK) == 0; attempt++)
    nftw(run_directory, remove_directory_entry, MAX_OPEN_DIRECTORIES, FTW_DEPTH | FTW_PHYS);
}

int main(int argc, char **argv) {
  if (argc != 2) {
    fputs("memvet starts this program itself.\n", stderr);
    return 2;
  }
  run_directory = argv[1];
  checker_start();
  require_interposers();
  /* Valgrind would write a vgcore file into the user's directory at each crash. */
  setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  if (pipe2(signal_pipe, O_NONBLOCK)) host_fail("cannot create the signal pipe");
  set_signal_handlers(handle_supervisor_signal);
  prepare_hosts();
  watched =
      (struct pollfd *)(void *)buffer_append(&tables, MAX_WATCHED_DESCRIPTORS * (sizeof *watched + sizeof *entries));
  entries = (struct HostEntry *)(void *)(watched + MAX_WATCHED_DESCRIPTORS);
  watched[WATCH_PARENT_DEATH] = (struct pollfd){.fd = PARENT_DEATH_DESCRIPTOR, .events = POLLIN};
  watched[WATCH_REQUESTS] = (struct pollfd){.fd = STDIN_FILENO, .events = POLLIN};
  watched[WATCH_SIGNALS] = (struct pollfd){.fd = signal_pipe[0], .events = POLLIN};
  watched[WATCH_MEMORY_REQUESTS] = (struct pollfd){.fd = listen_for_memory_requests(run_directory), .events = POLLIN};
  prefork_empty_host();

  while (!is_stopping) {
    if (poll(watched, watched_count, -1) < 0) continue;
    if (watched[WATCH_PARENT_DEATH].revents) break;
    if (watched[WATCH_SIGNALS].revents) reap_hosts();
    if (watched[WATCH_MEMORY_REQUESTS].revents) serve_memory_request(watched[WATCH_MEMORY_REQUESTS].fd);
    for (nfds_t i = watched_count; i-- > WATCH_FIRST_ENTRY;)
      if (watched[i].revents) kill_host_entry(i);
    if (watched[WATCH_REQUESTS].revents) handle_supervisor_request();
  }
  while (watched_count > WATCH_FIRST_ENTRY) kill_host_entry(watched_count - 1);
  kill_children();
  remove_run_directory();
  return 0;
}
