/* Keeps the exit handlers of a discarded copy from ending the connections and the children of its original.
   Node calls each function as it calls a trampoline. `result` receives 0 or an errno. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "host.h"

/* Replaces `descriptor` with a socket whose peer accepts writes and has sent end-of-file. */
static void detach_descriptor(uintptr_t descriptor, int *result) {
  int ends[2];
  bool has_failed = socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) ||
                    shutdown(ends[1], SHUT_WR) || dup2(ends[0], (int)descriptor) < 0 || close(ends[0]);
  *result = has_failed ? errno : 0;
}

/* From now on, kill() fails with ESRCH for `pid` and for its process group. */
static void protect_process(uintptr_t pid, int *result) {
  struct sock_filter program[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_kill, 0, 4),
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[0])),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (uint32_t)pid, 1, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, -(uint32_t)pid, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ESRCH),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  /* It is static so that its padding is initialised. */
  static struct sock_fprog filter;
  filter.len = sizeof program / sizeof *program;
  filter.filter = program;
  bool has_failed =
      prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter, 0L, 0L);
  *result = has_failed ? errno : 0;
}

/* In the order of TASKS in src/session/exit-guard.ts. */
EXPORTED uintptr_t memvet_address(int index) {
  return index == 0 ? (uintptr_t)detach_descriptor : (uintptr_t)protect_process;
}
