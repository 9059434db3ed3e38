#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define UNCHECKED __attribute__((used, no_sanitize_address)) static

/* AddressSanitizer's function if it is there, and otherwise glibc's, which Valgrind watches. */
#define DECLARE_REAL(name, parameters)                         \
  void *__interceptor_##name parameters __attribute__((weak)); \
  void *__libc_##name parameters
#define REAL(name) (__interceptor_##name ? __interceptor_##name : __libc_##name)
DECLARE_REAL(malloc, (size_t));
DECLARE_REAL(calloc, (size_t, size_t));
DECLARE_REAL(realloc, (void *, size_t));
DECLARE_REAL(memalign, (size_t, size_t));
DECLARE_REAL(valloc, (size_t));

static long allocations_left;
static int later_ones_fail;

/* Fails the allocation with this number, counted from here. 0 fails none. */
static void fail_allocation(long number, int and_all_later_ones) {
  allocations_left = number;
  later_ones_fail = and_all_later_ones;
}

UNCHECKED int must_fail(int is_counted) {
  if (!is_counted || allocations_left == 0 || --allocations_left > 0) return 0;
  allocations_left = later_ones_fail;
  errno = ENOMEM;
  return 1;
}

/* Valgrind would replace a function of the program's that is called malloc, but not a symbol of no size. */
#ifdef __x86_64__
#define JUMP "jmp"
#else
#define JUMP "b"
#endif
#define REPLACE(name)                                                                                     \
  __asm__(".pushsection .text\n.balign 4\n.globl " #name "\n.type " #name ", %function\n" #name ": " JUMP \
          " failing_" #name "\n.popsection");                                                             \
  UNCHECKED

REPLACE(malloc) void *failing_malloc(size_t size) { return must_fail(COUNTS_malloc) ? NULL : REAL(malloc)(size); }

REPLACE(calloc) void *failing_calloc(size_t count, size_t size) {
  return must_fail(COUNTS_calloc) ? NULL : REAL(calloc)(count, size);
}

REPLACE(realloc) void *failing_realloc(void *block, size_t size) {
  return size && must_fail(COUNTS_realloc) ? NULL : REAL(realloc)(block, size);
}

REPLACE(reallocarray) void *failing_reallocarray(void *block, size_t count, size_t size) {
  size_t total;
  if (count && size && must_fail(COUNTS_reallocarray)) return NULL;
  return __builtin_mul_overflow(count, size, &total) ? NULL : REAL(realloc)(block, total);
}

REPLACE(memalign) void *failing_memalign(size_t alignment, size_t size) {
  return must_fail(COUNTS_memalign) ? NULL : REAL(memalign)(alignment, size);
}

REPLACE(aligned_alloc) void *failing_aligned_alloc(size_t alignment, size_t size) {
  return must_fail(COUNTS_aligned_alloc) ? NULL : REAL(memalign)(alignment, size);
}

REPLACE(posix_memalign) int failing_posix_memalign(void **result, size_t alignment, size_t size) {
  void *block = must_fail(COUNTS_posix_memalign) ? NULL : REAL(memalign)(alignment, size);
  if (block) *result = block;
  return block ? 0 : ENOMEM;
}

REPLACE(valloc) void *failing_valloc(size_t size) { return must_fail(COUNTS_valloc) ? NULL : REAL(valloc)(size); }

/* AddressSanitizer's own versions of these two do not call malloc. */
REPLACE(strndup) char *failing_strndup(const char *text, size_t limit) {
  size_t length = 0;
  while (length < limit && text[length]) length++;
  char *copy = failing_malloc(length + 1);
  if (!copy) return NULL;
  copy[length] = 0;
  return memmove(copy, text, length);
}

REPLACE(strdup) char *failing_strdup(const char *text) { return failing_strndup(text, strlen(text)); }
