/* Decodes a system call's arguments for its handler. */
#include <linux/openat2.h>

#include "overlay-handlers.h"
#include "overlay-syscalls.h"

#define NAME_SYSCALL(name) [SYS_##name] = #name,
static const char *const syscall_names[FIRST_UNKNOWN_SYSCALL] = {OVERLAY_SYSCALLS(NAME_SYSCALL) NAME_SYSCALL(
    fstat) NAME_SYSCALL(newfstatat) NAME_SYSCALL(sendto) NAME_SYSCALL(ioctl)};

/* A path argument, by the indexes of its parts. */
#define PATH(index) ((PathArgument){AT_FDCWD, arguments[index], 0})
#define LINK(index) ((PathArgument){AT_FDCWD, arguments[index], AT_SYMLINK_NOFOLLOW})
#define PATH_AT(index, flags) ((PathArgument){(int)arguments[index], arguments[(index) + 1], (int)(flags)})
#define DESCRIPTOR(index) ((PathArgument){(int)arguments[index], 0, AT_EMPTY_PATH})

static long open_with_restrictions(const Request *request, const uint64_t *arguments) {
  struct open_how how;
  long result = read_memory(request, arguments[2], &how, sizeof how);
  if (result) return result;
  bool is_read = !(how.flags & (O_ACCMODE | O_CREAT | O_TRUNC));
  if (how.resolve && (!is_read || request->overlay->is_changed))
    return reject_request(request, "RESOLVE_ flags are not supported");
  return open_file(request, PATH_AT(0, 0), (int)how.flags, (mode_t)how.mode);
}

static long control_overlay(const Request *request, const uint64_t *arguments) {
  switch ((unsigned)arguments[1]) {
    case OVERLAY_SELECT:
      request->client->join.overlay_id = arguments[2];
      return 0;
    case OVERLAY_SYNCHRONIZE:
      return 0;
    case OVERLAY_OPEN_NEXT_MAPPING:
      return open_next_mapping(request, arguments[2]);
    default:
      return reject_request(request, "the request 0x%x would change a file's flags", (unsigned)arguments[1]);
  }
}

static void forget_memory(const Request *request) {
  Client *client = request->client;
  if (client->memory >= 0 && read_status_field(request->thread_id, "Tgid:", 10) == client->pid) {
    close(client->memory);
    client->memory = -1;
  }
}

static long execute_program(const Request *request, PathArgument path) {
  long result = require_unchanged(request, path);
  if (result == RESULT_CONTINUE) forget_memory(request);
  return result;
}

/* libuv creates a ring for each loop, and works without one. */
static long set_up_ring(const Request *request) {
  bool is_libuv = has_mapped_file(request, "/libuv.so") || has_mapped_file(request, "/bin/node\n");
  return is_libuv ? -ENOSYS : reject_request(request, "io_uring bypasses the overlay");
}

