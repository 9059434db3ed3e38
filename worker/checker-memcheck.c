#include <dirent.h>
#include <errno.h>
#include <limits.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

#include "checker.h"
#include "children.h"
#include "lasting-file.h"
#include "memory.h"
#include "sites.h"

enum { VBITS_OK = 1 };

/* Errors that Valgrind counted but the library did not cause: from before it was opened, or from monitor commands. */
static unsigned ignored_error_count;

/* Valgrind 3.24 crashes at a second close of a descriptor that it did not see being opened. */
static void reopen_inherited_descriptors(void) {
  DIR *directory = opendir("/proc/self/fd");
  if (!directory) return;
  int first_reserved = getdtablesize();
  for (struct dirent *entry; (entry = readdir(directory));) {
    int descriptor = atoi(entry->d_name);
    if (descriptor <= STDERR_FILENO || descriptor >= first_reserved || descriptor == dirfd(directory)) continue;
    int copy = dup(descriptor);
    if (copy < 0) continue;
    dup2(copy, descriptor);
    close(copy);
  }
  closedir(directory);
}

void checker_start(void) {
  /* The block is never freed, since a leak check of an empty heap does not update the totals. */
  static uint8_t *volatile block;
  block = block_allocate(PURPOSE_ATTACHED, 1, 1);
  uint8_t undefined_mask = 0;
  bool is_heap_tracked =
      checker_inspect_memory(block, 1, &undefined_mask) != MEMORY_INVALID && !checker_is_valid(block + 1, 1);
  errno = ENOTSUP;
  if (!is_heap_tracked) host_fail("Memcheck is not watching the heap");
  reopen_inherited_descriptors();
}

static bool is_xml_log(const char *path, size_t length) {
  size_t start = strlen(run_directory);
  return length > start + 5 && !memcmp(path, run_directory, start) && !memcmp(path + start, "/xml.", 5);
}

/* At each fork, Valgrind leaks a second descriptor for its XML log, at the lowest free number. */
static void close_duplicate_log_descriptor(void) {
  for (int descriptor = 0;; descriptor++) {
    char link[32], target[PATH_MAX];
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    ssize_t length = readlink(link, target, sizeof target);
    if (length < 0) return;
    if (!is_xml_log(target, (size_t)length)) continue;
    checker_mute(true);
    close(descriptor);
    checker_mute(false);
    return;
  }
}

void checker_start_host(void) {
  static bool is_fork_of_host;
  if (!is_fork_of_host) ignored_error_count = VALGRIND_COUNT_ERRORS;
  is_fork_of_host = true;
  close_duplicate_log_descriptor();
}

/* Logs the host's pid, because the log's own parent pid is wrong if the parent has already exited. */
void checker_start_child(void) {
  close_duplicate_log_descriptor();
  VALGRIND_PRINTF("memvet child %d\n", host_pid);
}

void checker_mute(bool is_muted) {
  if (is_muted) VALGRIND_DISABLE_ERROR_REPORTING;
  else VALGRIND_ENABLE_ERROR_REPORTING;
}

size_t checker_get_block_size(const void *address) { return malloc_usable_size((void *)address); }

void checker_before_call(void) { clear_reported_sites(); }

unsigned checker_get_error_count(void) { return VALGRIND_COUNT_ERRORS - ignored_error_count + site_error_count; }

MemoryState checker_inspect_memory(const void *address, size_t size, uint8_t *undefined_mask) {
  if (VALGRIND_GET_VBITS(address, undefined_mask, size) != VBITS_OK) return MEMORY_INVALID;
  uint64_t undefined_bits = 0, word;
  size_t offset = 0;
  for (; offset + sizeof word <= size; offset += sizeof word) {
    __builtin_memcpy(&word, undefined_mask + offset, sizeof word);
    undefined_bits |= word;
  }
  for (; offset < size; offset++) undefined_bits |= undefined_mask[offset];
  return undefined_bits ? MEMORY_UNDEFINED : MEMORY_DEFINED;
}

