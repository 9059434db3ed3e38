/* Keeps the counters of code that was built with --coverage in a file, where they survive any process termination.

   The pages that hold an object's counters are mapped from a slot of that file, and are never registered with the
   compiler's runtime. Those pages hold the object's variables too, so each process needs its own slot. A new process
   reuses the slot of one that has exited: it copies its own variables there, and adds to the counters.

   The counter files are in the directory of the symlink that this object is opened by. src/coverage creates and
   reads them. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <link.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "coverage-hook.h"
#include "coverage-system.h"

/* A program that this is preloaded into may have no libc, or an older one. */
#pragma weak dl_iterate_phdr
#pragma weak clone
#pragma weak syscall
__attribute__((weak)) int __register_atfork(void (*)(void), void (*)(void), void (*)(void), void *);
__attribute__((weak)) pid_t _Fork(void);

enum { PAGE_BYTES = 4096, MAX_PROCESS_COUNT = 4096, MAX_OBJECT_COUNT = 256, MAX_NAME_BYTES = 80 };
enum { PATCH_VERSION, PATCH_CONSTRUCTOR, PATCH_FORK, PATCH_CLONE, PATCH_SYSCALL };

/* `offset` is relative to the object's base address. */
typedef struct {
  uint64_t offset;
  union {
    uint64_t size, kind;
  };
} LayoutEntry;

/* The header of a counter file. The slots follow it. */
typedef struct {
  uint64_t size, slot_size, page_range_count, variable_range_count, patch_count;
  /* How many processes got no slot. */
  _Atomic uint64_t uncounted_process_count;
  _Atomic int32_t owners[MAX_PROCESS_COUNT];
  /* The pages, then the parts of them that are not counters, then the patches. */
  LayoutEntry entries[];
} CounterFile;

typedef struct {
  char *base;
  CounterFile *counter_file;
  char name[MAX_NAME_BYTES];
} InstrumentedObject;

static char counter_directory[PATH_MAX];
static InstrumentedObject objects[MAX_OBJECT_COUNT];
static size_t object_count;
/* The variables as they were before a fork. Until it has its own slot, a child shares them with its parent. */
static char *snapshot;
static size_t snapshot_size;
static atomic_flag is_forking;

static const LayoutEntry *get_variable_ranges(const CounterFile *counter_file) {
  return counter_file->entries + counter_file->page_range_count;
}

static const LayoutEntry *get_patches(const CounterFile *counter_file) {
  return get_variable_ranges(counter_file) + counter_file->variable_range_count;
}

static char *append_string(char *end, const char *text) {
  while ((*end = *text++)) end++;
  return end;
}

static long open_counter_file(const char *name) {
  static char path[PATH_MAX + MAX_NAME_BYTES];
  append_string(append_string(path, counter_directory), name);
  return RAW_SYSCALL(open, path, O_RDWR | O_CLOEXEC);
}

/* Returns the slot's file offset, or 0 if all slots are in use. */
static long claim_slot(CounterFile *counter_file) {
  int32_t self = (int32_t)RAW_SYSCALL(getpid, 0);
  for (uint64_t slot = 0; slot < MAX_PROCESS_COUNT; slot++) {
    int32_t owner = counter_file->owners[slot];
    if (owner && RAW_SYSCALL(kill, owner, 0) != -ESRCH) continue;
    if (atomic_compare_exchange_strong(&counter_file->owners[slot], &owner, self))
      return (long)(counter_file->size + slot * counter_file->slot_size);
  }
  return 0;
}

/* Reserves disk space, since a full disk would otherwise crash the library at a write to a variable. */
static bool reserve_disk_space(long descriptor, long offset, uint64_t size) {
  long result = RAW_SYSCALL(fallocate, descriptor, 0, offset, size);
  if (result != -EOPNOTSUPP) return result == 0;
  /* A slot ends in a counter's most significant byte or in a variable, so this write corrupts no count. */
  return RAW_SYSCALL(pwrite64, descriptor, "", 1, offset + (long)size - 1) == 1;
}

static bool map_pages(const InstrumentedObject *object, long flags, long descriptor, long offset) {
  const LayoutEntry *pages = object->counter_file->entries;
  for (size_t i = 0; i < object->counter_file->page_range_count; offset += (long)pages[i++].size) {
    char *start = object->base + pages[i].offset;
    if (RAW_SYSCALL(mmap, start, pages[i].size, PROT_READ | PROT_WRITE, flags | MAP_FIXED, descriptor, offset) < 0)
      return false;
  }
  return true;
}

