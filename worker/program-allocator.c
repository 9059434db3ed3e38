/* Decides from a program's symbols whether Memcheck must not replace its operator new.

   Memcheck replaces the standard forms of operator new and delete wherever they are defined. A test framework such as
   CppUTest also has forms of its own, as in new(__FILE__, __LINE__), which Memcheck does not know. Their blocks would
   be passed to a mismatched delete. If none is replaced, all forms call libc's malloc, which Memcheck replaces. */
#include "program-allocator.h"

#include <fcntl.h>
#include <link.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

typedef struct {
  bool has_symbol_table, defines_malloc, defines_delete, defines_custom_new, imports_custom_new;
} AllocatorSymbols;

static bool is_custom_new(const char *name) {
  if (strncmp(name, "_Znw", 4) && strncmp(name, "_Zna", 4)) return false;
  const char *parameters = name[4] ? name + 5 : "";
  /* Placement new, the forms with std::nothrow_t or std::align_val_t, and a part that the compiler has split off. */
  static const char *const standard[] = {"", "Pv", "RKSt9nothrow_t", "St11align_val_t",
                                         "St11align_val_tRKSt9nothrow_t"};
  size_t length = strcspn(parameters, "@.");
  for (size_t index = 0; index < sizeof standard / sizeof *standard; index++)
    if (length == strlen(standard[index]) && !strncmp(parameters, standard[index], length)) return false;
  return true;
}

static bool is_within(size_t size, uint64_t offset, uint64_t length) {
  return offset <= size && length <= size - offset;
}

static AllocatorSymbols read_allocator_symbols(const char *image, size_t size) {
  AllocatorSymbols allocator_symbols = {0};
  const ElfW(Ehdr) *header = (const void *)image;
  if (size < sizeof *header || memcmp(image, ELFMAG, SELFMAG) || header->e_shentsize != sizeof(ElfW(Shdr)))
    return allocator_symbols;
  if (!is_within(size, header->e_shoff, header->e_shnum * sizeof(ElfW(Shdr)))) return allocator_symbols;
  const ElfW(Shdr) *sections = (const void *)(image + header->e_shoff);
  for (const ElfW(Shdr) *table = sections; table < sections + header->e_shnum; table++) {
    if ((table->sh_type != SHT_SYMTAB && table->sh_type != SHT_DYNSYM) || table->sh_link >= header->e_shnum) continue;
    const ElfW(Shdr) *names = sections + table->sh_link;
    if (!is_within(size, table->sh_offset, table->sh_size) || !is_within(size, names->sh_offset, names->sh_size))
      continue;
    if (!names->sh_size || image[names->sh_offset + names->sh_size - 1]) continue;
    allocator_symbols.has_symbol_table |= table->sh_type == SHT_SYMTAB;
    const ElfW(Sym) *symbols = (const void *)(image + table->sh_offset);
    for (const ElfW(Sym) *symbol = symbols; symbol < symbols + table->sh_size / sizeof *symbols; symbol++) {
      const char *name = symbol->st_name < names->sh_size ? image + names->sh_offset + symbol->st_name : "";
      bool is_defined = symbol->st_shndx != SHN_UNDEF;
      if (is_custom_new(name))
        *(is_defined ? &allocator_symbols.defines_custom_new : &allocator_symbols.imports_custom_new) = true;
      allocator_symbols.defines_malloc |= is_defined && !strcmp(name, "malloc");
      allocator_symbols.defines_delete |= is_defined && !strcmp(name, "_ZdlPv");
    }
  }
  return allocator_symbols;
}

bool has_custom_operator_new(const char *program) {
  int descriptor = open(program, O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return false;
  struct stat status;
  char *image =
      fstat(descriptor, &status) ? MAP_FAILED : mmap(NULL, status.st_size, PROT_READ, MAP_SHARED, descriptor, 0);
  close(descriptor);
  if (image == MAP_FAILED) return false;
  AllocatorSymbols allocator_symbols = read_allocator_symbols(image, status.st_size);
  munmap(image, status.st_size);
  /* With a malloc of its own, no allocation would reach libc's. A stripped program exports only the standard forms. */
  if (allocator_symbols.defines_malloc) return false;
  return allocator_symbols.imports_custom_new ||
         (allocator_symbols.defines_delete &&
          (allocator_symbols.defines_custom_new || !allocator_symbols.has_symbol_table));
}