bool checker_is_valid(const void *address, size_t size) {
  /* One client request instead of three: each leak check validates every pointer that JS holds. */
  uint8_t undefined_mask;
  if (size == 1) return VALGRIND_GET_VBITS(address, &undefined_mask, 1) == VBITS_OK;
  checker_mute(true);
  bool valid = !VALGRIND_CHECK_MEM_IS_ADDRESSABLE(address, size);
  checker_mute(false);
  /* The client request returns the first invalid address, which for NULL is indistinguishable from success. */
  return valid && address;
}

bool checker_is_defined(const void *address, size_t size) {
  checker_mute(true);
  bool is_defined = !VALGRIND_CHECK_MEM_IS_DEFINED(address, size);
  checker_mute(false);
  return is_defined;
}

void checker_mark_defined(void *address, size_t size) { (void)VALGRIND_MAKE_MEM_DEFINED(address, size); }

void checker_mark_undefined(void *address, size_t size, const uint8_t *undefined_mask) {
  (void)VALGRIND_SET_VBITS(address, undefined_mask, size);
}

void checker_report_access(const void *address, size_t size, bool is_write) {
  if (is_write || !checker_is_valid(address, size)) (void)VALGRIND_CHECK_MEM_IS_ADDRESSABLE(address, size);
  else (void)VALGRIND_CHECK_MEM_IS_DEFINED(address, size);
}

void checker_log_stack_marker(const char *text) { VALGRIND_PRINTF_BACKTRACE("memvet %s", text); }

LeakCheckCounts checker_run_leak_check(unsigned mode, const void *roots, size_t size) {
  static const char *const leak_kind_options[] = {
      [CENSUS_CHANGES] = "--show-leak-kinds=definite",
      [CENSUS_LOST] = "--show-leak-kinds=definite",
      [CENSUS_SUSPECT] = "--show-leak-kinds=definite,possible",
      [CENSUS_EVERYTHING] = "--show-leak-kinds=definite,possible,reachable",
  };
  /* Memcheck searches all mapped memory, so it finds the roots by itself. */
  (void)roots, (void)size;
  require_sound(mode <= CENSUS_EVERYTHING);
  /* Leak kinds are enabled only during the check; otherwise every termination would print loss records. */
  VALGRIND_CLO_CHANGE(leak_kind_options[mode]);
  if (mode == CENSUS_CHANGES) VALGRIND_DO_CHANGED_LEAK_CHECK;
  else VALGRIND_DO_LEAK_CHECK;
  VALGRIND_CLO_CHANGE("--show-leak-kinds=none");
  LeakCheckCounts counts;
  uint64_t unused;
  VALGRIND_COUNT_LEAKS(counts.lost_bytes, unused, unused, counts.suppressed_bytes);
  VALGRIND_COUNT_LEAK_BLOCKS(counts.lost_blocks, counts.possible_blocks, counts.reachable_blocks, unused);
  (void)unused;
  return counts;
}

/* From 3.23, Valgrind counts each open descriptor that it is asked to list as an error. */
void checker_run_command(const char *command) {
  unsigned before = VALGRIND_COUNT_ERRORS;
  (void)VALGRIND_MONITOR_COMMAND(command);
  ignored_error_count += VALGRIND_COUNT_ERRORS - before;
}

/* Memcheck misses an overlapping memcpy wherever glibc's memcpy and memmove are one function.
   Equal addresses pass: compilers emit that for assigning a struct to itself. */
EXPORTED void *memcpy(void *to, const void *from, size_t size) {
  static void *(*volatile move)(void *, const void *, size_t) = memmove;
  uintptr_t a = (uintptr_t)to, b = (uintptr_t)from;
  bool overlaps = a != b && (a < b ? b - a : a - b) < size;
  /* Valgrind stops for gdb only at an error of its own. */
  if (overlaps && getenv("MEMVET_DEBUGGER_FOLDER"))
    VALGRIND_DO_CLIENT_REQUEST_STMT(_VG_USERREQ__MEMCHECK_RECORD_OVERLAP_ERROR, "memcpy", to, from, size, 0);
  else if (overlaps) report_site_error(__builtin_return_address(0), "overlap %zu", size);
  return move(to, from, size);
}