static void move_to_own_slot(const InstrumentedObject *object) {
  CounterFile *counter_file = object->counter_file;
  if (!counter_file->slot_size) return;
  long descriptor = open_counter_file(object->name);
  long offset = descriptor < 0 ? 0 : claim_slot(counter_file);
  bool has_slot = offset && reserve_disk_space(descriptor, offset, counter_file->slot_size) &&
                  map_pages(object, MAP_SHARED, descriptor, offset);
  if (descriptor >= 0) RAW_SYSCALL(close, descriptor);
  if (has_slot) return;
  counter_file->uncounted_process_count++;
  map_pages(object, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static void copy_variables(bool is_restoring) {
  char *saved = snapshot;
  for (const InstrumentedObject *object = objects; object < objects + object_count; object++) {
    for (const LayoutEntry *range = get_variable_ranges(object->counter_file);
         range < get_patches(object->counter_file); saved += range++->size) {
      char *live = object->base + range->offset;
      copy_bytes(is_restoring ? live : saved, is_restoring ? saved : live, range->size);
    }
  }
}

static void save_variables(void) { copy_variables(false); }

static void move_to_own_slots(void) {
  for (size_t i = 0; i < object_count; i++) move_to_own_slot(&objects[i]);
  copy_variables(true);
}

static void memvet_before_fork(void) {
  while (atomic_flag_test_and_set(&is_forking)) RAW_SYSCALL(sched_yield, 0);
  run_natively(save_variables);
}

static void memvet_after_fork(long result) {
  if (result == 0) run_natively(move_to_own_slots);
  /* Pointers in the snapshot would hide leaks. */
  RAW_SYSCALL(madvise, snapshot, snapshot_size, MADV_DONTNEED);
  atomic_flag_clear(&is_forking);
}

static void memvet_after_fork_in_parent(void) { memvet_after_fork(1); }

static void memvet_after_fork_in_child(void) { memvet_after_fork(0); }

/* These three interpose the functions that fork without running the fork handlers. */

static pid_t memvet_fork(void) {
  memvet_before_fork();
  pid_t result = _Fork();
  memvet_after_fork(result);
  return result;
}

static long memvet_syscall(long number, long a, long b, long c, long d, long e, long f) {
  bool forks = number == SYS_fork || (number == SYS_clone && !(a & CLONE_VM) && !b);
  if (!forks) return syscall(number, a, b, c, d, e, f);
  memvet_before_fork();
  long result = syscall(number, a, b, c, d, e, f);
  memvet_after_fork(result);
  return result;
}

/* The child stays on its parent's stack, since `stack` may be in the pages that are about to be remapped. */
static int memvet_clone(int (*function)(void *), void *stack, int flags, void *argument, void *parent_id, void *tls,
                        void *child_id) {
  if (flags & CLONE_VM) return clone(function, stack, flags, argument, parent_id, tls, child_id);
  long result = memvet_syscall(SYS_clone, flags, 0, (long)parent_id, (long)child_id, (long)tls, 0);
  if (result == 0) RAW_SYSCALL(exit, function(argument));
  return (int)result;
}

static void memvet_do_nothing(void) {}

static const ElfW(Phdr) * find_segment(const struct dl_phdr_info *info, uint32_t type, uintptr_t address) {
  for (const ElfW(Phdr) *segment = info->dlpi_phdr; segment < info->dlpi_phdr + info->dlpi_phnum; segment++)
    if (segment->p_type == type && address - info->dlpi_addr - segment->p_vaddr < segment->p_memsz) return segment;
  return NULL;
}

static void replace_function(const struct dl_phdr_info *info, uintptr_t address, uintptr_t function) {
  uintptr_t page = address & -(uintptr_t)PAGE_BYTES;
  const ElfW(Phdr) *relro = find_segment(info, PT_GNU_RELRO, address);
  bool is_relro = relro && page + PAGE_BYTES <= info->dlpi_addr + relro->p_vaddr + relro->p_memsz;
  if (is_relro && RAW_SYSCALL(mprotect, page, PAGE_BYTES, PROT_READ | PROT_WRITE)) return;
  *(uintptr_t *)address = function;
  if (is_relro) RAW_SYSCALL(mprotect, page, PAGE_BYTES, PROT_READ);
}

static void apply_patch(const struct dl_phdr_info *info, const LayoutEntry *patch) {
  uintptr_t address = info->dlpi_addr + patch->offset;
  /* gcc's runtime skips a file whose version is 0. */
  if (patch->kind == PATCH_VERSION) *(uint32_t *)address = 0;
  if (patch->kind == PATCH_CONSTRUCTOR) replace_function(info, address, (uintptr_t)memvet_do_nothing);
  if (patch->kind == PATCH_FORK) replace_function(info, address, (uintptr_t)memvet_fork);
  if (patch->kind == PATCH_CLONE) replace_function(info, address, (uintptr_t)memvet_clone);
  if (patch->kind == PATCH_SYSCALL) replace_function(info, address, (uintptr_t)memvet_syscall);
}

static char *append_hex(char *end, uint64_t number) {
  *end++ = '-';
  for (int shift = 60; shift >= 0; shift -= 4) *end++ = "0123456789abcdef"[number >> shift & 15];
  *end = 0;
  return end;
}

/* The name changes whenever the object's file does, so a counter file is never mapped over another build. */
static bool format_counter_file_name(const char *path, char *name) {
  static char program[PATH_MAX];
  if (!*path && RAW_SYSCALL(readlink, "/proc/self/exe", program, sizeof program - 1) < 0) return false;
  static struct stat status;
  if (RAW_SYSCALL(stat, *path ? path : program, &status)) return false;
  char *end = append_string(name, "tally");
  end = append_hex(end, status.st_dev);
  end = append_hex(end, status.st_ino);
  end = append_hex(end, (uint64_t)status.st_size);
  append_hex(end, (uint64_t)status.st_mtim.tv_sec * 1000000000 + (uint64_t)status.st_mtim.tv_nsec);
  return true;
}

static CounterFile *map_counter_file(const char *name) {
  long descriptor = open_counter_file(name);
  if (descriptor < 0) return NULL;
  uint64_t size = 0;
  RAW_SYSCALL(pread64, descriptor, &size, sizeof size, 0);
  long address = RAW_SYSCALL(mmap, NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
  RAW_SYSCALL(close, descriptor);
  return address < 0 ? NULL : (CounterFile *)address;
}

static int memvet_admit_object(struct dl_phdr_info *info, size_t size, void *unused) {
  (void)size, (void)unused;
  InstrumentedObject *object = &objects[object_count];
  if (object_count == MAX_OBJECT_COUNT || !format_counter_file_name(info->dlpi_name, object->name)) return 0;
  CounterFile *counter_file = map_counter_file(object->name);
  if (!counter_file) return 0;
  object->base = (char *)info->dlpi_addr;
  object->counter_file = counter_file;
  object_count++;
  for (const LayoutEntry *range = get_variable_ranges(counter_file); range < get_patches(counter_file); range++)
    snapshot_size += range->size;
  for (size_t i = 0; i < counter_file->patch_count; i++) apply_patch(info, get_patches(counter_file) + i);
  return 0;
}

static int memvet_find_folder(struct dl_phdr_info *info, size_t size, void *unused) {
  (void)size, (void)unused;
  if (!find_segment(info, PT_LOAD, (uintptr_t)counter_directory)) return 0;
  char *end = append_string(counter_directory, info->dlpi_name);
  while (end > counter_directory && end[-1] != '/') *--end = 0;
  return 1;
}

/* Must run before the constructors of the instrumented objects. In a program, the checker probe calls it. */
EXPORTED void memvet_coverage_start(void) {
  if (*counter_directory || !dl_iterate_phdr || !__register_atfork) return;
  dl_iterate_phdr(memvet_find_folder, NULL);
  dl_iterate_phdr(memvet_admit_object, NULL);
  if (!object_count) return;
  long address = RAW_SYSCALL(mmap, NULL, snapshot_size + 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (address < 0) {
    while (object_count) objects[--object_count].counter_file->uncounted_process_count++;
    return;
  }
  snapshot = (char *)address;
  memvet_before_fork();
  memvet_after_fork_in_child();
  /* These handlers are registered before the library's own, and so run closest to the fork. */
  __register_atfork(memvet_before_fork, memvet_after_fork_in_parent, memvet_after_fork_in_child, NULL);
}

__attribute__((constructor)) static void memvet_offer_hooks(void) {
  static const CoverageHooks hooks = {memvet_coverage_start, memvet_before_fork, memvet_after_fork};
  memvet_coverage_hooks = &hooks;
}
