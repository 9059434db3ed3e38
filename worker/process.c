#include "process.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checker.h"
#include "children.h"
#include "coverage-hook.h"
#include "ending.h"
#include "lasting-file.h"
#include "libc-pointers.h"
#include "mailbox.h"
#include "protocol.h"
#include "turn.h"

enum { PIPE_CAPACITY = 1 << 20 };
/* Valgrind checks every byte of the buffer passed to read(), filled or not. */
enum { MAX_READ_BYTES = 1 << 16 };

static ReopenableFile requests = {.suffix = "requests", .flags = O_RDONLY};
static ReopenableFile replies = {.suffix = "replies", .flags = O_WRONLY};
static bool has_channel;

/* Returns the number of bytes read, which is less than `min_bytes` only at the end of input. */
static size_t read_at_least(int descriptor, uint8_t *cursor, size_t min_bytes, size_t max_bytes) {
  if (min_bytes > PIPE_CAPACITY) fcntl(descriptor, F_SETPIPE_SZ, PIPE_CAPACITY);
  size_t bytes_read = 0;
  while (bytes_read < min_bytes) {
    ssize_t count = read(descriptor, cursor + bytes_read,
                         max_bytes - bytes_read < MAX_READ_BYTES ? max_bytes - bytes_read : MAX_READ_BYTES);
    if (count > 0) bytes_read += (size_t)count;
    else if (count == 0 || errno != EINTR) break;
  }
  return bytes_read;
}

static bool read_into_incoming(int descriptor, size_t min_bytes, size_t max_bytes) {
  size_t start = incoming.size,
         bytes_read = read_at_least(descriptor, buffer_append(&incoming, max_bytes), min_bytes, max_bytes);
  incoming.size = start + bytes_read;
  return bytes_read >= min_bytes;
}

bool receive_message(int descriptor, bool is_last_message) {
  buffer_clear(&incoming);
  if (!read_into_incoming(descriptor, LENGTH_PREFIX, is_last_message ? BULK_FIRST_READ : LENGTH_PREFIX)) return false;
  uint32_t length;
  __builtin_memcpy(&length, incoming.data, LENGTH_PREFIX);
  size_t total = (size_t)length + LENGTH_PREFIX;
  if (total <= incoming.size) return true;
  return read_into_incoming(descriptor, total - incoming.size, total - incoming.size);
}

void exit_on_client_disconnect(void) {
  for (;;) kill(getpid(), SIGKILL);
}

static int get_channel_descriptor(ReopenableFile *end) {
  int descriptor = reopenable_file_get_descriptor(end);
  if (descriptor < 0) host_fail("cannot open the channel to Node");
  return descriptor;
}

static NOINLINE void send_to_pipe(const uint8_t *bytes, size_t size) {
  int descriptor = get_channel_descriptor(&replies);
  if (size > PIPE_CAPACITY) fcntl(descriptor, F_SETPIPE_SZ, PIPE_CAPACITY);
  for (size_t sent = 0; sent < size;) {
    ssize_t count = write(descriptor, bytes + sent, size - sent);
    if (count >= 0) sent += (size_t)count;
    else if (errno == EBADF) descriptor = get_channel_descriptor(&replies);
    else if (errno != EINTR) exit_on_client_disconnect();
  }
}

static NOINLINE void receive_from_pipe(void) {
  if (!receive_message(get_channel_descriptor(&requests), true)) exit_on_client_disconnect();
}

static HOT_PATH void exchange_messages(void) {
  if (!mailbox_send()) send_to_pipe(outgoing.data, outgoing.size);
  if (!mailbox_receive()) receive_from_pipe();
  mailbox_reset();
}

Reader transport_call_back(void) {
  Reader request;
  do exchange_messages();
  while (dispatch_request(&request));
  return request;
}

void serve_until(unsigned op) {
  Reader request;
  for (exchange_messages(); read_request_header(&request) != op; exchange_messages())
    require_sound(dispatch_request(&request));
}

NOINLINE void transport_receive_bulk(void *address, size_t size) {
  if (read_at_least(get_channel_descriptor(&requests), address, size, size) < size) exit_on_client_disconnect();
}

NOINLINE bool transport_send_bulk(const void *address, size_t size) {
  mailbox_select_pipe();
  uint32_t length = (uint32_t)size + BULK_MARK;
  send_to_pipe((const uint8_t *)&length, LENGTH_PREFIX);
  checker_mute(true);
  send_to_pipe(address, size);
  checker_mute(false);
  return true;
}

bool transport_is_connected(void) { return has_channel; }

static void close_channel(void) {
  reopenable_file_close(&requests);
  reopenable_file_close(&replies);
  has_channel = false;
}

