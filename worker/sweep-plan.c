#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "sweep-helper.h"

enum { MAX_FUNCTION_COUNT = 256, STACK_HASH_BYTES = 5 };

const HostServices *host;

/* src/session/failable-functions.ts parses these records. */
typedef struct {
  FailureModes modes;
  uint8_t stack[STACK_HASH_BYTES];
} CallRecord;

static struct {
  bool is_enabled, with_stacks;
  Buffer records;
} recording;

static struct {
  uint8_t counted[MAX_FUNCTION_COUNT], persistent[MAX_FUNCTION_COUNT];
  uint64_t ordinal;
  Fault fault;
  _Atomic uint64_t call_count;
  _Atomic bool has_failed;
} fault_plan;

void record_calls(bool with_stacks) {
  recording.is_enabled = true;
  recording.with_stacks = with_stacks;
}

Bytes get_recorded_calls(void) { return (Bytes){recording.records.data, recording.records.size}; }

void fail_call(const FailCallRequest *request) {
  memmove(fault_plan.counted, request->counted.data, request->counted.size);
  memmove(fault_plan.persistent, request->lasting.data, request->lasting.size);
  fault_plan.ordinal = request->ordinal;
  fault_plan.fault = (Fault){(int)request->error, request->is_short};
}

static void append_call_record(FailureModes modes) {
  static pthread_mutex_t lock = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
  /* Locking fails in a signal handler that has interrupted this function. */
  if (!host->is_host() || pthread_mutex_lock(&lock)) return;
  uint64_t stack = recording.with_stacks ? hash_stack() : 0;
  CallRecord *added = (CallRecord *)buffer_append(&recording.records, sizeof *added);
  added->modes = modes;
  __builtin_memcpy(added->stack, &stack, sizeof added->stack);
  pthread_mutex_unlock(&lock);
}

bool is_failing_persistently(unsigned function) {
  return fault_plan.has_failed && fault_plan.persistent[function] && host->is_host();
}

Fault select_fault(FailureModes modes) {
  if (recording.is_enabled) append_call_record(modes);
  if (is_failing_persistently(modes.function)) return (Fault){modes.error, false};
  if (!fault_plan.counted[modes.function] || ++fault_plan.call_count != fault_plan.ordinal || !host->is_host())
    return (Fault){0};
  host->note("failed-call");
  *host->pending_flags |= FLAG_FAILED_CALL;
  fault_plan.has_failed = true;
  return fault_plan.fault;
}

bool should_fail_allocation(unsigned function) {
  Fault fault = select_fault((FailureModes){(uint8_t)function, ENOMEM, 0});
  if (fault.error) errno = fault.error;
  return fault.error;
}

/* A linked library's thread-local variables need no allocation, while those of a dlopened library do. */
static bool should_fail_heap_call(unsigned function, const void *caller) {
  return !is_loader_internal_call(caller) && !is_thread_startup(caller) && should_fail_allocation(function);
}

static void *handle_allocator_call(const Thunk *thunk, Registers *registers) {
  bool should_fail = *host->library_running && should_fail_allocation(thunk->import.function);
  return should_fail ? return_from_thunk(registers, 0) : thunk->real;
}

/* Node then redirects the function's calls to the thunk, by overwriting its first instructions with a jump. */
static void *watch_allocator(const WatchAllocatorRequest *request) {
  Thunk *thunk =
      get_thunk(handle_allocator_call, request->address, (WatchImportsRequestItem){.function = request->function});
  thunk->real = request->real;
  return thunk;
}

/* Makes Valgrind translate a call that succeeds and one that fails, so that each run inherits the translations. */
static void warm_up_translations(void) {
  __typeof__(should_fail_heap_call) *volatile should_fail = should_fail_heap_call;
  fault_plan.counted[HEAP_MALLOC] = true;
  fault_plan.ordinal = 2;
  fault_plan.fault.error = ENOMEM;
  for (int call = 0; call < 3; call++) should_fail(HEAP_MALLOC, NULL);
  fault_plan.counted[HEAP_MALLOC] = fault_plan.has_failed = false;
  fault_plan.call_count = 0;
  *host->pending_flags &= ~FLAG_FAILED_CALL;
}

static void start_sweeper(const HostServices *services) {
  host = services;
  find_own_objects();
  warm_up_translations();
}

EXPORTED const Sweeper memvet_sweeper = {
    start_sweeper, add_import,         watch_imports, watch_allocator,       find_thunk,
    record_calls,  get_recorded_calls, fail_call,     should_fail_heap_call, unwatched_path,
};
