#include "relink.h"

#include <dlfcn.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "checker.h"
#include "coverage-hook.h"
#include "objects.h"

#if defined(__x86_64__)
enum { RELOCATE_WORD = R_X86_64_64, RELOCATE_DATA = R_X86_64_GLOB_DAT, RELOCATE_CALL = R_X86_64_JUMP_SLOT };
/* The loader ignores the addend of the other two types. `ld -z mark-plt` stores a PLT offset there. */
static bool has_addend(size_t type) { return type == RELOCATE_WORD; }
#elif defined(__aarch64__)
enum { RELOCATE_WORD = R_AARCH64_ABS64, RELOCATE_DATA = R_AARCH64_GLOB_DAT, RELOCATE_CALL = R_AARCH64_JUMP_SLOT };
static bool has_addend(size_t type) { return (void)type, true; }
#else
#error "memvet's host supports only x86-64 and AArch64."
#endif

#ifdef MEMVET_IN_PROCESS
/* The bindings of Node, its libc and its other libraries must not change. */
enum { OWNS_PROCESS = false };
#else
enum { OWNS_PROCESS = true };
#endif

enum { MAX_LINK_MAP_SEARCH_WORDS = 128, VERSION_INDEX_MASK = 0x7fff };

/* The state of the open_as_linked call in progress. */
static PER_CLIENT struct {
  bool is_pending;
  const char *path;
  size_t preexisting_object_count;
  Buffer excluded_symbols;
  void *handle;
  Objects objects;
} load_state;

void (*before_constructors_hook)(void);

bool is_loader_running(void) { return load_state.is_pending; }

static bool is_newly_loaded(const Object *object) {
  return object >= load_state.objects.all + load_state.preexisting_object_count;
}

static bool is_excluded_symbol(const char *name) {
  for (size_t offset = 0; offset < load_state.excluded_symbols.size;
       offset += strlen((char *)load_state.excluded_symbols.data + offset) + 1)
    if (!strcmp(name, (char *)load_state.excluded_symbols.data + offset)) return true;
  return false;
}

/* Whether the library's definition of `name` overrides the one in `owner`. */
static bool is_overridable(const Object *owner, const char *name) {
  if (!owner || is_excluded_symbol(name)) return false;
  /* `operator new` and the sanitizers' entry points must stay the checker's. */
  if (owner->kind == OBJECT_TOOL) return name[0] != '_';
  if (owner->kind == OBJECT_RUNTIME) return strncmp(name, "_Z", 2);
  /* LD_PRELOAD objects take precedence in a linked program too. Inside Node, `owner` may be any earlier library. */
  return !OWNS_PROCESS && !is_newly_loaded(owner);
}

/* Tests the Bloom filter of a DT_GNU_HASH table, which is much faster under a checker than dlsym. */
static bool may_define(const uint32_t *table, uint32_t hash) {
  if (!table) return true;
  uint32_t words = table[2], shift = table[3];
  uint64_t word = ((const uint64_t *)(const void *)(table + 4))[hash / 64 % words];
  return (word >> hash % 64) & (word >> (hash >> shift) % 64) & 1;
}

static bool any_may_define(const Buffer *tables, const char *name) {
  uint32_t hash = 5381;
  for (; *name; name++) hash = hash * 33 + (uint8_t)*name;
  for (size_t offset = 0; offset < tables->size; offset += sizeof(void *))
    if (may_define(*(const uint32_t **)(void *)(tables->data + offset), hash)) return true;
  return false;
}

/* Returns the version that `object` requires in its reference to `symbol`, or NULL. */
static const char *get_required_version(const Object *object, size_t symbol) {
  const ElfW(Half) *indexes = dynamic_address(object, DT_VERSYM);
  const char *file = dynamic_address(object, DT_VERNEED);
  while (indexes && file) {
    const ElfW(Verneed) *need = (const void *)file;
    const char *entry = file + need->vn_aux;
    for (unsigned i = 0; i < need->vn_cnt; i++) {
      const ElfW(Vernaux) *version = (const void *)entry;
      if (version->vna_other == (indexes[symbol] & VERSION_INDEX_MASK))
        return (const char *)dynamic_address(object, DT_STRTAB) + version->vna_name;
      entry += version->vna_next;
    }
    file = need->vn_next ? file + need->vn_next : NULL;
  }
  return NULL;
}

static void *find_library_definition(const char *name, const char *version) {
  void *address = dlsym(load_state.handle, name);
  const Object *owner = object_at(&load_state.objects, address);
  if (!owner || owner->kind != OBJECT_OTHER) return NULL;
  /* A library without version definitions satisfies any version. */
  if (!version || !dynamic_value(owner, DT_VERDEF)) return address;
  address = dlvsym(load_state.handle, name, version);
  return object_at(&load_state.objects, address) == owner ? address : NULL;
}

void overwrite_slot(const Object *object, uintptr_t *slot, uintptr_t value) {
  uintptr_t page_size = (uintptr_t)getpagesize(), page = (uintptr_t)slot & -page_size;
  const ElfW(Phdr) *relro = find_segment(object, PT_GNU_RELRO);
  uintptr_t start = relro ? object->base + relro->p_vaddr : 0, end = relro ? start + relro->p_memsz : 0;
  bool is_relro = page >= (start & -page_size) && page < (end & -page_size);
  if (is_relro && mprotect((void *)page, page_size, PROT_READ | PROT_WRITE)) host_fail("cannot bind a symbol");
  *slot = value;
  if (is_relro) mprotect((void *)page, page_size, PROT_READ);
}

