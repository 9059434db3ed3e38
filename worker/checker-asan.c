#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <sanitizer/asan_interface.h>
#include <sanitizer/lsan_interface.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "checker.h"
#include "children.h"
#include "lasting-file.h"
#include "objects.h"
#include "protocol.h"
#include "sites.h"
#include "turn.h"

/* AddressSanitizer does not deduplicate errors, so a long overrun would produce unbounded output. */
enum { MAX_ERRORS_PER_CALL = 1000, MAX_PROFILED_SITES = 1000000, THREAD_HEADER_SIZE = 2304 };

/* gcc ships no header for these sanitizer functions. */
int __sanitizer_get_ownership(const volatile void *address);
size_t __sanitizer_get_allocated_size(const volatile void *address);
void __asan_report_load_n_noabort(void *address, size_t size);
void __asan_report_store_n_noabort(void *address, size_t size);
int __interceptor_dlclose(void *handle);

extern void *__libc_stack_end;
static _Atomic unsigned error_count;
static unsigned errors_before_call;

/* Directs sanitizer output to `log.<host pid>.<pid>`, reopening the file if the library has closed it. */
static void redirect_sanitizer_log(void) {
  static char suffix[16];
  static ReopenableFile log = {.suffix = suffix, .flags = O_WRONLY | O_CREAT | O_APPEND};
  static pid_t owner_pid;
  if (owner_pid != getpid()) {
    owner_pid = getpid();
    char name[MAX_FILE_NAME_BYTES];
    snprintf(name, sizeof name, "log.%d", host_pid);
    snprintf(suffix, sizeof suffix, "%d", owner_pid);
    reopenable_file_set_name(&log, name);
  }
  int descriptor = reopenable_file_get_descriptor(&log);
  __sanitizer_set_report_fd((void *)(intptr_t)(descriptor < 0 ? STDERR_FILENO : descriptor));
}

static void log_line(const char *text) {
  redirect_sanitizer_log();
  __sanitizer_report_error_summary(text);
}

EXPORTED void __asan_on_error(void) {
  redirect_sanitizer_log();
  error_count++;
  report_child_errors();
  if (error_count - errors_before_call <= MAX_ERRORS_PER_CALL) return;
  checker_log_stack_marker("flood");
  raise(SIGKILL);
}

static void log_cpu_timeout(int signal_number) {
  checker_log_stack_marker("fatal");
  raise(signal_number);
}

void checker_start(void) {
  uint8_t *block = REAL(malloc)(1);
  bool is_heap_tracked = checker_is_valid(block, 1) && !checker_is_valid(block + 1, 1);
  free(block);
  errno = ENOTSUP;
  if (!is_heap_tracked) host_fail("AddressSanitizer is not watching the heap");

  /* After a fork LeakSanitizer no longer knows the main thread, and would miss its thread-locals. */
  void (*get_static_tls_info)(size_t *, size_t *) =
      (void (*)(size_t *, size_t *))(uintptr_t)dlsym(RTLD_DEFAULT, "_dl_get_tls_static_info");
  size_t size = 0, alignment;
  if (get_static_tls_info) get_static_tls_info(&size, &alignment);
#ifdef __x86_64__
  __lsan_register_root_region((char *)pthread_self() + THREAD_HEADER_SIZE - size, size);
#else
  __lsan_register_root_region((char *)pthread_self(), size + THREAD_HEADER_SIZE);
#endif
}

/* Before its first report, the sanitizer would close the parent's log descriptor, even if the number was reused. */
void checker_start_child(void) { redirect_sanitizer_log(); }

void checker_before_fork(void) {}

void checker_mute(bool is_muted) { (void)is_muted; }

size_t checker_get_block_size(const void *address) {
  return __sanitizer_get_ownership(address) ? __sanitizer_get_allocated_size(address) : 0;
}

void checker_start_host(void) {
  redirect_sanitizer_log();
  sigaction(SIGXCPU, &(struct sigaction){.sa_handler = log_cpu_timeout, .sa_flags = (int)SA_RESETHAND}, NULL);
}

void checker_before_call(void) {
  errors_before_call = error_count;
  clear_reported_sites();
}

unsigned checker_get_error_count(void) { return error_count + site_error_count; }

/* Memory that was never mapped is not poisoned either. */
static bool is_mapped(const uint8_t *address) {
  uint8_t byte;
  struct iovec to = {&byte, 1}, from = {(void *)address, 1};
  return syscall(SYS_process_vm_readv, (long)getpid(), &to, 1L, &from, 1L, 0L) == 1 || (errno != EFAULT && address);
}