static void open_channel(const char *name) {
  mailbox_open(open_run_file(name, "mailbox", O_RDWR));
  reopenable_file_set_name(&requests, name);
  reopenable_file_set_name(&replies, name);
  /* Opened now, since the library may later use up every descriptor. */
  get_channel_descriptor(&requests);
  get_channel_descriptor(&replies);
  has_channel = true;
}

void init_host_process(void) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  close_channel();
  init_child_tracking();
  checker_start_host();
}

static void init_forked_host(const char *name) {
  init_host_process();
  open_channel(name);
  write_greeting((uint32_t)host_pid, false);
}

/* The fork is a sibling, so the library's wait() never sees it and the supervisor reaps it. The raw
   system call also skips the library's atfork handlers: forking must not change the original host. */
void handle_fork(Reader *reader) {
  const char *name = read_fork_request(reader).name;
  int *thread_id = NULL;
  long flags = CLONE_PARENT | SIGCHLD;
  if (prctl(PR_GET_TID_ADDRESS, &thread_id, 0L, 0L, 0L) == 0) flags |= CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID;
  checker_mark_defined(&thread_id, sizeof thread_id);
  checker_before_fork();
  if (memvet_coverage_hooks) memvet_coverage_hooks->before_fork();
  /* Architectures differ in which of the last two arguments is child_tid; the other is unused. */
  long child = syscall(SYS_clone, flags, NULL, NULL, thread_id, thread_id);
  if (memvet_coverage_hooks) memvet_coverage_hooks->after_fork(child);
  if (child < 0) host_fail("cannot fork");
  if (child == 0) init_forked_host(name);
  else write_fork_reply((uint32_t)child);
}

void handle_handles_signals(Reader *reader) {
  /* Only running code or memvet raises these signals, and a sanitizer installs its own handlers for them. */
  const uint64_t excluded_signals =
      1 << SIGSEGV | 1 << SIGBUS | 1 << SIGFPE | 1 << SIGILL | 1 << SIGABRT | 1 << SIGXCPU;
  (void)reader;
  bool has_handler = false;
  for (int signal_number = 1; signal_number < SIGRTMAX && !has_handler; signal_number++) {
    struct sigaction action;
    if (excluded_signals >> signal_number & 1 || signal_number == SIGKILL || signal_number == SIGSTOP ||
        sigaction(signal_number, NULL, &action))
      continue;
    has_handler = action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN;
  }
  write_handles_signals_reply(has_handler);
}

void handle_configure(Reader *reader) {
  static Buffer variables, table;
  ConfigureRequest request = read_configure_request(reader);
  Bytes block = request.environment;
  require_sound(block.size && !block.data[block.size - 1]);
  if (chdir(request.folder)) host_fail("cannot enter the working directory");
  buffer_release(&variables);
  buffer_release(&table);
  char *cursor = memmove(buffer_append(&variables, block.size), block.data, block.size), *end = cursor + block.size;
  for (; cursor < end; cursor += strlen(cursor) + 1) *(char **)(void *)buffer_append(&table, sizeof cursor) = cursor;
  *(char **)(void *)buffer_append(&table, sizeof cursor) = NULL;
  environ = (char **)(void *)table.data;
  init_exec_interposer();
  write_configure_reply();
}

static void after_fork_in_parent(void) {
  if (has_channel) pending_flags |= FLAG_FORKED;
}

static void after_fork_in_child(void) {
  /* The supervisor's own children are hosts. */
  if (!host_pid) return;
  close_channel();
  register_forked_child();
}

static void redirect_stdio(int stdio_descriptor, int descriptor) {
  if (descriptor < 0) exit_on_client_disconnect();
  dup2(descriptor, stdio_descriptor);
  close(descriptor);
}

void prepare_hosts(void) {
  /* Unbuffered, so that a crash loses no output, and uninitialised bytes are reported in the call that prints them. */
  setvbuf(stdout, NULL, _IONBF, 0);
  register_exit_hooks();
  pthread_atfork(NULL, after_fork_in_parent, after_fork_in_child);
  find_libc_pointers();
  channel_lock_init();
#ifdef MEMVET_REHEARSES
  warm_up_translations();
#endif
}

void connect_client(const char *name, bool is_stale) {
  redirect_stdio(STDIN_FILENO, open("/dev/null", O_RDONLY));
  redirect_stdio(STDOUT_FILENO, open_run_file(name, "stdout", O_WRONLY));
  redirect_stdio(STDERR_FILENO, open_run_file(name, "stderr", O_WRONLY));
  open_channel(name);
  write_greeting((uint32_t)host_pid, is_stale);
  finish_message(MESSAGE_REPLY);
}

void serve_client(void) {
  transport_call_back();
  errno = EBADMSG;
  host_fail("received OP_CALLBACK_RETURN with no callback in progress");
}
