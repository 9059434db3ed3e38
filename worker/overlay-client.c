/* The side of overlay.h that runs in the contained process. */
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "overlay-syscalls.h"
#include "overlay.h"

/* The stack protector reads thread-local storage. */
#if __has_attribute(no_stack_protector)
#define FREESTANDING __attribute__((no_stack_protector))
#else
#define FREESTANDING __attribute__((optimize("no-stack-protector")))
#endif
#define CLIENT_API __attribute__((visibility("default"))) FREESTANDING

/* SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV, from Linux 5.19: no signal restarts a call that the server has begun. */
enum { WAIT_KILLABLE_RECV = 1 << 5 };

static FREESTANDING long invoke_syscall(long number, long a, long b, long c, long d, long e, long f) {
#ifdef __x86_64__
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
  __asm__ volatile("syscall"
                   : "+a"(number)
                   : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                   : "rcx", "r11", "memory");
  return number;
#else
  register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b, x2 __asm__("x2") = c;
  register long x3 __asm__("x3") = d, x4 __asm__("x4") = e, x5 __asm__("x5") = f;
  __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5) : "memory");
  return x0;
#endif
}

#define SYSCALL3(name, a, b, c) invoke_syscall(SYS_##name, (long)(a), (long)(b), (long)(c), 0, 0, 0)

#define LOAD_FIELD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define RETURN_ACTION(action) BPF_STMT(BPF_RET | BPF_K, action)
#define RETURN_IF(test, value, action) BPF_JUMP(BPF_JMP | test | BPF_K, value, 0, 1), RETURN_ACTION(action)
#define NOTIFY_IF_EQUAL(value) RETURN_IF(BPF_JEQ, value, SECCOMP_RET_USER_NOTIF)
#define SKIP_UNLESS_EQUAL(value, count) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, count)
#define NOTIFY_SYSCALL(name) NOTIFY_IF_EQUAL(SYS_##name),

/* Returns the descriptor on which the server receives the calls. */
static FREESTANDING long install_filter(unsigned first_private_descriptor) {
  /* These change a file through a descriptor that is open only for reading. */
  const unsigned set_flags = _IOW('f', 2, long), set_attributes = _IOW('X', 32, char[28]);
  const unsigned enable_verity = _IOW('f', 133, char[128]);
  struct sock_filter program[] = {
      /* This keeps the kernel from evaluating the filter for every call number now, which costs more than it saves. */
      LOAD_FIELD(args[0]), LOAD_FIELD(arch), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, NATIVE_AUDIT_ARCH, 1, 0),
      RETURN_ACTION(SECCOMP_RET_USER_NOTIF), LOAD_FIELD(nr),
      RETURN_IF(BPF_JGE, FIRST_UNKNOWN_SYSCALL, SECCOMP_RET_ERRNO | ENOSYS),
      /* clang-format off */
      OVERLAY_SYSCALLS(NOTIFY_SYSCALL)

      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_fstat, 1, 0),
      SKIP_UNLESS_EQUAL(SYS_newfstatat, 6),
      LOAD_FIELD(args[0]),
      NOTIFY_IF_EQUAL((unsigned)AT_FDCWD),
      RETURN_IF(BPF_JGE, first_private_descriptor, SECCOMP_RET_ALLOW),
      RETURN_ACTION(SECCOMP_RET_USER_NOTIF),

      SKIP_UNLESS_EQUAL(SYS_sendto, 4),
      LOAD_FIELD(args[5]),
      RETURN_IF(BPF_JEQ, 0, SECCOMP_RET_ALLOW),
      RETURN_ACTION(SECCOMP_RET_USER_NOTIF),

      SKIP_UNLESS_EQUAL(SYS_ioctl, 13),
      LOAD_FIELD(args[1]),
      NOTIFY_IF_EQUAL(OVERLAY_SELECT),
      NOTIFY_IF_EQUAL(OVERLAY_SYNCHRONIZE),
      NOTIFY_IF_EQUAL(OVERLAY_OPEN_NEXT_MAPPING),
      NOTIFY_IF_EQUAL(set_flags),
      NOTIFY_IF_EQUAL(set_attributes),
      NOTIFY_IF_EQUAL(enable_verity),
      RETURN_ACTION(SECCOMP_RET_ALLOW),
      /* clang-format on */
  };
  struct sock_fprog filter = {sizeof program / sizeof *program, program};
  long flags = SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_SPEC_ALLOW;
  SYSCALL3(prctl, PR_SET_NO_NEW_PRIVS, 1, 0);
  long listener = SYSCALL3(seccomp, SECCOMP_SET_MODE_FILTER, flags | WAIT_KILLABLE_RECV, &filter);
  return listener == -EINVAL ? SYSCALL3(seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter) : listener;
}

