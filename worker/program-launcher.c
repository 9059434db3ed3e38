/* Replaces Valgrind's launcher, so that every exec of a traced process runs this program.

   A process keeps its pid across exec, and Valgrind would overwrite the old log. The launcher gives each image a name,
   "<pid>-<n>", and its own logs. It needs nothing from the environment, which the program may have cleared: it is
   started through a symlink in the run directory, and finds these files there.

     valgrind, valgrind-again   links to Valgrind, for the first image and for later ones
     witness                    a link to the object to preload (program-witness.c)
     cpputest-suppressions      a link to program-cpputest.supp
     cases, named-cases         for `memvet test`, links to more of them (cases.h)
     flags                      for `memvet test`, Valgrind's flags, each ended by a NUL
     program                    a link to the first program
     first                      made here: a link whose text is the name of the first image
     image.<name>               made here: a link to the program
     log.<name>                 Valgrind's text
     xml.<name>.<pid>           the XML of the image, and of each process that it forks */
#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "program-allocator.h"

static const char *run_directory;

static _Noreturn void exit_with_error(const char *subject) {
  fprintf(stderr, "memvet: cannot start Valgrind: %s: %s\n", subject, strerror(errno));
  _exit(126);
}

__attribute__((format(printf, 1, 2))) static char *format(const char *pattern, ...) {
  va_list values;
  va_start(values, pattern);
  char *text;
  if (vasprintf(&text, pattern, values) < 0) exit_with_error("memory");
  va_end(values);
  return text;
}

static char *read_run_link(const char *name) {
  char target[PATH_MAX] = "";
  if (readlink(format("%s/%s", run_directory, name), target, sizeof target - 1) < 0) exit_with_error(name);
  return format("%s", target);
}

/* A symlink needs no free disk space, and creating one fails if the name exists. */
static char *claim_image_name(const char *program) {
  char *path = realpath(program, NULL);
  for (int number = 0;; number++) {
    char *name = format("%d-%d", getpid(), number);
    if (symlink(path ? path : program, format("%s/image.%s", run_directory, name)) == 0) return name;
    if (errno != EEXIST) exit_with_error(run_directory);
  }
}

/* Valgrind expands % in the name of a log. */
static char *escape_run_directory(void) {
  char *pattern = calloc(2 * strlen(run_directory) + 1, 1);
  if (!pattern) exit_with_error("memory");
  char *end = pattern;
  for (const char *next = run_directory; *next; next++) {
    if (*next == '%') *end++ = '%';
    *end++ = *next;
  }
  return pattern;
}

/* The loader of a 32-bit program would print an error for a 64-bit preload. */
static bool has_other_word_size(const char *program) {
  unsigned char start[EI_NIDENT] = {0};
  int file = open(program, O_RDONLY);
  if (file < 0) return false;
  bool is_elf = read(file, start, sizeof start) == sizeof start && memcmp(start, ELFMAG, SELFMAG) == 0;
  close(file);
  return is_elf && start[EI_CLASS] != (sizeof(void *) == 8 ? ELFCLASS64 : ELFCLASS32);
}

static bool has_run_file(const char *name) { return access(format("%s/%s", run_directory, name), F_OK) == 0; }

/* `object` goes last: of the objects that are linked with -z initfirst, the loader initialises only the last first. */
static void set_preload(const char *object, bool is_enabled) {
  const char *inherited = getenv("LD_PRELOAD");
  char *others = format("%s", inherited ? inherited : "");
  char *list = "";
  for (char *entry = strtok(others, ": "); entry; entry = strtok(NULL, ": "))
    if (strcmp(entry, object) != 0) list = format("%s%s%s", list, *list ? ":" : "", entry);
  setenv("LD_PRELOAD", is_enabled ? format("%s%s%s", list, *list ? ":" : "", object) : list, 1);
}

/* The exec interposer (program-gate.c) passes only the program and its arguments. */
static char **prepend_stored_flags(int *argc, char **argv) {
  FILE *file = fopen(format("%s/flags", run_directory), "re");
  if (!file) exit_with_error("flags");
  char **arguments = NULL;
  int count = 1;
  for (;; count++) {
    arguments = realloc(arguments, (count + *argc) * sizeof *arguments);
    if (!arguments) exit_with_error("memory");
    size_t capacity = 0;
    arguments[count] = NULL;
    if (getdelim(&arguments[count], &capacity, '\0', file) < 0) break;
  }
  memcpy(arguments + count, argv + 1, *argc * sizeof *arguments);
  *argc += count - 1;
  return arguments;
}

static bool starts_with(const char *text, const char *start) { return strncmp(text, start, strlen(start)) == 0; }

/* Memcheck then replaces only the allocators of libc, of the C++ runtime, and of libraries such as jemalloc. */
static char **apply_allocator_flags(int argc, char **argv, bool is_needed) {
  static char flag[] = "--soname-synonyms=somalloc=lib*malloc*";
  /* When it follows an exec, Valgrind passes on the flags of the previous program. */
  if (!strcmp(argv[1], flag)) return is_needed ? argv : argv + 2;
  if (!is_needed) return argv;
  char **arguments = calloc(argc + 3, sizeof *arguments);
  if (!arguments) exit_with_error("memory");
  arguments[1] = flag;
  arguments[2] = format("--suppressions=%s", read_run_link("cpputest-suppressions"));
  memcpy(arguments + 3, argv + 1, (argc - 1) * sizeof *arguments);
  return arguments;
}

int main(int argc, char **argv) {
  const char *self = (const char *)getauxval(AT_EXECFN);
  run_directory = dirname(format("%s", self));
  if (has_run_file("flags")) argv = prepend_stored_flags(&argc, argv);

  /* Only memvet's own command has "--": Valgrind leaves it out when it follows an exec. */
  int flags_end = 1;
  while (flags_end < argc && argv[flags_end][0] == '-' && strcmp(argv[flags_end], "--") != 0) flags_end++;
  bool is_first = flags_end < argc && strcmp(argv[flags_end], "--") == 0;
  const char *program = argv[flags_end + is_first];
  if (!program) return 126;

  /* The exec interposer names the program, since the command may start with the loader. */
  const char *interposed_program = is_first ? NULL : getenv("MEMVET_GATE_PROGRAM");
  char *name = claim_image_name(is_first             ? read_run_link("program")
                                : interposed_program ? interposed_program
                                                     : program);
  char *image = format("%s/image.%s", run_directory, name);
  if (is_first && symlink(name, format("%s/first", run_directory)) != 0) exit_with_error(run_directory);
  for (int index = 1; index < flags_end; index++) {
    if (starts_with(argv[index], "--xml-file="))
      argv[index] = format("--xml-file=%s/xml.%s.%%p", escape_run_directory(), name);
    if (starts_with(argv[index], "--log-file="))
      argv[index] = format("--log-file=%s/log.%s", escape_run_directory(), name);
  }
  if (has_run_file("cases")) set_preload(read_run_link("cases"), true);
  if (has_run_file("named-cases")) set_preload(read_run_link("named-cases"), true);
  set_preload(read_run_link("witness"), !has_other_word_size(image));
  /* Valgrind's launcher adds its own path after this one, and the tool takes the first. */
  unsetenv("VALGRIND_LAUNCHER");
  setenv("VALGRIND_LAUNCHER", self, 1);
  argv = apply_allocator_flags(argc, argv, has_custom_operator_new(image));
  argv[0] = read_run_link(is_first ? "valgrind" : "valgrind-again");
  execv(argv[0], argv);
  exit_with_error(argv[0]);
}