bool checker_is_valid(const void *address, size_t size) {
  const uint8_t *start = address;
  return is_mapped(start) && is_mapped(start + size - 1) && !__asan_region_is_poisoned((void *)start, size);
}

bool checker_is_defined(const void *address, size_t size) { return checker_is_valid(address, size); }

MemoryState checker_inspect_memory(const void *address, size_t size, uint8_t *undefined_mask) {
  (void)undefined_mask;
  return !size || checker_is_valid(address, size) ? MEMORY_DEFINED : MEMORY_INVALID;
}

void checker_mark_defined(void *address, size_t size) { (void)address, (void)size; }

void checker_mark_undefined(void *address, size_t size, const uint8_t *undefined_mask) {
  (void)address, (void)size, (void)undefined_mask;
}

void checker_report_access(const void *address, size_t size, bool is_write) {
  void *poisoned = is_mapped(address) ? __asan_region_is_poisoned((void *)address, size) : NULL;
  if (!poisoned) {
    site_error_count++;
    checker_log_stack_marker(is_write ? "wild write" : "wild read");
    return;
  }
  (is_write ? __asan_report_store_n_noabort : __asan_report_load_n_noabort)(poisoned, size);
}

void checker_log_stack_marker(const char *text) {
  char line[256];
  snprintf(line, sizeof line, "memvet note %s", text);
  log_line(line);
  __sanitizer_print_stack_trace();
}

static NOINLINE bool check_for_leaks(const void *roots, size_t size) {
  /* The main thread's stack holds the library's pointers only during a callback. At other times it has stale ones of
     the host's, which would hide a leak, so it is poisoned: LeakSanitizer ignores pointers in poisoned memory. */
  char *frame = __builtin_frame_address(0);
  size_t stack_size = gettid() == host_pid ? (size_t)((char *)__libc_stack_end - frame) : 0;
  bool is_stack_root = stack_size && get_callback_depth();
  if (is_stack_root) __lsan_register_root_region(frame, stack_size);
  else __asan_poison_memory_region(frame, stack_size);
  if (size) __lsan_register_root_region(roots, size);
  bool has_leaks = __lsan_do_recoverable_leak_check();
  if (size) __lsan_unregister_root_region(roots, size);
  if (is_stack_root) __lsan_unregister_root_region(frame, stack_size);
  else __asan_unpoison_memory_region(frame, stack_size);
  return has_leaks;
}

LeakCheckCounts checker_run_leak_check(unsigned mode, const void *roots, size_t size) {
  LeakCheckCounts counts = {0};
  redirect_sanitizer_log();
  if (mode == CENSUS_EVERYTHING) __sanitizer_print_memory_profile(100, MAX_PROFILED_SITES);
  else counts.lost_blocks = check_for_leaks(roots, size);
  /* The end marker shows that the list is not truncated. */
  if (mode == CENSUS_EVERYTHING || counts.lost_blocks) log_line("memvet end of list");
  return counts;
}

/* `command` lists the hex addresses of lost blocks, which LeakSanitizer would otherwise report at every check. */
void checker_run_command(const char *command) {
  for (char *end; *command; command = end) __lsan_ignore_object((void *)(uintptr_t)strtoull(command, &end, 16));
}

/* A stack may refer to a plugin's code after it is unloaded, so its address range is logged and kept reserved. */
EXPORTED int dlclose(void *handle) {
  Objects before = list_objects();
  Buffer paths = {0};
  for (size_t i = 0; i < before.count; i++)
    strcpy((char *)buffer_append(&paths, strlen(before.all[i].path) + 1), before.all[i].path);
  int result = __interceptor_dlclose(handle);
  Objects after = list_objects();
  const char *path = (const char *)paths.data;
  for (const Object *object = before.all; object < before.all + before.count; object++, path += strlen(path) + 1) {
    if (object_at(&after, (void *)object->start)) continue;
    uintptr_t start = object->start & -(uintptr_t)getpagesize();
    mmap((void *)start, object->end - start, PROT_NONE,
         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE, -1, 0);
    char line[PATH_MAX + 64], absolute[PATH_MAX];
    snprintf(line, sizeof line, "memvet unloaded %zx %zx %s", (size_t)object->base, (size_t)object->end,
             realpath(path, absolute) ? absolute : path);
    log_line(line);
  }
  buffer_release(&paths);
  release_objects(&before);
  release_objects(&after);
  return result;
}
