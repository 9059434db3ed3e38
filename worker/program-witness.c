/* The checker probe, preloaded into each program that memvet runs. It writes into Valgrind's XML the events that
   Valgrind does not log. It links no libc, so that it works with whichever libc the program has. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

/* A program may have no libc at all. */
#pragma weak malloc
#pragma weak syscall
#pragma weak free
#pragma weak __errno_location

/* A program has one of these if any of its libraries was built with that sanitizer. */
__attribute__((weak)) void __asan_init(void), __hwasan_init(void), __tsan_init(void), __msan_init(void);
/* Defined in coverage.c, which is preloaded only when coverage is measured. */
__attribute__((weak)) void memvet_coverage_start(void);

/* pthread_atfork is not in glibc's shared object. */
__attribute__((weak)) int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                                            void *object);

enum { VBITS_UNADDRESSABLE = 3, MAX_EXTRA_DESCRIPTOR_COUNT = 4096, MAX_LOG_PATH_BYTES = 512 };

/* Memcheck puts a red zone after each block that it allocates. */
static int is_malloc_intercepted(void) {
  char *block = malloc(1);
  char bits;
  int is_intercepted = block && VALGRIND_GET_VBITS(block + 1, &bits, 1) == VBITS_UNADDRESSABLE;
  free(block);
  return is_intercepted;
}

/* Valgrind reserves twelve descriptors and leaks one at each fork, so a deeply nested process would have no log.
   This function runs on the real CPU, where the limit is the kernel's and not the one that Valgrind emulates. */
static long raise_descriptor_limit(long thread, long (*system_call)(long, ...)) {
  (void)thread;
  struct rlimit64 limit;
  if (system_call(SYS_prlimit64, 0, RLIMIT_NOFILE, NULL, &limit) != 0) return 0;
  /* Takes half of the headroom, so that the images after an exec have some too. */
  rlim64_t extra_count = (limit.rlim_max - limit.rlim_cur) / 2;
  limit.rlim_cur += extra_count < MAX_EXTRA_DESCRIPTOR_COUNT ? extra_count : MAX_EXTRA_DESCRIPTOR_COUNT;
  return system_call(SYS_prlimit64, 0, RLIMIT_NOFILE, &limit, NULL);
}

static const char *skip_digits(const char *text) {
  while (*text >= '0' && *text <= '9') text++;
  return text;
}

/* The launcher's names begin with "log.<pid>-" or "xml.<pid>-", and Valgrind's descriptors are not marked otherwise. */
static int is_log_descriptor(long descriptor, int *is_open) {
  char path[MAX_LOG_PATH_BYTES], link[] = "/proc/self/fd/0000000000";
  char *end = link + sizeof "/proc/self/fd/";
  for (long rest = descriptor / 10; rest; rest /= 10) end++;
  *end = '\0';
  for (long rest = descriptor; end[-1] != '/'; rest /= 10) *--end = (char)('0' + rest % 10);
  long length = syscall(SYS_readlinkat, AT_FDCWD, link, path, sizeof path - 1);
  *is_open = length > 0;
  if (length <= 0) return 0;
  path[length] = '\0';
  char *name = path + length;
  while (name > path && name[-1] != '/') name--;
  int has_log_prefix =
      (name[0] == 'l' && name[1] == 'o' && name[2] == 'g') || (name[0] == 'x' && name[1] == 'm' && name[2] == 'l');
  if (!has_log_prefix || name[3] != '.' || *skip_digits(name + 4) != '-') return 0;
  /* A test's own file may have such a name, but its directory has no `witness` symlink. */
  const char *sibling = "witness";
  if (name + sizeof "witness" > path + sizeof path) return 0;
  while ((*name++ = *sibling++)) {
  }
  return syscall(SYS_faccessat, AT_FDCWD, path, F_OK) == 0;
}

/* Runs on the real CPU, since Valgrind 3.24 crashes if the program closes the same descriptor again. */
static long close_natively(long thread, long (*system_call)(long, ...), long descriptor) {
  (void)thread;
  return system_call(SYS_close, descriptor);
}

/* Older Valgrinds leave the program a second descriptor for each log that they open, at the lowest free number. */
static void close_log_descriptors(void) {
  int saved_errno = errno, is_open = 1;
  for (long descriptor = 0; is_open; descriptor++)
    if (is_log_descriptor(descriptor, &is_open)) VALGRIND_NON_SIMD_CALL2(close_natively, syscall, descriptor);
  errno = saved_errno;
}

__attribute__((constructor)) static void initialise_probe(void) {
  if (!RUNNING_ON_VALGRIND || !malloc || !syscall) return;
  if (__asan_init || __hwasan_init || __tsan_init || __msan_init) VALGRIND_PRINTF("memvet sanitised\n");
  else if (is_malloc_intercepted()) VALGRIND_PRINTF("memvet watched\n");
  VALGRIND_NON_SIMD_CALL1(raise_descriptor_limit, syscall);
  close_log_descriptors();
  if (__register_atfork) __register_atfork(NULL, NULL, close_log_descriptors, NULL);
  if (memvet_coverage_start) memvet_coverage_start();
}

static int is_privileged(const char *path) {
  struct statx status = {0};
  if (syscall(SYS_statx, AT_FDCWD, path, 0, STATX_TYPE | STATX_MODE, &status) != 0) return 0;
  if (!S_ISREG(status.stx_mode)) return 0;
  return (status.stx_mode & (S_ISUID | S_ISGID)) || syscall(SYS_getxattr, path, "security.capability", NULL, 0) >= 0;
}

static int is_elf(const char *path) {
  char magic[4] = {0};
  long descriptor = syscall(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return 0;
  syscall(SYS_read, descriptor, magic, sizeof magic);
  syscall(SYS_close, descriptor);
  return magic[0] == 0x7f && magic[1] == 'E' && magic[2] == 'L' && magic[3] == 'F';
}

static int report_failed_exec(int result, const char *path) {
  int saved_errno = errno;
  if (saved_errno == EACCES && is_privileged(path)) VALGRIND_PRINTF("memvet privileged %s\n", path);
  if (saved_errno == ENOEXEC && is_elf(path)) VALGRIND_PRINTF("memvet foreign %s\n", path);
  VALGRIND_PRINTF("memvet stayed\n");
  errno = saved_errno;
  return result;
}

/* libc's exec family, posix_spawn and system all call execve. An exec truncates the log without a final message,
   and Valgrind silently rejects a setuid program, or one for another architecture. */
int I_WRAP_SONAME_FNNAME_ZU(libcZdsoZa, execve)(const char *path, char *const argv[], char *const envp[]) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  /* A child of vfork or posix_spawn has run no atfork handler. */
  close_log_descriptors();
  VALGRIND_PRINTF("memvet exec\n");
  int result;
  CALL_FN_W_WWW(result, original, path, argv, envp);
  return report_failed_exec(result, path);
}

int I_WRAP_SONAME_FNNAME_ZU(libcZdsoZa, fexecve)(int descriptor, char *const argv[], char *const envp[]) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  VALGRIND_PRINTF("memvet exec\n");
  int result;
  CALL_FN_W_WWW(result, original, descriptor, argv, envp);
  return report_failed_exec(result, "");
}
