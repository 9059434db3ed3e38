/* Macros and declarations that all of the host's files share. */
#ifndef MEMVET_HOST_H
#define MEMVET_HOST_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The host is built with hidden visibility, so only these names can shadow a library's. */
#define EXPORTED __attribute__((visibility("default")))

/* For marker functions. Node infers a block's purpose from their frames, so the frames must stay on the stack. */
#define MARKER_FRAME __attribute__((noinline))
#define KEEP_FRAME() __asm__ volatile("" ::"i"(__COUNTER__) : "memory")

/* For code that runs at each call. With origin tracking, a call and return cost Memcheck more than 50 instructions. */
#define HOT_PATH __attribute__((flatten, noinline))
/* For rarely executed callees, which must not be inlined into a hot path. */
#define NOINLINE __attribute__((noinline))

/* In the in-process host, each Node thread is a separate client. */
#ifdef MEMVET_IN_PROCESS
#define PER_CLIENT _Thread_local
#else
#define PER_CLIENT
#endif

/* Terminates the host for a failure that the library did not cause. */
_Noreturn void host_fail(const char *reason);

#endif
