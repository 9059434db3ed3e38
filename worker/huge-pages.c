/* Most of a fork's time goes into the page tables of Valgrind's own memory: origins alone take 100 MB. As huge pages,
   that memory needs few entries. Where the kernel cannot do this (before Linux 6.1), nothing changes. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "buffer.h"
#include "checker.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

/* Collapsing costs about as much time as it saves over this many forks. */
enum { FORKS_BEFORE_COLLAPSE = 8 };
enum { HUGE_PAGE_BYTES = 2 << 20, MIN_PAGE_BYTES = 4096, MAX_MAPPING_BYTES = 1 << 30, MAPS_READ_BYTES = 4096 };

/* Collapses the range only if every page is resident, so that memory use does not grow. */
static void collapse_if_resident(void *start) {
  unsigned char residency[HUGE_PAGE_BYTES / MIN_PAGE_BYTES];
  if (mincore(start, HUGE_PAGE_BYTES, residency) == 0 && !memchr(residency, 0, HUGE_PAGE_BYTES / getpagesize()))
    madvise(start, HUGE_PAGE_BYTES, MADV_COLLAPSE);
}

/* Valgrind's mappings are anonymous, and have every permission. */
static void collapse_mapping(char *line) {
  static const char valgrind_attributes[] = " rwxp 00000000 00:00 0";
  uintptr_t start = strtoul(line, &line, 16), end = strtoul(line + 1, &line, 16);
  if (strncmp(line, valgrind_attributes, sizeof valgrind_attributes - 1) || end - start > MAX_MAPPING_BYTES) return;
  for (uintptr_t address = (start + HUGE_PAGE_BYTES - 1) & -(uintptr_t)HUGE_PAGE_BYTES;
       address + HUGE_PAGE_BYTES <= end; address += HUGE_PAGE_BYTES)
    collapse_if_resident((void *)address);
}

static void collapse_valgrind_mappings(void) {
  int file = open("/proc/self/maps", O_RDONLY | O_CLOEXEC);
  if (file < 0) return;
  Buffer maps_text = {0};
  for (ssize_t count = 1; count > 0;) {
    count = read(file, buffer_append(&maps_text, MAPS_READ_BYTES), MAPS_READ_BYTES);
    maps_text.size -= MAPS_READ_BYTES - (count > 0 ? (size_t)count : 0);
  }
  close(file);
  *buffer_append(&maps_text, 1) = '\0';
  for (char *line = (char *)maps_text.data, *end; (end = strchr(line, '\n')); line = end + 1) collapse_mapping(line);
  buffer_release(&maps_text);
}

/* A forked host inherits the fork count, along with the huge pages. */
void checker_before_fork(void) {
  static unsigned fork_count;
  int saved_errno = errno;
  if (++fork_count == FORKS_BEFORE_COLLAPSE) collapse_valgrind_mappings();
  errno = saved_errno;
}
