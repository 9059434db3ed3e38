/* Table-based unwinding is far too slow for each of 100,000 calls, so each unwind step is cached. An entry maps a
   stack slot and the return address in it to the slot of the next return address. */
#include <gnu/lib-names.h>
#include <pthread.h>
#include <string.h>
#include <unwind.h>

#include "sweep-helper.h"

enum { UNWIND_CACHE_BITS = 14, MAX_WALK_FRAME_COUNT = 256, MAX_WALK_ADDRESS_COUNT = 64 };
static const uint64_t HASH_MULTIPLIER = 0x9e3779b97f4a7c15;

/* The slots are inverted, since a coroutine's stack may be a block that the leak check must not find through them. */
typedef struct {
  uintptr_t slot, address, outer_slot;
} UnwindStep;

typedef struct {
  uintptr_t addresses[MAX_WALK_ADDRESS_COUNT];
  unsigned address_count, frame_count;
  const uintptr_t *last_slot;
} StackWalk;

static Buffer unwind_cache;
static Object program, helper, loader, libc, sanitizer;
static pthread_t main_thread;

void find_own_objects(void) {
  Objects objects = list_objects();
  program = *object_at(&objects, host);
  helper = *object_at(&objects, &unwind_cache);
  for (const Object *object = objects.all; object < objects.all + objects.count; object++) {
    if (strstr(object->path, "/" LD_SO)) loader = *object;
    if (strstr(object->path, "/" LIBC_SO)) libc = *object;
    if (strstr(object->path, "/libasan.so") || strstr(object->path, "/libclang_rt.")) sanitizer = *object;
  }
  release_objects(&objects);
  main_thread = pthread_self();
}

static bool contains_address(const Object *object, uintptr_t address) {
  return address >= object->start && address < object->end;
}

static _Unwind_Reason_Code find_external_frame(struct _Unwind_Context *frame, void *found) {
  uintptr_t address = *(uintptr_t *)found = _Unwind_GetIP(frame);
  bool is_internal =
      contains_address(&helper, address) || contains_address(&program, address) || contains_address(&loader, address);
  return is_internal ? _URC_NO_REASON : _URC_END_OF_STACK;
}

bool is_loader_internal_call(const void *caller) {
  if (!contains_address(&loader, (uintptr_t)caller)) return false;
  uintptr_t external_caller = 0;
  _Unwind_Backtrace(find_external_frame, &external_caller);
  return !contains_address(&libc, external_caller);
}

static _Unwind_Reason_Code find_library_frame(struct _Unwind_Context *frame, void *is_found) {
  uintptr_t address = _Unwind_GetIP(frame);
  bool is_runtime = contains_address(&helper, address) || contains_address(&program, address) ||
                    contains_address(&libc, address) || contains_address(&sanitizer, address);
  *(bool *)is_found = address && !is_runtime;
  return is_runtime ? _URC_NO_REASON : _URC_END_OF_STACK;
}

bool is_thread_startup(const void *caller) {
  if (!contains_address(&libc, (uintptr_t)caller) || pthread_equal(pthread_self(), main_thread)) return false;
  bool has_library_frame = false;
  _Unwind_Backtrace(find_library_frame, &has_library_frame);
  return !has_library_frame;
}

static UnwindStep *get_unwind_step(const uintptr_t *slot) {
  return (UnwindStep *)(void *)unwind_cache.data +
         (((uintptr_t)slot * HASH_MULTIPLIER ^ *slot) * HASH_MULTIPLIER >> (64 - UNWIND_CACHE_BITS));
}

/* Returns whether the walk continues. It ends where the host called the library, unless a mock or a callback requested
   that call: then the library has further outer frames. */
static bool visit_frame(StackWalk *walk, uintptr_t address) {
  if (contains_address(&helper, address)) return true;
  if (contains_address(&program, address)) return !walk->address_count || host->callback_depth();
  unsigned index = 0;
  while (index < walk->address_count && walk->addresses[index] != address) index++;
  if (index == walk->address_count) walk->addresses[walk->address_count++] = address;
  return walk->address_count < MAX_WALK_ADDRESS_COUNT && ++walk->frame_count < MAX_WALK_FRAME_COUNT;
}

/* Returns false on a cache miss. */
static bool walk_cached_steps(StackWalk *walk, const uintptr_t *slot) {
  while (visit_frame(walk, *slot)) {
    const UnwindStep *step = get_unwind_step(slot);
    if (step->slot != ~(uintptr_t)slot || step->address != *slot) return false;
    slot = (const uintptr_t *)~step->outer_slot;
  }
  return true;
}

static _Unwind_Reason_Code visit_and_cache_frame(struct _Unwind_Context *frame, void *untyped) {
  StackWalk *walk = untyped;
  uintptr_t address = _Unwind_GetIP(frame);
  const uintptr_t *inner = walk->last_slot, *slot = (const uintptr_t *)_Unwind_GetCFA(frame) - 1;
  /* A signal's frame keeps its return address elsewhere. */
  walk->last_slot = address && *slot == address ? slot : NULL;
  if (inner && walk->last_slot) *get_unwind_step(inner) = (UnwindStep){~(uintptr_t)inner, *inner, ~(uintptr_t)slot};
  return visit_frame(walk, address) ? _URC_NO_REASON : _URC_END_OF_STACK;
}

__attribute__((noinline)) uint64_t hash_stack(void) {
  if (!unwind_cache.size) buffer_append(&unwind_cache, sizeof(UnwindStep) << UNWIND_CACHE_BITS);
  StackWalk walk;
  walk.address_count = walk.frame_count = 0;
  host->mute(true);
  if (!walk_cached_steps(&walk, (const uintptr_t *)__builtin_frame_address(0) + 1)) {
    walk = (StackWalk){0};
    _Unwind_Backtrace(visit_and_cache_frame, &walk);
  }
  host->mute(false);
  /* The hash is a sum, since a recursion may visit the same addresses in any order. The innermost is the call site. */
  uint64_t hash = walk.address_count ? walk.addresses[0] : 0;
  for (unsigned i = 0; i < walk.address_count; i++) {
    uint64_t mixed = walk.addresses[i] * HASH_MULTIPLIER;
    hash += (mixed ^ mixed >> 32) * HASH_MULTIPLIER >> 16;
  }
  return hash;
}
