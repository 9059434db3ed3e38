/* Logs each allocation and release in a host, for budgets. It is opened on first use, and installs itself in the hook
   pointers of allocator.c. src/session/heap-log.ts reads the log, which is a sequence of 64-bit words:

     0, depth, return addresses...       a new site, which is a stack that allocates. Sites count from 1.
                                         An address of 1 stands for the host's frames beneath a call from JS.
     site, ~released, ~allocated, size   one call. Either block may be NULL, and with no allocation the site is 1.

   Blocks' addresses are inverted, so that the leak check does not take them for pointers. */
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <string.h>
#include <sys/mman.h>
#include <unwind.h>

#include "host.h"
#include "operators.h"

#ifdef MEMVET_ASAN
#define VALGRIND_DISABLE_ERROR_REPORTING
#define VALGRIND_ENABLE_ERROR_REPORTING
#else
#include <valgrind/valgrind.h>
#endif

enum {
  MAX_SITE_FRAME_COUNT = 64,
  BUCKET_COUNT = 512,
  INITIAL_REGION_BYTES = 1 << 14,
  NEW_SITE = 0,
  ANY_SITE = 1,
  HOST_FRAMES = 1
};

typedef struct {
  char *data;
  size_t size, capacity;
} Region;

typedef struct {
  uint32_t next_in_bucket, depth;
  /* Inverted, since a coroutine's stack is a block. */
  uintptr_t base;
  uintptr_t frames[MAX_SITE_FRAME_COUNT];
  /* The offset of each return address from the base, or 0 if it was not on the stack. */
  uint32_t offsets[MAX_SITE_FRAME_COUNT];
} Site;

/* A fork gets this state zeroed, so neither a forked host nor a child of the library logs anything. */
static struct {
  bool is_enabled, can_unwind, is_incomplete;
  pthread_mutex_t lock;
  Region log, drained, sites;
  uint32_t buckets[BUCKET_COUNT];
} *state;

static uintptr_t host_start, own_start;
extern void *memvet_door_malloc;

/* Each object's code lies between its start and its data. */
static bool is_memvet_code(uintptr_t code) {
  return (code >= host_start && code < (uintptr_t)&memvet_door_malloc) ||
         (code >= own_start && code < (uintptr_t)&state);
}

