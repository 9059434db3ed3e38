/* Declarations that the files of the sweep helper share. */
#ifndef MEMVET_SWEEP_HELPER_H
#define MEMVET_SWEEP_HELPER_H

#include "sweep.h"

extern const HostServices *host;

/* sweep-plan.c: decides which calls fail. */

/* The failure modes of one call. */
typedef struct {
  uint8_t function;
  uint8_t error; /* the errno of a failure that can persist, or 0 */
  uint8_t mode_flags; /* WAY_ flags */
} FailureModes;

/* The fault to inject. With neither field set, the call proceeds. */
typedef struct {
  int error;
  bool is_short;
} Fault;

void record_calls(bool with_stacks);
Bytes get_recorded_calls(void);
void fail_call(const FailCallRequest *request);
/* Counts the call, and returns the fault to inject into it. */
Fault select_fault(FailureModes modes);
/* Whether every call of this function fails from now on. */
bool is_failing_persistently(unsigned function);
bool should_fail_allocation(unsigned function);

/* sweep-stacks.c: distinguishes call stacks. */

void find_own_objects(void);
/* Whether `caller` is in the loader, and was not reached through a libc function such as dlopen. */
bool is_loader_internal_call(const void *caller);
/* Whether `caller` is in libc, in a new thread that has not reached the library. AddressSanitizer allocates there. */
bool is_thread_startup(const void *caller);
/* The hash is equal for calls from the same lines of the library, at any recursion depth. Not thread-safe. */
uint64_t hash_stack(void);

/* sweep-thunks.c: intercepts a function of any type. */

typedef struct {
  uintptr_t arguments[6], result;
} Registers;

typedef struct Thunk Thunk;
/* Returns the address at which the call continues: `thunk->real`, or the result of return_from_thunk. */
typedef void *ThunkHandler(const Thunk *thunk, Registers *registers);

/* A thunk is called in place of the function. It leaves no frame on the stack, and forwards variadic arguments. */
struct Thunk {
  uint8_t code[8];
  void (*entry)(void);
  ThunkHandler *handler;
  /* The function's own address, and where its code now starts. */
  void *start, *real;
  WatchImportsRequestItem import;
};

/* All objects share one thunk for each function, so that their pointers to the function stay equal. */
Thunk *get_thunk(ThunkHandler *handler, void *start, WatchImportsRequestItem import);
/* Returns the thunk that is at `address` or intercepts the function there, or NULL. */
Thunk *find_existing_thunk(const void *address);
void *return_from_thunk(Registers *registers, uintptr_t result);

/* sweep-imports.c: what the library calls in libc and in the C++ runtime. */

extern char unwatched_path[];
void add_import(const WatchImportsRequestItem *import);
void watch_imports(void);
void *find_thunk(const char *symbol, void **address);
/* Like dlsym, but the loader's allocations for it are not attributed to the library. */
void *find_symbol(void *handle, const char *name);

/* sweep-io.c and sweep-new.c: how each kind of function fails. */

ThunkHandler handle_io_call, handle_operator_new;

#endif
