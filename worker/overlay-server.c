/* The overlay's server: `memvet-overlay <directory>`.

   It keeps its socket and the copies in that directory, writes one byte to stdout once it is ready, and reads
   `Command`s from stdin. At the end of stdin it removes the directory. The reason for the first call that an overlay
   rejects is in `<directory>/overlay-<id>.unsupported`. */
#include "overlay-server.h"

#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>

enum { POLL_STDIN, POLL_SOCKET, POLL_FIRST_CLIENT, MAX_POLLED_COUNT = 4096 };
/* SECCOMP_IOCTL_NOTIF_SET_FLAGS and SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP, from Linux 6.6. */
enum { SET_LISTENER_FLAGS = SECCOMP_IOW(4, uint64_t), SYNC_WAKE_UP = 1 };

/* Removes an overlay. If it `applies` the changes first, it then writes a byte to stdout, which is an errno or 0. */
typedef struct {
  uint64_t overlay_id, applies;
} Command;

const char *server_directory;
static struct pollfd polled[MAX_POLLED_COUNT];
static Client *clients[MAX_POLLED_COUNT];
static nfds_t polled_count = POLL_FIRST_CLIENT;

void *require_allocation(void *block) {
  if (!block) abort();
  return block;
}

long reject_request(const Request *request, const char *format, ...) {
  int error = errno;
  char path[PATH_MAX];
  /* A process that has been killed causes errors of its own. */
  if (ioctl(request->client->listener, SECCOMP_IOCTL_NOTIF_ID_VALID, &request->notification_id)) return -ESRCH;
  snprintf(path, sizeof path, "%s/overlay-%" PRIu64 ".unsupported", server_directory, request->client->join.overlay_id);
  FILE *reason = fopen(path, "wxe");
  /* Even with no space for the reason, the client must not take the overlay for complete. */
  if (!reason && errno != EEXIST) abort();
  if (!reason) return -ENOTSUP;
  if (request->syscall_name) fprintf(reason, "%s() was blocked: ", request->syscall_name);
  va_list arguments;
  va_start(arguments, format);
  errno = error;
  vfprintf(reason, format, arguments);
  va_end(arguments);
  fclose(reason);
  return -ENOTSUP;
}

static void accept_client(void) {
  Client *client = require_allocation(calloc(1, sizeof *client));
  *client = (Client){.listener = -1, .memory = -1};
  struct iovec content = {&client->join, sizeof client->join};
  _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int)) + CMSG_SPACE(sizeof(struct ucred))];
  struct msghdr message = {
      .msg_iov = &content, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
  if (recvmsg(polled[POLL_SOCKET].fd, &message, 0) < 0) message.msg_controllen = 0;
  for (struct cmsghdr *header = CMSG_FIRSTHDR(&message); header; header = CMSG_NXTHDR(&message, header)) {
    if (header->cmsg_type == SCM_RIGHTS) memcpy(&client->listener, CMSG_DATA(header), sizeof client->listener);
    if (header->cmsg_type == SCM_CREDENTIALS) memcpy(&client->pid, CMSG_DATA(header), sizeof client->pid);
  }
  if (client->listener < 0 || polled_count == MAX_POLLED_COUNT) {
    close(client->listener);
    free(client);
    return;
  }
  ioctl(client->listener, SET_LISTENER_FLAGS, (uint64_t)SYNC_WAKE_UP);
  polled[polled_count] = (struct pollfd){.fd = client->listener, .events = POLLIN};
  clients[polled_count++] = client;
}

static void remove_client(nfds_t index) {
  close(clients[index]->listener);
  close(clients[index]->memory);
  free(clients[index]);
  polled[index] = polled[--polled_count];
  clients[index] = clients[polled_count];
}

static void serve_call(Client *client) {
  struct seccomp_notif notification = {0};
  if (ioctl(client->listener, SECCOMP_IOCTL_NOTIF_RECV, &notification)) return;
  Request request = {client, get_overlay(client->join.overlay_id), notification.id, (pid_t)notification.pid, NULL};
  send_result(&request, dispatch_syscall(&request, &notification.data));
  /* It has no state, so its owner need not remove it. */
  if (!request.overlay->is_changed) remove_overlay(request.overlay->id);
}

/* Returns false once the parent has gone. */
static bool run_command(void) {
  Command command;
  if (read(STDIN_FILENO, &command, sizeof command) != sizeof command) return false;
  uint8_t error = command.applies ? (uint8_t)apply_overlay(get_overlay(command.overlay_id)) : 0;
  bool is_answered = !command.applies || write(STDOUT_FILENO, &error, 1) == 1;
  remove_overlay(command.overlay_id);
  return is_answered;
}

static int bind_server_socket(void) {
  int server = socket(AF_UNIX, SOCK_DGRAM, 0);
  struct sockaddr_un address = {AF_UNIX, OVERLAY_SOCKET_NAME};
  bool is_bound = server >= 0 && !setsockopt(server, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)) &&
                  !chdir(server_directory) && !bind(server, (struct sockaddr *)&address, sizeof address);
  return is_bound ? server : -1;
}

int main(int argc, char **argv) {
  if (argc != 2) {
    fputs("memvet starts this program itself.\n", stderr);
    return 2;
  }
  server_directory = argv[1];
  umask(0);
  struct rlimit limit;
  if (!getrlimit(RLIMIT_NOFILE, &limit)) setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max});
  signal(SIGPIPE, SIG_IGN);
  signal(SIGXFSZ, SIG_IGN);
  /* Sent when another process opens a file that this one has leased. */
  signal(SIGIO, SIG_IGN);
  polled[POLL_STDIN] = (struct pollfd){.fd = STDIN_FILENO, .events = POLLIN};
  polled[POLL_SOCKET] = (struct pollfd){.fd = bind_server_socket(), .events = POLLIN};
  bool is_running = polled[POLL_SOCKET].fd >= 0 && write(STDOUT_FILENO, "", 1) == 1;
  while (is_running) {
    if (poll(polled, polled_count, -1) < 0) continue;
    for (nfds_t i = polled_count; i-- > POLL_FIRST_CLIENT;) {
      if (polled[i].revents & POLLIN) serve_call(clients[i]);
      else if (polled[i].revents) remove_client(i);
    }
    if (polled[POLL_SOCKET].revents) accept_client();
    if (polled[POLL_STDIN].revents) is_running = run_command();
  }
  remove_recursively(server_directory);
  return 0;
}
