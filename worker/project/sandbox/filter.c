/* The system calls that take a path, and the kernel's restrictions on the sandboxed command. */
#include "sandbox.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifdef __x86_64__
#define NATIVE_ARCHITECTURE AUDIT_ARCH_X86_64
#else
#define NATIVE_ARCHITECTURE AUDIT_ARCH_AARCH64
#endif

/* Older headers lack these numbers, which are the same on every architecture. */
enum {
  NR_IO_URING_SETUP = 425,
  NR_OPENAT2 = 437,
  NR_FACCESSAT2 = 439,
  NR_LANDLOCK_CREATE_RULESET = 444,
  NR_LANDLOCK_ADD_RULE = 445,
  NR_LANDLOCK_RESTRICT_SELF = 446,
  NR_FCHMODAT2 = 452,
};

/* Whether a final symbolic link is followed. The last three depend on the `flags` argument. */
enum link_rule { FOLLOW, NO_FOLLOW, BY_OPEN_FLAGS, UNLESS_AT_NOFOLLOW, IF_AT_FOLLOW };
enum { NONE = -1 };

/* `directory`, `path` and `flags` are argument indexes. With no `path`, the call acts on the descriptor `directory`. */
struct path_argument {
  enum operation operation;
  int directory, path;
  enum link_rule link_rule;
  int flags;
};

