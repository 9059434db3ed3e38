/* System calls without libc, whose functions a test may fail or mock, and whose errno belongs to the library. */
#ifndef MEMVET_COVERAGE_SYSTEM_H
#define MEMVET_COVERAGE_SYSTEM_H

#include <stddef.h>
#include <sys/syscall.h>

#if __has_include(<valgrind/valgrind.h>)
#include <valgrind/valgrind.h>
#else
#define RUNNING_ON_VALGRIND 0
#define VALGRIND_NON_SIMD_CALL0(task) 0
#endif

/* Returns the negated errno if the call fails. */
static inline long invoke_syscall(long number, long a, long b, long c, long d, long e, long f) {
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
  __asm__ volatile("syscall"
                   : "+a"(number)
                   : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                   : "rcx", "r11", "memory");
  return number;
}

#define SIX_WORDS(a, b, c, d, e, f, ...) (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f)
#define RAW_SYSCALL(name, ...) invoke_syscall(SYS_##name, SIX_WORDS(__VA_ARGS__, 0, 0, 0, 0, 0, 0))

static inline void copy_bytes(void *to, const void *from, size_t size) {
  __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(size) : : "memory");
}

/* Runs `task` on the real CPU, so that Valgrind's state for memory and descriptors is unchanged. */
static inline void run_natively(void (*task)(void)) {
  if (RUNNING_ON_VALGRIND) (void)VALGRIND_NON_SIMD_CALL0(task);
  else task();
}

#endif
