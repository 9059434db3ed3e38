/* The interface between the host and a checker. One of the checker-*.c files implements it. */
#ifndef MEMVET_CHECKER_H
#define MEMVET_CHECKER_H

#include "host.h"

typedef enum { MEMORY_DEFINED, MEMORY_UNDEFINED, MEMORY_INVALID } MemoryState;
/* The totals of a leak check. Byte counts include indirectly lost blocks. LeakSanitizer has no
   totals, and reports 1 block if anything is lost. */
typedef struct {
  uint64_t lost_blocks, lost_bytes, suppressed_bytes, possible_blocks, reachable_blocks;
} LeakCheckCounts;

/* Terminates the host unless the checker tracks heap allocations. */
void checker_start(void);
/* Called in each new host, in each child that the library forks, and before each call into the library. */
void checker_start_host(void);
void checker_start_child(void);
void checker_before_call(void);
/* Called before each fork that creates a host. */
void checker_before_fork(void);
/* The number of errors so far, including duplicates. */
unsigned checker_get_error_count(void);
/* Disables or re-enables error reporting, around intentional host operations that the checker would report. */
void checker_mute(bool is_muted);

/* For MEMORY_UNDEFINED, `undefined_mask` receives `size` bytes in which each 1 bit marks an uninitialised bit. */
MemoryState checker_inspect_memory(const void *address, size_t size, uint8_t *undefined_mask);
bool checker_is_valid(const void *address, size_t size);
/* Whether every bit of the range, which must be addressable, is initialised. */
bool checker_is_defined(const void *address, size_t size);
/* The size of the heap block that starts at `address`, or 0. */
size_t checker_get_block_size(const void *address);
void checker_mark_defined(void *address, size_t size);
void checker_mark_undefined(void *address, size_t size, const uint8_t *undefined_mask);
/* Raises a checker error that describes the unaddressable or uninitialised memory. */
__attribute__((noinline)) void checker_report_access(const void *address, size_t size, bool is_write);
/* Logs `text` with the current stack. */
void checker_log_stack_marker(const char *text);
/* Runs a leak check and logs its loss records. `roots` is `size` bytes of addresses. */
LeakCheckCounts checker_run_leak_check(unsigned mode, const void *roots, size_t size);
void checker_run_command(const char *command);

/* The allocator underneath the host's interposers of the malloc family. */
#if defined(MEMVET_ASAN)
#define REAL(name) __interceptor_##name
#elif defined(MEMVET_IN_PROCESS)
#define REAL(name) name
#else
#define REAL(name) __libc_##name
#endif
void *REAL(malloc)(size_t size);
void *REAL(calloc)(size_t count, size_t size);
void *REAL(realloc)(void *block, size_t size);
void *REAL(memalign)(size_t alignment, size_t size);

#endif
