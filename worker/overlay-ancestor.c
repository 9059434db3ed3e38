#include "overlay-ancestor.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

/* The address goes through /proc, since `directory` may be too long for one. */
static int open_memory_socket(const char *directory, __typeof__(bind) *attach) {
  int parent = open(directory, O_PATH | O_CLOEXEC), result = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/memory", parent);
  if (result >= 0 && attach(result, (struct sockaddr *)&address, sizeof address)) {
    close(result);
    result = -1;
  }
  if (parent >= 0) close(parent);
  return result;
}

/* Sends `*pid` and `descriptor`, or with -1 receives them. Returns the descriptor, or -1. */
static int transfer_descriptor(int channel, pid_t *pid, int descriptor) {
  struct iovec content = {pid, sizeof *pid};
  struct {
    _Alignas(struct cmsghdr) size_t length;
    int level, type, descriptor, padding;
  } rights = {CMSG_LEN(sizeof descriptor), SOL_SOCKET, SCM_RIGHTS, descriptor, 0};
  struct msghdr message = {.msg_iov = &content, .msg_iovlen = 1, .msg_control = &rights};
  message.msg_controllen = sizeof rights;
  ssize_t size = descriptor < 0 ? recvmsg(channel, &message, 0) : sendmsg(channel, &message, MSG_NOSIGNAL);
  return size > 0 ? rights.descriptor : -1;
}

int listen_for_memory_requests(const char *directory) { return open_memory_socket(directory, bind); }

void serve_memory_request(int listener) {
  pid_t pid;
  int reply_channel = transfer_descriptor(listener, &pid, -1);
  if (reply_channel < 0) return;
  char path[64];
  snprintf(path, sizeof path, "/proc/%d/mem", pid);
  int memory = open(path, O_RDWR);
  if (memory >= 0) {
    transfer_descriptor(reply_channel, &pid, memory);
    close(memory);
  }
  close(reply_channel);
}

int request_process_memory(const char *directory, pid_t pid) {
  int ends[2], memory = -1, ancestor = open_memory_socket(directory, connect);
  if (ancestor < 0) return -1;
  if (!socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends)) {
    transfer_descriptor(ancestor, &pid, ends[1]);
    close(ends[1]);
    memory = transfer_descriptor(ends[0], &pid, -1);
    close(ends[0]);
  }
  close(ancestor);
  return memory;
}
