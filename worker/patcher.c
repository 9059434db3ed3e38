/* Changes the library's code and tables for mocks and sweeps. It is built and opened at first use.
   Node calls each function as it calls a trampoline: with an address, and a frame of the other arguments. */
#include <dlfcn.h>
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>
#if __has_include(<valgrind/valgrind.h>)
#include <valgrind/valgrind.h>
#else
#define VALGRIND_DISCARD_TRANSLATIONS(start, size)
#endif

#include "host.h"

/* A 32-bit displacement must reach from a branch island to every address of its object. */
enum { SEARCH_STEP_BYTES = 1 << 20, MAX_DISPLACEMENT_BYTES = 1 << 30 };

typedef struct {
  uint64_t protection; /* the pages' protection after the write */
  uint64_t size;
  uint8_t bytes[]; /* followed by one byte that is set if the write succeeded */
} Patch;

static void write_patch(uint8_t *address, Patch *patch) {
  uintptr_t first_page = (uintptr_t)address & -(uintptr_t)getpagesize();
  size_t length = (uintptr_t)address + patch->size - first_page;
  bool is_writable = !mprotect((void *)first_page, length, (int)patch->protection | PROT_WRITE);
  patch->bytes[patch->size] = is_writable;
  if (!is_writable) return;
  /* Another thread may be using the address, so a patch that fits in a word is written with one store. */
  uint64_t word;
  bool is_in_page = (uintptr_t)address + sizeof word <= first_page + (uintptr_t)getpagesize();
  if (patch->size <= sizeof word && is_in_page) {
    __builtin_memcpy(&word, address, sizeof word);
    __builtin_memcpy(&word, patch->bytes, patch->size);
    __builtin_memcpy(address, &word, sizeof word);
  } else {
    __builtin_memcpy(address, patch->bytes, patch->size);
  }
  mprotect((void *)first_page, length, (int)patch->protection);
  /* Valgrind would keep running its translation of the old code. */
  VALGRIND_DISCARD_TRANSLATIONS(address, patch->size);
}

static void *map_page_near(uintptr_t hint_address, uintptr_t target) {
  size_t size = (size_t)getpagesize();
  void *page = mmap((void *)hint_address, size, PROT_READ | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (page == MAP_FAILED) return NULL;
  if ((uintptr_t)page - target + MAX_DISPLACEMENT_BYTES < 2ul * MAX_DISPLACEMENT_BYTES) return page;
  munmap(page, size);
  return NULL;
}

static void allocate_branch_island(void *target, void **island) {
  uintptr_t aligned_target = (uintptr_t)target & -(uintptr_t)SEARCH_STEP_BYTES;
  *island = NULL;
  for (uintptr_t displacement = 0; !*island && displacement < MAX_DISPLACEMENT_BYTES;
       displacement += SEARCH_STEP_BYTES) {
    *island = map_page_near(aligned_target + displacement, aligned_target);
    if (!*island) *island = map_page_near(aligned_target - displacement, aligned_target);
  }
}

/* The frame holds `name`, padded to whole words, and then the result. `padded_size` is the name's size in bytes. */
static void find_function(void *padded_size, char *name) {
  *(void **)(void *)(name + (uintptr_t)padded_size) = dlsym(RTLD_DEFAULT, name);
}

/* Sets `base` to the base address of the shared object that contains `address`, or to NULL. */
static void find_object_base(void *address, void **base) {
  Dl_info info;
  *base = dladdr(address, &info) ? info.dli_fbase : NULL;
}

/* In the order of TASKS in src/session/patcher.ts. */
EXPORTED uintptr_t memvet_address(int index) {
  const uintptr_t tasks[] = {(uintptr_t)write_patch, (uintptr_t)allocate_branch_island, (uintptr_t)find_function,
                             (uintptr_t)find_object_base};
  return tasks[index];
}