static long call_handler(const Request *request, int number, const uint64_t *arguments) {
  const uint64_t second = arguments[1], third = arguments[2], fourth = arguments[3], fifth = arguments[4];
  /* clang-format off */
  switch (number) {
  case SYS_openat: return open_file(request, PATH_AT(0, 0), (int)third, (mode_t)fourth);
  case SYS_openat2: return open_with_restrictions(request, arguments);
  case SYS_fstat: return read_status(request, DESCRIPTOR(0), second, false);
  case SYS_newfstatat: return read_status(request, PATH_AT(0, fourth), third, false);
  case SYS_statx: return read_status(request, PATH_AT(0, third), fifth, true);
  case SYS_statfs: return read_file_system_status(request, PATH(0), second);
  case SYS_faccessat: return check_access(request, PATH_AT(0, 0), (int)third);
  case SYS_faccessat2: return check_access(request, PATH_AT(0, fourth), (int)third);
  case SYS_readlinkat: return read_link(request, PATH_AT(0, AT_SYMLINK_NOFOLLOW), third, fourth);
  case SYS_getdents64: return request->overlay->is_changed ? prepare_listing(request, (int)arguments[0]) : RESULT_CONTINUE;
  case SYS_chdir: return change_directory(request, PATH(0));
  case SYS_fchdir: return change_directory(request, DESCRIPTOR(0));
  case SYS_getcwd: return read_working_directory(request, arguments[0], second);
  case SYS_execve: return execute_program(request, PATH(0));
  case SYS_execveat: return execute_program(request, PATH_AT(0, fifth));
  case SYS_inotify_add_watch: return require_unchanged(request, PATH(1));
  case SYS_io_uring_setup: return set_up_ring(request);
  case SYS_ioctl: return control_overlay(request, arguments);
  case SYS_bind: return use_socket_address(request, SOCKET_BIND, (int)arguments[0], second, (socklen_t)third);
  case SYS_connect: return use_socket_address(request, SOCKET_CONNECT, (int)arguments[0], second, (socklen_t)third);
  case SYS_sendto: return use_socket_address(request, SOCKET_SEND, (int)arguments[0], fifth, (socklen_t)arguments[5]);
  case SYS_mkdirat: return create_node(request, PATH_AT(0, 0), S_IFDIR | (third & 07777), NULL);
  case SYS_mknodat: return create_node(request, PATH_AT(0, 0), (mode_t)third, NULL);
  case SYS_symlinkat: return create_symlink(request, arguments[0], PATH_AT(1, 0));
  case SYS_linkat: return create_link(request, PATH_AT(0, 0), PATH_AT(2, 0), (int)fifth);
  case SYS_unlinkat: return remove_name(request, PATH_AT(0, 0), (int)third);
  case SYS_renameat: return rename_file(request, PATH_AT(0, 0), PATH_AT(2, 0), 0);
  case SYS_renameat2: return rename_file(request, PATH_AT(0, 0), PATH_AT(2, 0), (unsigned)fifth);
  case SYS_truncate: return truncate_file(request, PATH(0), (off_t)second);
  case SYS_fchmod: return change_mode(request, DESCRIPTOR(0), (mode_t)second);
  case SYS_fchmodat: return change_mode(request, PATH_AT(0, 0), (mode_t)third);
  case SYS_fchmodat2: return change_mode(request, PATH_AT(0, fourth), (mode_t)third);
  case SYS_fchown: return change_owner(request, DESCRIPTOR(0), (uid_t)second, (gid_t)third);
  case SYS_fchownat: return change_owner(request, PATH_AT(0, fifth), (uid_t)third, (gid_t)fourth);
  case SYS_utimensat: return change_times(request, second ? PATH_AT(0, fourth) : DESCRIPTOR(0), third, 2, 1);
  case SYS_getxattr: return read_attribute(request, PATH(0), second, third, fourth);
  case SYS_lgetxattr: return read_attribute(request, LINK(0), second, third, fourth);
  case SYS_listxattr: return read_attribute(request, PATH(0), 0, second, third);
  case SYS_llistxattr: return read_attribute(request, LINK(0), 0, second, third);
  case SYS_setxattr: return change_attribute(request, PATH(0), arguments + 1, false);
  case SYS_lsetxattr: return change_attribute(request, LINK(0), arguments + 1, false);
  case SYS_fsetxattr: return change_attribute(request, DESCRIPTOR(0), arguments + 1, false);
  case SYS_removexattr: return change_attribute(request, PATH(0), arguments + 1, true);
  case SYS_lremovexattr: return change_attribute(request, LINK(0), arguments + 1, true);
  case SYS_fremovexattr: return change_attribute(request, DESCRIPTOR(0), arguments + 1, true);
#ifdef __x86_64__
  case SYS_open: return open_file(request, PATH(0), (int)second, (mode_t)third);
  case SYS_creat: return open_file(request, PATH(0), O_WRONLY | O_CREAT | O_TRUNC, (mode_t)second);
  case SYS_stat: return read_status(request, PATH(0), second, false);
  case SYS_lstat: return read_status(request, LINK(0), second, false);
  case SYS_access: return check_access(request, PATH(0), (int)second);
  case SYS_readlink: return read_link(request, LINK(0), second, third);
  case SYS_getdents: return call_handler(request, SYS_getdents64, arguments);
  case SYS_mkdir: return create_node(request, PATH(0), S_IFDIR | (second & 07777), NULL);
  case SYS_mknod: return create_node(request, PATH(0), (mode_t)second, NULL);
  case SYS_symlink: return create_symlink(request, arguments[0], PATH(1));
  case SYS_link: return create_link(request, PATH(0), PATH(1), 0);
  case SYS_unlink: return remove_name(request, PATH(0), 0);
  case SYS_rmdir: return remove_name(request, PATH(0), AT_REMOVEDIR);
  case SYS_rename: return rename_file(request, PATH(0), PATH(1), 0);
  case SYS_chmod: return change_mode(request, PATH(0), (mode_t)second);
  case SYS_chown: return change_owner(request, PATH(0), (uid_t)second, (gid_t)third);
  case SYS_lchown: return change_owner(request, LINK(0), (uid_t)second, (gid_t)third);
  case SYS_utime: return change_times(request, PATH(0), second, 1, 0);
  case SYS_utimes: return change_times(request, PATH(0), second, 2, 1000);
  case SYS_futimesat: return change_times(request, second ? PATH_AT(0, 0) : DESCRIPTOR(0), third, 2, 1000);
#endif
  default: return reject_request(request, "its effect on files cannot be redirected");
  }
  /* clang-format on */
}

long dispatch_syscall(Request *request, const struct seccomp_data *call) {
  if (call->arch != NATIVE_AUDIT_ARCH) return reject_request(request, "a program of another architecture was started");
  Client *client = request->client;
  bool is_first_call = client->join.redirects_inherited_files;
  client->join.redirects_inherited_files = false;
  bool is_behind = request->thread_id == client->pid && client->seen_copy_count != request->overlay->copy_count;
  long result = is_first_call || is_behind ? redirect_descriptors(request, is_first_call) : 0;
  if (result) return result;
  uint64_t arguments[6];
  memcpy(arguments, call->args, sizeof arguments);
  if (!is_first_call) request->syscall_name = syscall_names[call->nr];
  return call_handler(request, call->nr, arguments);
}