static void rebind_table(const Object *object, long address_tag, long size_tag, const Buffer *hash_tables) {
  const ElfW(Rela) *entries = dynamic_address(object, address_tag);
  const ElfW(Sym) *symbols = dynamic_address(object, DT_SYMTAB);
  const char *names = dynamic_address(object, DT_STRTAB);
  size_t count = dynamic_value(object, size_tag) / sizeof *entries;
  /* Skip the relative relocations, which come first and have no symbol. */
  for (size_t i = address_tag == DT_RELA ? dynamic_value(object, DT_RELACOUNT) : 0; i < count; i++) {
    size_t type = ELF64_R_TYPE(entries[i].r_info), symbol = ELF64_R_SYM(entries[i].r_info);
    if (type != RELOCATE_WORD && type != RELOCATE_DATA && type != RELOCATE_CALL) continue;
    uintptr_t *slot = (uintptr_t *)(object->base + entries[i].r_offset);
    uintptr_t addend = has_addend(type) ? (uintptr_t)entries[i].r_addend : 0;
    const Object *owner = object_at(&load_state.objects, (void *)(*slot - addend));
    const char *name = names + symbols[symbol].st_name;
    if (!owner || (owner->kind == OBJECT_OTHER && is_newly_loaded(owner))) continue;
    if (!any_may_define(hash_tables, name) || !is_overridable(owner, name)) continue;
    void *definition = find_library_definition(name, get_required_version(object, symbol));
    if (definition) overwrite_slot(object, slot, (uintptr_t)definition + addend);
  }
}

static void rebind_symbols(void) {
  const Object *first = load_state.objects.all, *end = first + load_state.objects.count;
  Buffer hash_tables = {0};
  for (const Object *object = first; object < end; object++)
    if (object->kind == OBJECT_OTHER)
      *(const void **)(void *)buffer_append(&hash_tables, sizeof(void *)) = dynamic_address(object, DT_GNU_HASH);
  for (const Object *object = first; object < end; object++) {
    /* libc is rebound too: its getopt must set the library's own `optind`. */
    bool is_affected = object->kind != OBJECT_TOOL && (OWNS_PROCESS || is_newly_loaded(object));
    if (!is_affected || dynamic_value(object, DT_TEXTREL)) continue;
    rebind_table(object, DT_RELA, DT_RELASZ, &hash_tables);
    rebind_table(object, DT_JMPREL, DT_PLTRELSZ, &hash_tables);
  }
  buffer_release(&hash_tables);
}

typedef struct {
  struct link_map **maps;
  unsigned count;
} SearchList;

/* The global search order is in a private field of the program's link map, so it is identified by its content. */
static SearchList *find_search_list(struct link_map *program, struct link_map *library) {
  for (size_t word = 0; word < MAX_LINK_MAP_SEARCH_WORDS; word++) {
    SearchList *list = (SearchList *)((void **)program + word);
    if (list->count < 2 || list->count > load_state.objects.count || (uintptr_t)list->maps % sizeof(void *)) continue;
    if (!checker_is_valid(list->maps, list->count * sizeof(void *)) || list->maps[0] != program) continue;
    for (unsigned i = 1; i < list->count; i++)
      if (list->maps[i] == library) return list;
  }
  return NULL;
}

/* Reorders the global scope for later lookups: the library's plugins, and dlsym. */
static void move_before_libc(struct link_map *program, struct link_map *library) {
  /* The loader would make the library global only after its constructors, which may open plugins. */
  void *global_handle = dlopen(load_state.path, RTLD_NOW | RTLD_NOLOAD | RTLD_GLOBAL);
  if (global_handle) dlclose(global_handle);
  SearchList *list = find_search_list(program, library);
  if (!list) return;
  unsigned libc = 0, first = 0;
  while (list->maps[first] != library) first++;
  while (libc < first && !strstr(list->maps[libc]->l_name, "/libc.so")) libc++;
  for (; first < list->count; first++, libc++) {
    struct link_map *moved = list->maps[first];
    for (unsigned i = first; i > libc; i--) list->maps[i] = list->maps[i - 1];
    list->maps[libc] = moved;
  }
}

static void relink_library(void) {
  load_state.is_pending = false;
  load_state.objects = list_objects();
  struct link_map *program = dlopen(NULL, RTLD_NOW), *library = program;
  for (load_state.preexisting_object_count = 0; library && strcmp(library->l_name, load_state.path);
       library = library->l_next)
    load_state.preexisting_object_count++;
  load_state.handle = library;
  if (library) rebind_symbols();
  if (library && OWNS_PROCESS) move_before_libc(program, library);
  release_objects(&load_state.objects);
  if (memvet_coverage_hooks) memvet_coverage_hooks->start();
}

/* Called by the constructor in companion.c. */
EXPORTED void memvet_relink(void) {
  if (!load_state.is_pending) return;
  relink_library();
  if (before_constructors_hook) before_constructors_hook();
}

void *open_as_linked(const char *path, Bytes excluded_symbols) {
  buffer_clear(&load_state.excluded_symbols);
  memmove(buffer_append(&load_state.excluded_symbols, excluded_symbols.size), excluded_symbols.data,
          excluded_symbols.size);
  load_state.path = path;
  load_state.is_pending = true;
  void *handle = dlopen(path, RTLD_NOW | (OWNS_PROCESS ? RTLD_GLOBAL : RTLD_LOCAL));
  /* Inside Node, companion.c's object may already be loaded, in which case its constructor did not run again. */
  if (handle && load_state.is_pending) relink_library();
  load_state.is_pending = false;
  return handle;
}
