#include "ending.h"

#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checker.h"
#include "children.h"
#include "protocol.h"
#include "turn.h"

static jmp_buf after_handlers;
static bool is_closing;

static bool is_closing_thread(void) { return is_closing && is_host() && gettid() == getpid(); }

static void log_exit(void) {
  if (is_host()) checker_log_stack_marker("exit");
  else report_child_errors();
}

static void log_exit_unless_closing(void) {
  if (!is_closing_thread()) log_exit();
}

void register_exit_hooks(void) {
  atexit(log_exit_unless_closing);
  at_quick_exit(log_exit);
}

EXPORTED void _exit(int status) {
  log_exit();
  for (;;) syscall(SYS_exit_group, status);
}

EXPORTED void _Exit(int status) { _exit(status); }

static void jump_out_of_exit(int status, void *unused) {
  (void)status, (void)unused;
  longjmp(after_handlers, 1);
}

/* exit runs destructors last, so a handler that a destructor registers runs after all others. */
__attribute__((destructor)) static void register_last_exit_handler(void) {
  if (is_closing_thread()) on_exit(jump_out_of_exit, NULL);
}

/* Only exit runs handlers and destructors in a program's order, without unmapping code that threads still execute. */
void handle_run_exit_handlers(Reader *reader) {
  (void)reader;
  volatile unsigned saved_depth = channel_lock_enter_loader();
  is_closing = true;
  if (!setjmp(after_handlers)) exit(0);
  /* In glibc, fcloseall is the last step of exit. It closes no descriptor. */
  fcloseall();
  channel_lock_leave_library(saved_depth);
  write_run_exit_handlers_reply();
}