/* The path goes through /proc, since `server_directory` may be too long for an address. */
static FREESTANDING long connect_to_server(const char *server_directory) {
  long directory = SYSCALL3(openat, AT_FDCWD, server_directory, O_PATH | O_CLOEXEC);
  if (directory < 0) return directory;
  struct sockaddr_un address = {AF_UNIX, "/proc/self/fd/"};
  char *end = address.sun_path + sizeof "/proc/self/fd/" - 1;
  for (long unit = 1000000000; unit; unit /= 10)
    if (directory >= unit || unit == 1) *end++ = (char)('0' + directory / unit % 10);
  for (const char *name = "/" OVERLAY_SOCKET_NAME; *name;) *end++ = *name++;
  long server = SYSCALL3(socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  long result = server < 0 ? server : SYSCALL3(connect, server, &address, sizeof address);
  SYSCALL3(close, directory, 0, 0);
  if (result < 0 && server >= 0) SYSCALL3(close, server, 0, 0);
  return result < 0 ? result : server;
}

static FREESTANDING long send_join(long server, const OverlayJoin *join, int listener) {
  const char *end = join->excluded_directories;
  while (*end)
    while (*end++) continue;
  struct iovec content = {(void *)join, (size_t)(end + 1 - (const char *)join)};
  struct {
    _Alignas(struct cmsghdr) size_t length;
    int level, type, descriptor;
  } rights = {CMSG_LEN(sizeof listener), SOL_SOCKET, SCM_RIGHTS, listener};
  struct msghdr message = {
      .msg_iov = &content, .msg_iovlen = 1, .msg_control = &rights, .msg_controllen = sizeof rights};
  return SYSCALL3(sendmsg, server, &message, MSG_NOSIGNAL);
}

static FREESTANDING long replace_shared_mappings(void) {
  for (OverlayMapping mapping = {0};;) {
    long file = SYSCALL3(ioctl, -1, OVERLAY_OPEN_NEXT_MAPPING, &mapping);
    if (file < 0) return file == -ENODATA ? mapping.has_redirected : file;
    long address = invoke_syscall(SYS_mmap, (long)mapping.start, (long)(mapping.end - mapping.start),
                                  mapping.protection, MAP_SHARED | MAP_FIXED, file, (long)mapping.offset);
    SYSCALL3(close, file, 0, 0);
    if (address < 0) return address;
  }
}

CLIENT_API long memvet_enter_overlay(const OverlayOptions *options) {
  long server = connect_to_server(options->server_directory);
  if (server < 0) return server;
  /* Under Yama, only an ancestor could otherwise read the paths from this process's memory. */
  SYSCALL3(prctl, PR_SET_PTRACER, options->server_pid, 0);
  long listener = install_filter(options->first_private_descriptor);
  long result = listener < 0 ? listener : send_join(server, &options->join, (int)listener);
  SYSCALL3(close, server, 0, 0);
  if (listener >= 0) SYSCALL3(close, listener, 0, 0);
  if (result < 0) return result;
  /* The server replaces the inherited descriptors before it answers the first call. */
  return options->join.redirects_inherited_files ? replace_shared_mappings() : 0;
}

CLIENT_API long memvet_select_overlay(uint64_t overlay_id) { return SYSCALL3(ioctl, -1, OVERLAY_SELECT, overlay_id); }

CLIENT_API long memvet_synchronize_overlay(void) { return SYSCALL3(ioctl, -1, OVERLAY_SYNCHRONIZE, 0); }
