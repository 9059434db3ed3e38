/* What the sandbox keeps on disk: the access log, and the paths whose lower entries are hidden. */
#include "sandbox.h"

#include <errno.h>
#include <fcntl.h>
#include <search.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { SANDBOX_FAILURE_STATUS = 125 };

/* These are tsearch() trees of strings. */
static void *logged_records, *whiteouts, *excluded_paths;
static int access_log = -1, whiteout_file = -1;

static _Noreturn void fail(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  fputs("\nmemvet: error: ", stderr);
  vfprintf(stderr, format, arguments);
  fputc('\n', stderr);
  va_end(arguments);
  _exit(SANDBOX_FAILURE_STATUS);
}

static void join_path(char result[PATH_MAX], const char *first, const char *second) {
  size_t first_length = strlen(first), second_length = strlen(second);
  if (first_length + second_length >= PATH_MAX) fail("the path %s%s is longer than PATH_MAX", first, second);
  memmove(result + first_length, second, second_length + 1);
  memmove(result, first, first_length);
}

static int compare_strings(const void *first, const void *second) { return strcmp(first, second); }

static bool has_string(void **set, const char *text) { return tfind(text, set, compare_strings) != NULL; }

/* Returns whether `text` is new. */
static bool add_string(void **set, const char *text) {
  if (has_string(set, text)) return false;
  char *copy = strdup(text);
  if (!copy || !tsearch(copy, set, compare_strings)) fail("the sandbox is out of memory");
  return true;
}

static void append_record(int file, void **set, const char *record) {
  ssize_t size = (ssize_t)strlen(record) + 1;
  if (file >= 0 && add_string(set, record) && write(file, record, (size_t)size) != size)
    fail("cannot write to the build cache: %s", strerror(errno));
}

static void log_access(enum access access, enum role role, const char *path) {
  char record[PATH_MAX + 2] = {(char)access, (char)role};
  strcpy(record + 2, path);
  append_record(access_log, &logged_records, record);
}

static void add_whiteout(const char *path) { append_record(whiteout_file, &whiteouts, path); }

/* Opens a file of NUL-terminated strings for appending, and adds those that it has to `set`. */
static int open_records(const char *tree, const char *name, void **set) {
  char path[PATH_MAX], *record = NULL;
  size_t capacity = 0;
  join_path(path, tree, name);
  FILE *file = fopen(path, "a+e");
  if (!file) fail("cannot open %s: %s", path, strerror(errno));
  while (getdelim(&record, &capacity, '\0', file) > 0) add_string(set, record);
  free(record);
  return fileno(file);
}

static void load_records(const char *tree, bool is_build) {
  whiteout_file = open_records(tree, "/whiteouts", &whiteouts);
  if (!is_build) return;
  access_log = open_records(tree, "/accesses", &logged_records);
  open_records(tree, "/excluded", &excluded_paths);
}

/* Whether `set` has `path`, or a directory above it. */
static bool has_ancestor(void **set, const char *path) {
  if (!*set) return false;
  char ancestor[PATH_MAX];
  strcpy(ancestor, path);
  for (char *end = ancestor + strlen(ancestor); end && end > ancestor; end = strrchr(ancestor, '/')) {
    *end = '\0';
    if (has_string(set, ancestor)) return true;
  }
  return false;
}
