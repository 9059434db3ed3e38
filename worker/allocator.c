#include "allocator.h"

#include <dlfcn.h>
#include <errno.h>
#include <gnu/lib-names.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "checker.h"
#include "operators.h"
#include "protocol.h"
#include "relink.h"
#include "sweep.h"
#include "turn.h"

enum { EMPTY_BLOCK_SLOT_COUNT = 1021, LOADER_ALIGNMENT = 128 };

/* Addresses of zero-size blocks, inverted so that the leak check does not treat them as pointers. */
static uintptr_t empty_blocks[EMPTY_BLOCK_SLOT_COUNT];

bool was_allocated_empty(const void *block) {
  return empty_blocks[(uintptr_t)block % EMPTY_BLOCK_SLOT_COUNT] == ~(uintptr_t)block;
}

static __attribute__((noinline)) void *record_empty_block(void *block) {
  empty_blocks[(uintptr_t)block % EMPTY_BLOCK_SLOT_COUNT] = ~(uintptr_t)block;
  return block;
}

static inline __attribute__((always_inline)) bool should_inject_failure(unsigned function) {
  return library_running && sweeper && sweeper->heap_call_fails(function, __builtin_return_address(0));
}

#ifdef __x86_64__
#define JUMP_THROUGH(hook_pointer) "jmp *" hook_pointer "(%rip)\n"
#else
#define JUMP_THROUGH(hook_pointer) "adrp x16, " hook_pointer "\nldr x16, [x16, :lo12:" hook_pointer "]\nbr x16\n"
#endif

/* Valgrind replaces every global function named `malloc`, including a library's own, but skips zero-size symbols. */
#ifdef MEMVET_ASAN
#define SYMBOL_SIZE_DIRECTIVE(name) ".size " #name ", . - " #name "\n"
#else
#define SYMBOL_SIZE_DIRECTIVE(name) ""
#endif

