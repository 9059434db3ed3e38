/* Valgrind describes an error once and then only counts it. At each case boundary, this file makes Valgrind dump into
   its text log what src/programs/cases/repeat-attributor.ts needs in order to attribute the repeats. */
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cases.h"

/* A full dump repeats every distinct error, so without MAX_DUMP_BYTES the log could grow quadratically. */
enum { MAX_DUMP_BYTES = 100 * 1024, VALGRIND_DESCRIPTOR_COUNT = 12 };

static unsigned dumped_error_count, dump_count;
/* Shared with forks, each of which would otherwise write one oversized dump. */
static bool *is_dump_oversized;

/* Valgrind's own descriptors start at the hard limit that it reports. Returns 0 if the log is not among them. */
static off_t get_text_log_size(void) {
  struct rlimit limit;
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return 0;
  for (rlim_t descriptor = limit.rlim_max; descriptor < limit.rlim_max + VALGRIND_DESCRIPTOR_COUNT; descriptor++) {
    struct stat status;
    const char *target = read_descriptor_target(descriptor, &status), *name = target ? strrchr(target, '/') : NULL;
    if (name && strncmp(name, "/log.", strlen("/log.")) == 0) return status.st_size;
  }
  return 0;
}

void prepare_error_dumps(void) { is_dump_oversized = map_memory(sizeof *is_dump_oversized, MAP_SHARED); }

unsigned dump_errors(unsigned error_count, bool is_fork) {
  unsigned added_count = is_fork ? error_count : error_count - dumped_error_count;
  dumped_error_count = error_count;
  if (added_count == 0) return 0;
  bool is_full = (added_count > 1 || is_fork) && !*is_dump_oversized;
  off_t size_before = is_full ? get_text_log_size() : 0;
  (void)VALGRIND_MONITOR_COMMAND(is_full ? "v.info all_errors" : "v.info last_error");
  if (is_full && get_text_log_size() - size_before > MAX_DUMP_BYTES) *is_dump_oversized = true;
  char command[80];
  const char *prefix = is_full ? "v.info n_errs_found memvet-all-" : "v.info n_errs_found memvet-last-";
  append_number(append_number(command, prefix, getpid()), "-", ++dump_count);
  (void)VALGRIND_MONITOR_COMMAND(command);
  return dump_count;
}