static const struct traced_call {
  unsigned number;
  struct path_argument arguments[2];
} TRACED_CALLS[] = {
    {SYS_openat, {{READ, 0, 1, BY_OPEN_FLAGS, 2}}},
    {SYS_newfstatat, {{PROBE, 0, 1, UNLESS_AT_NOFOLLOW, 3}}},
    {SYS_statx, {{PROBE, 0, 1, UNLESS_AT_NOFOLLOW, 2}}},
    {SYS_faccessat, {{PROBE, 0, 1, FOLLOW, NONE}}},
    {NR_FACCESSAT2, {{PROBE, 0, 1, UNLESS_AT_NOFOLLOW, 3}}},
    {SYS_readlinkat, {{PROBE, 0, 1, NO_FOLLOW, NONE}}},
    {SYS_chdir, {{PROBE, NONE, 0, FOLLOW, NONE}}},
    {SYS_statfs, {{PROBE, NONE, 0, FOLLOW, NONE}}},
    {SYS_getxattr, {{PROBE, NONE, 0, FOLLOW, NONE}}},
    {SYS_lgetxattr, {{PROBE, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_listxattr, {{PROBE, NONE, 0, FOLLOW, NONE}}},
    {SYS_llistxattr, {{PROBE, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_getdents64, {{READ, 0, NONE, FOLLOW, NONE}}},
    {SYS_execve, {{EXECUTE, NONE, 0, FOLLOW, NONE}}},
    {SYS_execveat, {{EXECUTE, 0, 1, UNLESS_AT_NOFOLLOW, 4}}},
    {SYS_truncate, {{MODIFY, NONE, 0, FOLLOW, NONE}}},
    {SYS_fchmod, {{MODIFY, 0, NONE, FOLLOW, NONE}}},
    {SYS_fchmodat, {{MODIFY, 0, 1, FOLLOW, NONE}}},
    {SYS_fchown, {{MODIFY, 0, NONE, FOLLOW, NONE}}},
    {SYS_fchownat, {{MODIFY, 0, 1, UNLESS_AT_NOFOLLOW, 4}}},
    {SYS_utimensat, {{MODIFY, 0, 1, UNLESS_AT_NOFOLLOW, 3}}},
    {SYS_setxattr, {{MODIFY, NONE, 0, FOLLOW, NONE}}},
    {SYS_lsetxattr, {{MODIFY, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_fsetxattr, {{MODIFY, 0, NONE, FOLLOW, NONE}}},
    {SYS_removexattr, {{MODIFY, NONE, 0, FOLLOW, NONE}}},
    {SYS_lremovexattr, {{MODIFY, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_fremovexattr, {{MODIFY, 0, NONE, FOLLOW, NONE}}},
    {SYS_mkdirat, {{CREATE, 0, 1, NO_FOLLOW, NONE}}},
    {SYS_mknodat, {{CREATE, 0, 1, NO_FOLLOW, NONE}}},
    {SYS_symlinkat, {{CREATE, 1, 2, NO_FOLLOW, NONE}}},
    // A hard link would let later writes reach its source.
    {SYS_linkat, {{MODIFY, 0, 1, IF_AT_FOLLOW, 4}, {CREATE, 2, 3, NO_FOLLOW, NONE}}},
    {SYS_unlinkat, {{REMOVE, 0, 1, NO_FOLLOW, NONE}}},
    {SYS_renameat, {{RENAME_FROM, 0, 1, NO_FOLLOW, NONE}, {RENAME_TO, 2, 3, NO_FOLLOW, NONE}}},
    {SYS_renameat2, {{RENAME_FROM, 0, 1, NO_FOLLOW, NONE}, {RENAME_TO, 2, 3, NO_FOLLOW, NONE}}},
#ifdef __x86_64__
    {SYS_open, {{READ, NONE, 0, BY_OPEN_FLAGS, 1}}},
    {SYS_creat, {{OPEN_OR_CREATE, NONE, 0, FOLLOW, NONE}}},
    {SYS_stat, {{PROBE, NONE, 0, FOLLOW, NONE}}},
    {SYS_lstat, {{PROBE, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_access, {{PROBE, NONE, 0, FOLLOW, NONE}}},
    {SYS_readlink, {{PROBE, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_getdents, {{READ, 0, NONE, FOLLOW, NONE}}},
    {SYS_chmod, {{MODIFY, NONE, 0, FOLLOW, NONE}}},
    {SYS_chown, {{MODIFY, NONE, 0, FOLLOW, NONE}}},
    {SYS_lchown, {{MODIFY, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_utime, {{MODIFY, NONE, 0, FOLLOW, NONE}}},
    {SYS_utimes, {{MODIFY, NONE, 0, FOLLOW, NONE}}},
    {SYS_futimesat, {{MODIFY, 0, 1, FOLLOW, NONE}}},
    {SYS_mkdir, {{CREATE, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_mknod, {{CREATE, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_symlink, {{CREATE, NONE, 1, NO_FOLLOW, NONE}}},
    {SYS_link, {{MODIFY, NONE, 0, NO_FOLLOW, NONE}, {CREATE, NONE, 1, NO_FOLLOW, NONE}}},
    {SYS_unlink, {{REMOVE, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_rmdir, {{REMOVE, NONE, 0, NO_FOLLOW, NONE}}},
    {SYS_rename, {{RENAME_FROM, NONE, 0, NO_FOLLOW, NONE}, {RENAME_TO, NONE, 1, NO_FOLLOW, NONE}}},
#endif
};
enum { TRACED_CALL_COUNT = sizeof TRACED_CALLS / sizeof *TRACED_CALLS };

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define RETURN_IF(comparison, value, action) \
  BPF_JUMP(BPF_JMP | (comparison) | BPF_K, value, 0, 1), BPF_STMT(BPF_RET | BPF_K, action)

/* Each traced call stops for the tracer, with its index in TRACED_CALLS as the event's message. */
static void install_seccomp_filter(void) {
  const struct sock_filter prologue[] = {
      LOAD(arch),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, NATIVE_ARCHITECTURE, 1, 0),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRACE | TRACED_CALL_COUNT),
      LOAD(nr),
      // Programs fall back from these to the calls that are traced.
      RETURN_IF(BPF_JGE, NR_FCHMODAT2, SECCOMP_RET_ERRNO | ENOSYS),
      RETURN_IF(BPF_JEQ, NR_OPENAT2, SECCOMP_RET_ERRNO | ENOSYS),
      RETURN_IF(BPF_JEQ, NR_IO_URING_SETUP, SECCOMP_RET_ERRNO | ENOSYS),
      // This is glibc's fstat().
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_newfstatat, 0, 4),
      LOAD(args[3]),
      RETURN_IF(BPF_JEQ, AT_EMPTY_PATH, SECCOMP_RET_ALLOW),
      LOAD(nr),
  };
  struct sock_filter instructions[sizeof prologue / sizeof *prologue + 2 * TRACED_CALL_COUNT + 1];
  struct sock_filter *next = mempcpy(instructions, prologue, sizeof prologue);
  for (unsigned index = 0; index < TRACED_CALL_COUNT; index++) {
    const struct sock_filter test[] = {RETURN_IF(BPF_JEQ, TRACED_CALLS[index].number, SECCOMP_RET_TRACE | index)};
    next = mempcpy(next, test, sizeof test);
  }
  *next = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
  struct sock_fprog program = {sizeof instructions / sizeof *instructions, instructions};
  if (syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_SPEC_ALLOW, &program) != 0)
    fail("a project is built in a sandbox that needs seccomp, which failed: %s", strerror(errno));
}

/*
 * A second barrier, for a path that another process changes between its redirection and its use. Before its ABI 2,
 * Landlock forbids every rename between directories, so the ruleset is invalid there and nothing is restricted.
 */
static void restrict_writes(const char *tree) {
  // LANDLOCK_ACCESS_FS_WRITE_FILE, and each right from LANDLOCK_ACCESS_FS_REMOVE_DIR to LANDLOCK_ACCESS_FS_REFER.
  const uint64_t write_rights = 0x3ff2;
  const int landlock_rule_path_beneath = 1;
  int ruleset = (int)syscall(NR_LANDLOCK_CREATE_RULESET, &write_rights, sizeof write_rights, 0);
  if (ruleset < 0) return;
  const char *directories[] = {tree, "/dev", "/proc"};
  for (size_t index = 0; index < sizeof directories / sizeof *directories; index++) {
    struct __attribute__((packed)) {
      uint64_t allowed_access;
      int32_t parent_fd;
    } rule = {write_rights, open(directories[index], O_PATH | O_CLOEXEC)};
    syscall(NR_LANDLOCK_ADD_RULE, ruleset, landlock_rule_path_beneath, &rule, 0);
  }
  syscall(NR_LANDLOCK_RESTRICT_SELF, ruleset, 0);
}
