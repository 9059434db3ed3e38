/* Redirects the library's references to selected functions to thunks, including the tables of function pointers that
   the loader filled. The host's references, and libc's own, are unchanged. */
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <stdatomic.h>
#include <string.h>

#include "sweep-helper.h"

enum { MAX_IMPORT_COUNT = 256, MAX_SYMBOL_BYTES = 48 };

static struct {
  char symbol[MAX_SYMBOL_BYTES];
  WatchImportsRequestItem import;
} selected_imports[MAX_IMPORT_COUNT];
static size_t selected_import_count;
static unsigned long long last_load_count;
char unwatched_path[PATH_MAX];

void add_import(const WatchImportsRequestItem *import) {
  errno = E2BIG;
  if (selected_import_count == MAX_IMPORT_COUNT || strlen(import->symbol) >= MAX_SYMBOL_BYTES)
    host_fail("cannot watch a function");
  selected_imports[selected_import_count].import = *import;
  selected_imports[selected_import_count].import.symbol =
      strcpy(selected_imports[selected_import_count].symbol, import->symbol);
  selected_import_count++;
}

void *find_symbol(void *handle, const char *name) {
  bool was_running = *host->library_running;
  *host->library_running = false;
  void *found = dlsym(handle, name);
  *host->library_running = was_running;
  return found;
}

/* Most names differ in their first characters, and a call to a checker's strcmp is slow. */
static bool is_same_name(const char *first, const char *second) {
  while (*first && *first == *second) first++, second++;
  return *first == *second;
}

static int count_loads(struct dl_phdr_info *info, size_t size, void *count) {
  (void)size;
  *(unsigned long long *)count = info->dlpi_adds;
  return 1;
}

/* A library that has opened a plugin must look up a symbol in it before a call, so new objects are patched here. */
static void *handle_symbol_lookup(const Thunk *thunk, Registers *registers) {
  static atomic_flag is_watching = ATOMIC_FLAG_INIT;
  (void)registers;
  unsigned long long loaded;
  dl_iterate_phdr(count_loads, &loaded);
  if (loaded == last_load_count || atomic_flag_test_and_set(&is_watching)) return thunk->real;
  watch_imports();
  atomic_flag_clear(&is_watching);
  return thunk->real;
}

static ThunkHandler *select_thunk_handler(unsigned traits) {
  if (traits & TRAIT_LOOKS_UP) return handle_symbol_lookup;
  return traits & TRAIT_IS_NEW ? handle_operator_new : handle_io_call;
}

/* Returns NULL if `real` is not libc's function, but the library's own of that name, or a mock. */
static Thunk *get_import_thunk(const Objects *objects, const WatchImportsRequestItem *import, void *real) {
  const Object *owner = object_at(objects, real);
  return owner && owner->kind != OBJECT_OTHER ? get_thunk(select_thunk_handler(import->traits), real, *import) : NULL;
}

void *find_thunk(const char *symbol, void **address) {
  Thunk *thunk = find_existing_thunk(*address);
  if (thunk) *address = thunk->start;
  /* The library may not import the function, or may import it by an alias. */
  Objects objects = list_objects();
  for (size_t index = 0; index < selected_import_count; index++)
    if (is_same_name(symbol, selected_imports[index].symbol))
      thunk = get_import_thunk(&objects, &selected_imports[index].import, *address);
  release_objects(&objects);
  return thunk;
}

static bool is_text_relocation(const Object *object, const ElfW(Rela) * entry) {
  for (const ElfW(Phdr) *segment = object->segments; segment < object->segments + object->segment_count; segment++)
    if (segment->p_type == PT_LOAD && entry->r_offset - segment->p_vaddr < segment->p_memsz)
      return !(segment->p_flags & PF_W);
  return false;
}

static void redirect_slot(const Objects *objects, const Object *object, const ElfW(Rela) * entry,
                          const WatchImportsRequestItem *import) {
  const ElfW(Sym) *symbol = (const ElfW(Sym) *)dynamic_address(object, DT_SYMTAB) + ELF64_R_SYM(entry->r_info);
  size_t type = ELF64_R_TYPE(entry->r_info);
  if (is_text_relocation(object, entry)) {
    strncpy(unwatched_path, object->path, sizeof unwatched_path - 1);
    return;
  }
  uintptr_t *slot = (uintptr_t *)(object->base + entry->r_offset);
  void *real = (void *)*slot;
  /* With lazy binding, the slot may still point to the PLT stub that calls the loader. */
  bool is_unbound =
      type == R_X86_64_JUMP_SLOT && object_at(objects, real) == object && *slot != object->base + symbol->st_value;
  if (is_unbound) real = find_symbol(RTLD_DEFAULT, import->symbol);
  /* A variable may since have been set to another function. */
  if (type == R_X86_64_64 && real != find_symbol(RTLD_DEFAULT, import->symbol)) return;
  const Thunk *thunk = get_import_thunk(objects, import, real);
  if (thunk) host->overwrite(object, slot, (uintptr_t)thunk);
}

static void redirect_relocations(const Objects *objects, const Object *object, long address_tag, long size_tag) {
  const ElfW(Rela) *entries = dynamic_address(object, address_tag);
  const ElfW(Sym) *symbols = dynamic_address(object, DT_SYMTAB);
  const char *names = dynamic_address(object, DT_STRTAB);
  for (const ElfW(Rela) *entry = entries, *end = entries + dynamic_value(object, size_tag) / sizeof *entry; entry < end;
       entry++) {
    size_t type = ELF64_R_TYPE(entry->r_info);
    if (type != R_X86_64_JUMP_SLOT && type != R_X86_64_GLOB_DAT && type != R_X86_64_64) continue;
    /* The loader ignores the addend of the other types, and `ld -z mark-plt` writes one. */
    if (type == R_X86_64_64 && entry->r_addend) continue;
    const char *name = names + symbols[ELF64_R_SYM(entry->r_info)].st_name;
    /* Of the thousands of C++ names, only those of operator new matter. */
    if (name[0] == '_' && name[1] == 'Z' && name[2] != 'n') continue;
    for (size_t index = 0; index < selected_import_count; index++)
      if (is_same_name(name, selected_imports[index].symbol))
        redirect_slot(objects, object, entry, &selected_imports[index].import);
  }
}

void watch_imports(void) {
  int saved_errno = errno;
  dl_iterate_phdr(count_loads, &last_load_count);
  Objects objects = list_objects();
  for (const Object *object = objects.all; object < objects.all + objects.count; object++) {
    /* libstdc++ allocates for the library's strings, and reads and writes for its streams. */
    bool is_watched = object->kind == OBJECT_OTHER || strstr(object->path, "/libstdc++.so");
    if (!is_watched) continue;
    redirect_relocations(&objects, object, DT_RELA, DT_RELASZ);
    redirect_relocations(&objects, object, DT_JMPREL, DT_PLTRELSZ);
  }
  release_objects(&objects);
  errno = saved_errno;
}
