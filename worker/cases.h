/* Tracks the test cases inside an unmodified program. It is preloaded under Valgrind, whose function wrapping
   reaches static and statically linked functions. Each cases-<framework>.c detects where that framework's cases
   begin and end, and src/programs/cases/markers.ts reads what cases.c then writes into Valgrind's XML. */
#ifndef MEMVET_CASES_H
#define MEMVET_CASES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>
#include <valgrind/memcheck.h>

#define EXPORTED __attribute__((visibility("default")))
/* Names a wrapper of a function in any object. In the name, Zu is an underscore and Za is a wildcard. */
#define WRAPPER(name) I_WRAP_SONAME_FNNAME_ZZ(Za, name)

typedef enum {
  CASE_PASSED,
  CASE_FAILED,
  CASE_SKIPPED,
  CASE_TOLERATED, /* an assertion failed, as the case declared that it might */
  CASE_STOPPED, /* the case ended early without a failure, and so passed */
  CASE_ABSENT, /* the framework's filter excluded the case */
} CaseStatus;

/* `group` may be NULL. begin_case does nothing while a case is open, and end_case does nothing while none is. */
void begin_case(const char *framework, const char *group, const char *name);
void end_case(CaseStatus case_status);
/* Like begin_case, for when no user code has run since end_case. It skips a leak check. */
void begin_next_case(const char *framework, const char *group, const char *name);
bool is_case_open(void);
/* Reports a case that the framework plans to run. report_plan_done reports that it has run all that it selected. */
void report_planned_case(const char *group, const char *name);
void report_plan_done(void);
/* The next fork is the framework's, and runs the open case. */
void expect_case_fork(void);

/* Reports the descriptors that were opened or closed since the last call. */
void report_descriptors(void);
/* A fork is not responsible for the descriptors that it inherits. */
void clear_new_descriptor_flags(void);
/* Reports the open descriptors whose numbers the program still stores. Returns whether any other is open. */
bool report_held_descriptors(void);

/* Records which globals changed since the last call, under the current epoch, and then starts the next epoch. */
void track_globals(void);
unsigned get_globals_epoch(void);
/* Calls record_stored_number for each word of the globals and of the blocks that are reachable from them. */
void find_stored_numbers(void);
/* `epoch` is the latest in which `number` may have been stored. */
void record_stored_number(uint32_t number, unsigned epoch);

void prepare_error_dumps(void);
/* Makes Valgrind dump the errors counted in `error_count`. Returns the dump's number, or 0 if the count is the same. */
unsigned dump_errors(unsigned error_count, bool is_fork);

/* Finds a symbol of the program or of a library, exported or not. Returns NULL if it has been stripped. */
void *find_symbol(const char *name);
/* Returns the string at `address`, which was read from a framework's private structure, or NULL if it is invalid. */
const char *read_string(uintptr_t address);
/* The characters of a std::string, and sizeof(std::string), in whichever C++ library the program has. */
const char *read_cxx_string(const void *string);
size_t get_cxx_string_size(void);

/* These three return static buffers. */
/* Hex passes through Valgrind's XML whatever the bytes are. `text` is truncated to PATH_MAX bytes. */
const char *encode_hex(const char *text);
/* Returns `prefix`, a space, and then `group` and `name` in hex with a dot between them. */
const char *encode_name(const char *prefix, const char *group, const char *name);
/* Returns the link target of `descriptor`, or NULL. `status` may be NULL. Works on Valgrind's own descriptors too. */
const char *read_descriptor_target(int descriptor, struct stat *status);
/* Like stpcpy, of `prefix` and then `number` in decimal. snprintf would need 2 KiB of stack. */
char *append_number(char *text, const char *prefix, unsigned number);
/* Maps anonymous memory, or aborts. `sharing` is MAP_PRIVATE or MAP_SHARED. */
void *map_memory(size_t size, int sharing);

/* Defines a wrapper that passes a method's second argument to `observe` before the method runs. The first is `this`. */
#define BEFORE_METHOD(name, observe)                          \
  EXPORTED void WRAPPER(name)(void *self, const void *data) { \
    OrigFn original;                                          \
    VALGRIND_GET_ORIG_FN(original);                           \
    observe(data);                                            \
    CALL_FN_v_WW(original, self, data);                       \
  }

#endif
