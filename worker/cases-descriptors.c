/* Reports when each descriptor is opened and closed. The standard streams are excluded, as they are by Valgrind. */
#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "cases.h"
#include "descriptor-mark.h"

enum { INITIAL_CAPACITY = 256 };

/* Indexed by descriptor. The array is mapped, since the heap is being checked. */
static struct TrackedDescriptor {
  /* Identifies the file that the descriptor referred to at the last check, or is 0. */
  unsigned long identity;
  /* The program opened it, and has not been found to store its number. */
  bool is_new;
  unsigned open_epoch;
} *tracked;
static int capacity, max_descriptor = -1;
static long open_count;
/* How many descriptors beyond open_count the process had at the last scan. Those are Valgrind's own. */
static long hidden_count = -1;
static bool has_reported;

static void ensure_capacity(int descriptor) {
  if (descriptor > max_descriptor) max_descriptor = descriptor;
  if (descriptor < capacity) return;
  int new_capacity = 2 * descriptor + INITIAL_CAPACITY;
  struct TrackedDescriptor *resized = map_memory(new_capacity * sizeof *tracked, MAP_PRIVATE);
  if (tracked) {
    memcpy(resized, tracked, capacity * sizeof *tracked);
    munmap(tracked, capacity * sizeof *tracked);
  }
  tracked = resized;
  capacity = new_capacity;
}

static void report_opened(int descriptor) {
  const char *target = read_descriptor_target(descriptor, NULL);
  if (target) VALGRIND_PRINTF("memvet opened %d %s\n", descriptor, encode_hex(target));
}

static unsigned long get_file_identity(int descriptor) {
  struct stat status;
  /* Newer Valgrinds count an fstat of a closed descriptor as an error. */
  VALGRIND_DISABLE_ERROR_REPORTING;
  bool is_open = fstat(descriptor, &status) == 0;
  VALGRIND_ENABLE_ERROR_REPORTING;
  return is_open ? (status.st_ino ^ status.st_dev << 40) * 2 + 1 : 0;
}

static bool is_known(int descriptor) { return descriptor <= max_descriptor && tracked[descriptor].identity; }

static void check_descriptor(int descriptor) {
  unsigned long identity = get_file_identity(descriptor),
                previous_identity = is_known(descriptor) ? tracked[descriptor].identity : 0;
  bool is_stream = descriptor <= STDERR_FILENO, is_newly_marked = identity && !is_stream && mark_descriptor(descriptor);
  if (identity == previous_identity && !is_newly_marked) return;
  ensure_capacity(descriptor);
  open_count += (identity != 0) - (previous_identity != 0);
  /* A variable that keeps its value while the descriptor is reopened still holds it. */
  unsigned open_epoch = previous_identity ? tracked[descriptor].open_epoch : get_globals_epoch();
  tracked[descriptor] = (struct TrackedDescriptor){identity, identity && has_reported && !is_stream, open_epoch};
  if (!has_reported || is_stream) return;
  if (identity) report_opened(descriptor);
  else VALGRIND_PRINTF("memvet closed %d\n", descriptor);
}

/* opendir would allocate. Valgrind's own descriptors are above the `limit` that it reports. */
static void scan_descriptor_directory(int directory, rlim_t limit) {
  _Alignas(struct dirent64) char entries[512];
  hidden_count = 0;
  for (long size; (size = syscall(SYS_getdents64, directory, entries, sizeof entries)) > 0;) {
    for (long offset = 0; offset < size; offset += ((struct dirent64 *)(entries + offset))->d_reclen) {
      const char *name = ((struct dirent64 *)(entries + offset))->d_name;
      int descriptor = atoi(name);
      if (*name == '.' || descriptor == directory || is_known(descriptor)) continue;
      if ((rlim_t)descriptor >= limit) hidden_count++;
      else check_descriptor(descriptor);
    }
  }
}

static void find_new_descriptors(void) {
  struct rlimit limit;
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  int directory = open("/proc/self/fd", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (directory >= 0) {
    scan_descriptor_directory(directory, limit.rlim_cur);
    close(directory);
    return;
  }
  /* The program may have used up every descriptor. */
  hidden_count = -1;
  for (int descriptor = 0; (rlim_t)descriptor < limit.rlim_cur; descriptor++)
    if (!is_known(descriptor)) check_descriptor(descriptor);
}

/* From Linux 6.2, the size of /proc/self/fd is the descriptor count. A stat is far faster than reading the entries. */
static bool are_all_descriptors_known(void) {
  struct stat directory;
  return hidden_count >= 0 && stat("/proc/self/fd", &directory) == 0 && directory.st_size > 0 &&
         directory.st_size == open_count + hidden_count;
}

void report_descriptors(void) {
  for (int descriptor = 0; descriptor <= max_descriptor; descriptor++)
    if (tracked[descriptor].identity) check_descriptor(descriptor);
  if (!are_all_descriptors_known()) find_new_descriptors();
  has_reported = true;
}

void clear_new_descriptor_flags(void) {
  for (int descriptor = 0; descriptor <= max_descriptor; descriptor++) tracked[descriptor].is_new = false;
}

void record_stored_number(uint32_t number, unsigned epoch) {
  if (number > (uint32_t)max_descriptor || !tracked[number].is_new || epoch < tracked[number].open_epoch) return;
  tracked[number].is_new = false;
  VALGRIND_PRINTF("memvet held %u\n", number);
}

static bool has_new_descriptors(void) {
  for (int descriptor = 0; descriptor <= max_descriptor; descriptor++)
    if (tracked[descriptor].is_new) return true;
  return false;
}

bool report_held_descriptors(void) {
  if (has_new_descriptors()) find_stored_numbers();
  return has_new_descriptors();
}