static void *extend_region(Region *region, size_t size) {
  if (size > region->capacity - region->size) {
    size_t capacity = region->data ? 2 * region->capacity : INITIAL_REGION_BYTES;
    void *data = region->data ? mremap(region->data, region->capacity, capacity, MREMAP_MAYMOVE)
                              : mmap(NULL, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (data == MAP_FAILED) {
      state->is_incomplete = true;
      return NULL;
    }
    *region = (Region){data, region->size, capacity};
  }
  region->size += size;
  return region->data + region->size - size;
}

static void release_region(Region *region) {
  if (region->data) munmap(region->data, region->capacity);
  *region = (Region){0};
}

static void log_word(uint64_t word) {
  uint64_t *slot = extend_region(&state->log, sizeof word);
  if (slot) *slot = word;
}

static void log_call(uint32_t site, const void *released, const void *allocated, size_t size) {
  uint64_t *words = state->is_enabled ? extend_region(&state->log, 4 * sizeof *words) : NULL;
  if (!words) return;
  words[0] = site;
  words[1] = ~(uintptr_t)released;
  words[2] = ~(uintptr_t)allocated;
  words[3] = size;
}

static Site *get_site(uint32_t number) { return (Site *)(void *)state->sites.data + number - 1; }

static uint32_t *get_bucket(uintptr_t base, uintptr_t caller) {
  return &state->buckets[(base / 16 + caller) % BUCKET_COUNT];
}

/* Unwinding is slow under a checker. The stack matches `site` if each return address is at its recorded offset. */
static bool is_on_stack(const Site *site, uintptr_t base) {
  if (site->base != ~base) return false;
  for (uint32_t i = 0; i < site->depth; i++) {
    if (site->frames[i] == HOST_FRAMES) continue;
    if (!site->offsets[i] || *(uintptr_t *)(base + site->offsets[i]) != site->frames[i]) return false;
  }
  return true;
}

static bool has_same_frames(const Site *a, const Site *b) {
  return a->base == b->base && a->depth == b->depth && !memcmp(a->frames, b->frames, a->depth * sizeof *a->frames);
}

static _Unwind_Reason_Code add_frame(struct _Unwind_Context *context, void *untyped) {
  Site *site = untyped;
  uintptr_t base = ~site->base, code = _Unwind_GetIP(context), slot = _Unwind_GetCFA(context) - sizeof code;
  if (slot <= base && !site->depth) return _URC_NO_REASON;
  if (!code || site->depth == MAX_SITE_FRAME_COUNT) return _URC_END_OF_STACK;
  /* The host's frames below the library differ from call to call. Under a mock, the library's own lie beyond them. */
  uintptr_t last = site->depth ? site->frames[site->depth - 1] : 0;
  if (last && is_memvet_code(code) && !is_memvet_code(last)) {
    if (last != HOST_FRAMES) site->frames[site->depth++] = HOST_FRAMES;
    return _URC_NO_REASON;
  }
  bool is_in_slot = slot - base <= UINT32_MAX && *(uintptr_t *)slot == code;
  site->offsets[site->depth] = is_in_slot ? (uint32_t)(slot - base) : 0;
  site->frames[site->depth++] = code;
  return _URC_NO_REASON;
}

static uint32_t add_site(const Site *found, uint32_t *bucket) {
  for (uint32_t number = *bucket; number; number = get_site(number)->next_in_bucket)
    if (has_same_frames(get_site(number), found)) return number;
  Site *site = state->is_enabled ? extend_region(&state->sites, sizeof *site) : NULL;
  if (!site) return ANY_SITE;
  *site = *found;
  site->next_in_bucket = *bucket;
  log_word(NEW_SITE);
  log_word(site->depth);
  for (uint32_t i = 0; i < site->depth; i++) log_word(site->frames[i]);
  return *bucket = (uint32_t)(state->sites.size / sizeof *site);
}

/* Returns with the lock held. */
static __attribute__((noinline)) uint32_t find_site(uintptr_t caller) {
  uintptr_t base = (uintptr_t)__builtin_frame_address(0);
  uint32_t *bucket = get_bucket(base, caller);
  pthread_mutex_lock(&state->lock);
  for (uint32_t number = *bucket; number; number = get_site(number)->next_in_bucket)
    if (is_on_stack(get_site(number), base)) return number;
  /* The unwinder takes the loader's lock, whose holder may be allocating. */
  pthread_mutex_unlock(&state->lock);
  Site site = {.base = ~base};
  if (state->can_unwind) _Unwind_Backtrace(add_frame, &site);
  else site.frames[site.depth++] = caller;
  pthread_mutex_lock(&state->lock);
  return add_site(&site, bucket);
}

/* The checker reports the library's invalid or uninitialised arguments in the allocator. They raise no error here. */
static void *log_allocation(void *block, size_t size, void *caller) {
  if (!block) return NULL;
  int saved_errno = errno;
  VALGRIND_DISABLE_ERROR_REPORTING;
  log_call(find_site((uintptr_t)caller), NULL, block, size);
  pthread_mutex_unlock(&state->lock);
  VALGRIND_ENABLE_ERROR_REPORTING;
  errno = saved_errno;
  return block;
}

/* Must precede the release, after which another thread may get the same address. */
static void log_release(void *block) {
  pthread_mutex_lock(&state->lock);
  log_call(ANY_SITE, block, NULL, 0);
  pthread_mutex_unlock(&state->lock);
}

/* Every one of these functions takes at most three words. */
typedef void *AllocatorFunction(uintptr_t first, uintptr_t second, uintptr_t third);
#define PARAMETERS uintptr_t first, uintptr_t second, uintptr_t third
#define CALLER __builtin_return_address(0)

/* Installs `logged_<name>`, whose body follows, in the hook pointer, and saves the previous value as `next_<name>`. */
#define DEFINE_HOOK(name)                                                 \
  static AllocatorFunction *next_##name, logged_##name;                   \
  __attribute__((constructor)) static void install_##name(void) {         \
    AllocatorFunction **hook = dlsym(RTLD_DEFAULT, "memvet_door_" #name); \
    next_##name = *hook;                                                  \
    __atomic_store_n(hook, logged_##name, __ATOMIC_RELEASE);              \
  }                                                                       \
  static void *logged_##name(PARAMETERS)

#define HOOK_ALLOCATOR(name, size)                                          \
  DEFINE_HOOK(name) {                                                       \
    if (!state->is_enabled) return next_##name(first, second, third);       \
    return log_allocation(next_##name(first, second, third), size, CALLER); \
  }

#define HOOK_DEALLOCATOR(name)                         \
  DEFINE_HOOK(name) {                                  \
    if (state->is_enabled) log_release((void *)first); \
    return next_##name(first, second, third);          \
  }

/* Runs before the other constructors, since a thread may call a hook as soon as it is installed. */
__attribute__((constructor(101))) static void initialise_heap_log(void) {
  state = mmap(NULL, sizeof *state, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  madvise(state, sizeof *state, MADV_WIPEONFORK);
  Dl_info object;
  if (dladdr(&memvet_door_malloc, &object)) host_start = (uintptr_t)object.dli_fbase;
  if (dladdr(&state, &object)) own_start = (uintptr_t)object.dli_fbase;
}

HOOK_ALLOCATOR(malloc, first)
HOOK_ALLOCATOR(calloc, first *second)
HOOK_ALLOCATOR(valloc, first)
HOOK_ALLOCATOR(memalign, second)
HOOK_ALLOCATOR(aligned_alloc, second)
HOOK_DEALLOCATOR(free)
HOOK_DEALLOCATOR(free_sized)
HOOK_DEALLOCATOR(free_aligned_sized)
#define HOOK_OPERATOR_NEW(name) HOOK_ALLOCATOR(name, first)
EACH_OPERATOR_NEW(HOOK_OPERATOR_NEW)
EACH_OPERATOR_DELETE(HOOK_DEALLOCATOR)

DEFINE_HOOK(posix_memalign) {
  void *status = next_posix_memalign(first, second, third);
  if (state->is_enabled && (int)(uintptr_t)status == 0) log_allocation(*(void **)first, third, CALLER);
  return status;
}

/* The lock is held throughout, so that the old block and the new one never count together. */
DEFINE_HOOK(realloc) {
  if (!state->is_enabled) return next_realloc(first, second, third);
  VALGRIND_DISABLE_ERROR_REPORTING;
  uint32_t site = find_site((uintptr_t)CALLER);
  VALGRIND_ENABLE_ERROR_REPORTING;
  void *moved = next_realloc(first, second, third);
  VALGRIND_DISABLE_ERROR_REPORTING;
  if (moved || !second) log_call(site, (void *)first, moved, second);
  VALGRIND_ENABLE_ERROR_REPORTING;
  pthread_mutex_unlock(&state->lock);
  return moved;
}

/* Some checkers' own version calls realloc and some do not. */
DEFINE_HOOK(reallocarray) {
  size_t size;
  if (!state->is_enabled || __builtin_mul_overflow(second, third, &size))
    return next_reallocarray(first, second, third);
  return logged_realloc(first, size, 0);
}

/* Node calls the functions below as it would a trampoline. `frame` has the arguments, and then space for the result. */

/* frame: whether to log from now on, and whether the library's stacks can be unwound. Discards the log and sites. */
static void reset_log(void *unused, uint64_t *frame) {
  (void)unused;
  pthread_mutex_lock(&state->lock);
  release_region(&state->log);
  release_region(&state->drained);
  release_region(&state->sites);
  memset(state->buckets, 0, sizeof state->buckets);
  state->is_enabled = frame[0];
  state->can_unwind = frame[1];
  state->is_incomplete = false;
  pthread_mutex_unlock(&state->lock);
}

/* result: the address and size of the log since the last call, valid until the next, and whether it is incomplete. */
static void drain_log(void *unused, uint64_t *result) {
  (void)unused;
  pthread_mutex_lock(&state->lock);
  release_region(&state->drained);
  state->drained = state->log;
  state->log = (Region){0};
  result[0] = (uintptr_t)state->drained.data;
  result[1] = state->drained.size;
  result[2] = state->is_incomplete;
  pthread_mutex_unlock(&state->lock);
}

EXPORTED void *memvet_address(int index) { return (void *)(uintptr_t)(index == 0 ? reset_log : drain_log); }
