/* The system calls that the filter passes to the server. The server rejects those for which it has no handler. */
#ifndef MEMVET_OVERLAY_SYSCALLS_H
#define MEMVET_OVERLAY_SYSCALLS_H

#include <linux/audit.h>
#include <sys/syscall.h>

#ifndef SYS_fchmodat2
#define SYS_fchmodat2 452
#endif
/* Later calls fail with ENOSYS, as on Linux 6.12, since any of them might change a file. */
enum { FIRST_UNKNOWN_SYSCALL = 463 };

/* clang-format off */
#ifdef __x86_64__
#define NATIVE_AUDIT_ARCH AUDIT_ARCH_X86_64
#define LEGACY_SYSCALLS(X) \
  X(open) X(creat) X(stat) X(lstat) X(access) X(readlink) X(mkdir) X(mknod) X(symlink) X(link) X(unlink) X(rmdir) \
  X(rename) X(chmod) X(chown) X(lchown) X(utime) X(utimes) X(futimesat) X(getdents)
#else
#define NATIVE_AUDIT_ARCH AUDIT_ARCH_AARCH64
#define LEGACY_SYSCALLS(X)
#endif

#define OVERLAY_SYSCALLS(X) \
  X(openat) X(openat2) X(statx) X(statfs) X(faccessat) X(faccessat2) X(readlinkat) X(getdents64) \
  X(chdir) X(fchdir) X(getcwd) X(execve) X(execveat) X(inotify_add_watch) X(bind) X(connect) \
  X(mkdirat) X(mknodat) X(symlinkat) X(linkat) X(unlinkat) X(renameat) X(renameat2) X(truncate) \
  X(fchmod) X(fchmodat) X(fchmodat2) X(fchown) X(fchownat) X(utimensat) \
  X(getxattr) X(lgetxattr) X(listxattr) X(llistxattr) \
  X(setxattr) X(lsetxattr) X(fsetxattr) X(removexattr) X(lremovexattr) X(fremovexattr) \
  X(io_uring_setup) X(io_uring_enter) X(open_by_handle_at) X(acct) X(swapon) X(chroot) X(pivot_root) X(setns) \
  X(mount) X(umount2) X(move_mount) X(fsopen) X(fspick) \
  LEGACY_SYSCALLS(X)
/* clang-format on */

#endif