/* Each interposer jumps through a hook pointer, which heap-log.c overwrites when a budget is active. */
#define INTERPOSER(name)                                                                                               \
  __asm__(".pushsection .data\n.balign 8\n.globl memvet_door_" #name "\nmemvet_door_" #name ": .quad interpose_" #name \
          "\n.type memvet_door_" #name ", %object\n.size memvet_door_" #name ", 8\n.popsection");                      \
  __asm__(".pushsection .text\n.balign 4\n.globl " #name "\n.type " #name ", %function\n" #name                        \
          ": " JUMP_THROUGH("memvet_door_" #name) SYMBOL_SIZE_DIRECTIVE(name) ".popsection");                          \
  __attribute__((used)) static

/* Interposers forward even invalid arguments to the function of the same name, so that the checker validates them. */
#define NEXT(name)                                                        \
  ({                                                                      \
    static __typeof__(name) *next;                                        \
    next ? next : (next = (__typeof__(next))find_next_definition(#name)); \
  })

typedef void AnyFunction(void);

static AnyFunction *find_next_definition(const char *name) {
  bool was_running = library_running;
  library_running = false;
#ifdef MEMVET_ASAN
  void *definition = dlsym(RTLD_NEXT, name);
#else
  /* Valgrind replaces all of libc's allocation functions, but only some of another allocator's. */
  void *definition = dlsym(dlopen(LIBC_SO, RTLD_LAZY | RTLD_NOLOAD), name);
#endif
  library_running = was_running;
  if (!definition) host_fail("libc lacks an allocation function");
  return (AnyFunction *)(uintptr_t)definition;
}

/* Set inside an allocation function that was already counted and may call another interposer. */
static _Thread_local bool is_in_counted_call;

INTERPOSER(malloc) void *interpose_malloc(size_t size) {
  if (should_inject_failure(HEAP_MALLOC)) return NULL;
  /* The loader aligns its tables upward. The final leak check would list them if only interior pointers remained. */
  if (!library_running && size > LOADER_ALIGNMENT && is_loader_running()) return REAL(memalign)(LOADER_ALIGNMENT, size);
  return size ? REAL(malloc)(size) : record_empty_block(REAL(malloc)(0));
}

INTERPOSER(calloc) void *interpose_calloc(size_t element_count, size_t size) {
  if (should_inject_failure(HEAP_CALLOC)) return NULL;
  return element_count && size ? REAL(calloc)(element_count, size)
                               : record_empty_block(REAL(calloc)(element_count, size));
}

INTERPOSER(realloc) void *interpose_realloc(void *block, size_t size) {
  return size && !is_in_counted_call && should_inject_failure(HEAP_REALLOC) ? NULL : REAL(realloc)(block, size);
}

INTERPOSER(reallocarray) void *interpose_reallocarray(void *block, size_t element_count, size_t size) {
  if (element_count && size && should_inject_failure(HEAP_REALLOCARRAY)) return NULL;
  is_in_counted_call = true;
  void *new_block = NEXT(reallocarray)(block, element_count, size);
  is_in_counted_call = false;
  return new_block;
}

INTERPOSER(memalign) void *interpose_memalign(size_t alignment, size_t size) {
  return should_inject_failure(HEAP_MEMALIGN) ? NULL : REAL(memalign)(alignment, size);
}

INTERPOSER(aligned_alloc) void *interpose_aligned_alloc(size_t alignment, size_t size) {
  return should_inject_failure(HEAP_ALIGNED_ALLOC) ? NULL : NEXT(aligned_alloc)(alignment, size);
}

INTERPOSER(valloc) void *interpose_valloc(size_t size) {
  return should_inject_failure(HEAP_VALLOC) ? NULL : NEXT(valloc)(size);
}

INTERPOSER(posix_memalign) int interpose_posix_memalign(void **result, size_t alignment, size_t size) {
  return should_inject_failure(HEAP_POSIX_MEMALIGN) ? ENOMEM : NEXT(posix_memalign)(result, alignment, size);
}

void require_interposers(void) {
  void *(*volatile allocate)(size_t size) = (void *(*)(size_t))(uintptr_t)dlsym(RTLD_DEFAULT, "malloc");
  void *block = allocate(0);
  errno = ENOTSUP;
  if (!was_allocated_empty(block)) host_fail("the checker has replaced the host's malloc");
  empty_blocks[(uintptr_t)block % EMPTY_BLOCK_SLOT_COUNT] = 0;
  free(block);
}

#ifdef MEMVET_ASAN
/* AddressSanitizer's strdup and strndup allocate without calling malloc. */
static inline __attribute__((always_inline)) char *duplicate_string(const char *text, size_t length) {
  char *copy = malloc(length + 1);
  if (!copy) return NULL;
  copy[length] = 0;
  return memmove(copy, text, length);
}

EXPORTED char *strndup(const char *text, size_t limit) { return duplicate_string(text, strnlen(text, limit)); }

EXPORTED char *strdup(const char *text) { return duplicate_string(text, strlen(text)); }
#endif

/* The checkers' operator new does not call malloc. */
typedef void *OperatorNew(size_t size);

/* Finds the program's definition of `symbol`. A C++ plugin of a C library has none in the global scope; any runtime's
 * definition works then, since the checker replaces them all. */
static OperatorNew *find_cxx_operator(const char *symbol) {
  static const char *const runtimes[] = {"libstdc++.so.6", "libc++abi.so.1"};
  bool was_running = library_running;
  library_running = false;
  void *definition = dlsym(RTLD_NEXT, symbol);
  for (size_t i = 0; !definition && i < sizeof runtimes / sizeof *runtimes; i++) {
    void *runtime = dlopen(runtimes[i], RTLD_LAZY);
    if (runtime) definition = dlsym(runtime, symbol);
  }
  library_running = was_running;
  if (!definition) host_fail("the library uses operator new, but no C++ runtime is installed");
  return (OperatorNew *)(uintptr_t)definition;
}

/* The remaining interposers only forward their arguments. They exist to provide hook pointers. */
void REAL(free)(void *block);
INTERPOSER(free) void interpose_free(void *block) { REAL(free)(block); }

/* C23's sized deallocation functions. Valgrind 3.26 and later replace them, so they never reach free(). The next
   definition is the library's own or libc's; glibc has them from 2.43. */
static AnyFunction *find_sized_free(const char *name) {
  bool was_running = library_running;
  library_running = false;
  void *definition = dlsym(RTLD_NEXT, name);
  library_running = was_running;
  return definition ? (AnyFunction *)(uintptr_t)definition : (AnyFunction *)REAL(free);
}

#define FORWARD_SIZED_FREE(name)                                                     \
  INTERPOSER(name) void interpose_##name(void *block, size_t first, size_t second) { \
    static void (*next)(void *, size_t, size_t);                                     \
    if (!next) next = (__typeof__(next))find_sized_free(#name);                      \
    next(block, first, second);                                                      \
  }
FORWARD_SIZED_FREE(free_sized)
FORWARD_SIZED_FREE(free_aligned_sized)

#define FORWARD_OPERATOR(symbol)                                                        \
  INTERPOSER(symbol) void *interpose_##symbol(void *first, void *second, void *third) { \
    static void *(*real)(void *, void *, void *);                                       \
    if (!real) real = (__typeof__(real))(uintptr_t)find_cxx_operator(#symbol);          \
    return real(first, second, third);                                                  \
  }
EACH_OPERATOR_NEW(FORWARD_OPERATOR)
EACH_OPERATOR_DELETE(FORWARD_OPERATOR)
