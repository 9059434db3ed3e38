/* Reads from, and replies to, the process whose system call is being served. */
#include <pthread.h>
#include <sys/ioctl.h>

#include "overlay-ancestor.h"
#include "overlay-server.h"

static long transfer_memory(const Request *request, uint64_t address, void *bytes, size_t size, bool is_write) {
  Client *client = request->client;
  bool is_client = request->thread_id == client->pid;
  int memory = is_client ? client->memory : -1;
  if (memory < 0) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/mem", request->thread_id);
    memory = open(path, O_RDWR | O_CLOEXEC);
  }
  if (memory < 0) memory = request_process_memory(client->join.excluded_directories, request->thread_id);
  if (memory < 0) return reject_request(request, "the memory of process %d cannot be read", request->thread_id);
  long count = is_write ? pwrite(memory, bytes, size, (off_t)address) : pread(memory, bytes, size, (off_t)address);
  if (is_client) client->memory = memory;
  else close(memory);
  return count < 0 ? -EFAULT : count;
}

static long require_size(long count, size_t size) { return count < 0 ? count : (size_t)count == size ? 0 : -EFAULT; }

long read_memory(const Request *request, uint64_t address, void *bytes, size_t size) {
  return require_size(transfer_memory(request, address, bytes, size, false), size);
}

long write_memory(const Request *request, uint64_t address, const void *bytes, size_t size) {
  return require_size(transfer_memory(request, address, (void *)bytes, size, true), size);
}

long read_string(const Request *request, uint64_t address, char text[PATH_MAX]) {
  long count = transfer_memory(request, address, text, PATH_MAX, false);
  if (count < 0) return count;
  if (memchr(text, 0, (size_t)count)) return 0;
  return count == PATH_MAX ? -ENAMETOOLONG : -EFAULT;
}

long read_status_field(pid_t pid, const char *name, int base) {
  char line[256];
  snprintf(line, sizeof line, "/proc/%d/status", pid);
  FILE *status = fopen(line, "re");
  long value = -1;
  while (status && value < 0 && fgets(line, sizeof line, status))
    if (!strncmp(line, name, strlen(name))) value = strtol(line + strlen(name), NULL, base);
  if (status) fclose(status);
  return value;
}

mode_t apply_umask(const Request *request, mode_t mode) {
  return mode & 07777 & ~(mode_t)read_status_field(request->thread_id, "Umask:", 8);
}

void send_result(const Request *request, long result) {
  struct seccomp_notif_resp response = {.id = request->notification_id};
  if (result == RESULT_SENT) return;
  if (result == RESULT_CONTINUE) response.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
  else if (result < 0) response.error = (int)result;
  else response.val = result;
  /* It fails only if the process has been killed. */
  ioctl(request->client->listener, SECCOMP_IOCTL_NOTIF_SEND, &response);
}

static long add_descriptor(const Request *request, int number, int descriptor, int flags) {
  struct seccomp_notif_addfd addition = {
      .id = request->notification_id,
      .flags = number < 0 ? 0 : SECCOMP_ADDFD_FLAG_SETFD,
      .srcfd = (unsigned)descriptor,
      .newfd = number < 0 ? 0 : (unsigned)number,
      .newfd_flags = flags & O_CLOEXEC,
  };
  long result = ioctl(request->client->listener, SECCOMP_IOCTL_NOTIF_ADDFD, &addition);
  if (result < 0 && errno == EINVAL) return reject_request(request, "Linux 5.9 or later is required");
  return result < 0 ? -errno : result;
}

long send_descriptor(const Request *request, int descriptor, int flags) {
  if (descriptor < 0) return -errno;
  long number = add_descriptor(request, -1, descriptor, flags);
  /* Before the process continues, or this reference would keep a lock or a FIFO open after its close(). */
  close(descriptor);
  return number;
}

long replace_descriptor(const Request *request, int number, int descriptor, int flags) {
  long result = add_descriptor(request, number, descriptor, flags);
  return result < 0 ? result : 0;
}

typedef struct {
  Request request;
  Client client;
  long (*action)(const Request *, void *);
  void *argument;
} BlockingCall;

static void *run_blocking_call(void *untyped) {
  BlockingCall *call = untyped;
  send_result(&call->request, call->action(&call->request, call->argument));
  close(call->client.listener);
  free(call->argument);
  free(call);
  return NULL;
}

long run_in_thread(const Request *request, long (*action)(const Request *, void *), void *argument) {
  BlockingCall *call = require_allocation(malloc(sizeof *call));
  *call = (BlockingCall){*request, *request->client, action, argument};
  /* The client and its overlay may be removed meanwhile. */
  call->request.client = &call->client;
  call->request.overlay = NULL;
  call->client.listener = dup(request->client->listener);
  pthread_t thread;
  if (pthread_create(&thread, NULL, run_blocking_call, call)) require_allocation(NULL);
  pthread_detach(thread);
  return RESULT_SENT;
}
