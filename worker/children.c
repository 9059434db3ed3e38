#include "children.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "checker.h"
#include "program-gate.h"

pid_t host_pid;
/* In memory that the host shares with all descendants, so that the count is correct even if a log cannot be written. */
static _Atomic unsigned *children_with_errors;
/* Set in a child until it has been counted. A child of vfork never sets it. */
static pid_t uncounted_child_pid;
static unsigned errors_at_fork;
static char *exec_interposer_directory;

bool is_host(void) { return getpid() == host_pid; }

void init_child_tracking(void) {
  host_pid = getpid();
  size_t size = sizeof *children_with_errors;
  if (children_with_errors) munmap(children_with_errors, size);
  children_with_errors = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (children_with_errors == MAP_FAILED) host_fail("out of memory");
}

const char *get_gate_directory(void) { return exec_interposer_directory; }

void init_exec_interposer(void) {
  const char *preload_list = getenv("LD_PRELOAD");
  const char *entry = preload_list && strrchr(preload_list, ':') ? strrchr(preload_list, ':') + 1 : preload_list;
  const char *end = entry ? strstr(entry, INJECTED_GATE) : NULL;
  if (!end) return;
  Workspace *workspace = open_workspace();
  if (!workspace || !(exec_interposer_directory = map_memory(PATH_MAX))) host_fail("out of memory");
  memmove(exec_interposer_directory, entry, (size_t)(end - entry));
  map_unobserved_file(workspace);
  close_workspace(workspace);
  resolve_exec_functions();
}

void register_forked_child(void) {
  uncounted_child_pid = getpid();
  errors_at_fork = checker_get_error_count();
  checker_start_child();
}

void report_child_errors(void) {
  if (uncounted_child_pid != getpid() || checker_get_error_count() == errors_at_fork) return;
  uncounted_child_pid = 0;
  ++*children_with_errors;
  checker_log_stack_marker("child-errors");
}

unsigned count_children_with_errors(void) { return children_with_errors ? *children_with_errors : 0; }
