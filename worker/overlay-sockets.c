/* The system calls that name a Unix socket by its path. The server makes them on a duplicate of the caller's socket. */
#include <stddef.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>

#include "overlay-handlers.h"

typedef struct {
  int socket;
  char location[PATH_MAX];
} Connection;

static int duplicate_socket(const Request *request, int descriptor) {
  int process = (int)syscall(SYS_pidfd_open, read_status_field(request->thread_id, "Tgid:", 10), 0);
  if (process < 0) return -1;
  int duplicate = (int)syscall(SYS_pidfd_getfd, process, descriptor, 0);
  close(process);
  return duplicate;
}

/* A location may be too long for an address, so it is reached through a descriptor. */
static long connect_socket(const Request *request, void *argument) {
  (void)request;
  const Connection *connection = argument;
  int peer = open(connection->location, O_PATH);
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d", peer);
  long result = connect(connection->socket, (struct sockaddr *)&address, sizeof address) ? -errno : 0;
  close(peer);
  close(connection->socket);
  return result;
}

static long bind_socket(const Request *request, int socket, File *file) {
  File parent;
  long result = allocate_file(request, file, &parent);
  if (result) return result == -EEXIST ? -EADDRINUSE : result;
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  char *slash = strrchr(file->location, '/');
  strncpy(address.sun_path, slash + 1, sizeof address.sun_path - 1);
  *slash = 0;
  result = chdir(file->location) || bind(socket, (struct sockaddr *)&address, sizeof address) ? -errno : 0;
  *slash = '/';
  if (result) return result;
  chmod(file->location, apply_umask(request, 0777));
  return register_file(request, file, &parent);
}

long use_socket_address(const Request *request, SocketOperation operation, int descriptor, uint64_t address,
                        size_t size) {
  struct {
    struct sockaddr_un address;
    char terminator;
  } given = {0};
  bool is_bind = operation == SOCKET_BIND;
  if (!address || size > sizeof given.address || (!is_bind && !request->overlay->is_changed)) return RESULT_CONTINUE;
  long result = read_memory(request, address, &given.address, size);
  if (result) return result;
  const char *path = (const char *)&given + offsetof(struct sockaddr_un, sun_path);
  if (given.address.sun_family != AF_UNIX || !*path) return RESULT_CONTINUE;
  File file;
  if ((result = resolve_path(request, AT_FDCWD, path, is_bind ? AT_SYMLINK_NOFOLLOW : 0, &file))) return result;
  if (is_bind ? is_excluded(request, &file) : !file.is_redirected) return RESULT_CONTINUE;
  if (!is_bind && !file.exists) return -ENOENT;
  if (operation == SOCKET_SEND) return reject_request(request, "the socket %s was created in this run", path);
  int socket = duplicate_socket(request, descriptor);
  if (socket < 0) return errno == EBADF ? -EBADF : reject_request(request, "pidfd_getfd() failed for %s: %m", path);
  if (is_bind) {
    result = bind_socket(request, socket, &file);
    close(socket);
    return result;
  }
  Connection *connection = require_allocation(malloc(sizeof *connection));
  connection->socket = socket;
  strcpy(connection->location, file.location);
  return run_in_thread(request, connect_socket, connection);
}
