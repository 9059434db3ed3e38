/* Reads data that the frameworks do not export. A layout may differ from the expected one, so strings are validated. */
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cases.h"

enum { VBITS_OK = 1, MAX_STRING_BYTES = 4096 };

typedef struct {
  const char *name;
  void *address;
} SymbolSearch;

static uintptr_t find_symbol_value(const char *image, size_t size, const char *name) {
  const ElfW(Ehdr) *header = (const void *)image;
  if (header->e_shoff + header->e_shnum * sizeof(ElfW(Shdr)) > size) return 0;
  const ElfW(Shdr) *sections = (const void *)(image + header->e_shoff);
  for (const ElfW(Shdr) *table = sections; table < sections + header->e_shnum; table++) {
    if (table->sh_type != SHT_SYMTAB && table->sh_type != SHT_DYNSYM) continue;
    const ElfW(Sym) *symbols = (const void *)(image + table->sh_offset);
    const char *names = image + sections[table->sh_link].sh_offset;
    for (size_t i = 0; i < table->sh_size / sizeof *symbols; i++) {
      const char *candidate = names + symbols[i].st_name;
      if (*candidate == *name && symbols[i].st_shndx != SHN_UNDEF && !strcmp(candidate, name))
        return symbols[i].st_value;
    }
  }
  return 0;
}

/* The exec interposer defines this for a program started through the loader, whose /proc/self/exe is the loader. */
__attribute__((weak)) extern const char *memvet_program_path;

static int search_object(struct dl_phdr_info *object, size_t size, void *data) {
  (void)size;
  SymbolSearch *search = data;
  const char *program = &memvet_program_path && memvet_program_path ? memvet_program_path : "/proc/self/exe";
  int descriptor = open(*object->dlpi_name ? object->dlpi_name : program, O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return 0;
  struct stat status;
  char *image =
      fstat(descriptor, &status) ? MAP_FAILED : mmap(NULL, status.st_size, PROT_READ, MAP_SHARED, descriptor, 0);
  close(descriptor);
  if (image == MAP_FAILED) return 0;
  uintptr_t value = find_symbol_value(image, status.st_size, search->name);
  munmap(image, status.st_size);
  if (value) search->address = (void *)(object->dlpi_addr + value);
  return value != 0;
}

void *find_symbol(const char *name) {
  SymbolSearch search = {name, NULL};
  int saved_errno = errno;
  dl_iterate_phdr(search_object, &search);
  errno = saved_errno;
  return search.address;
}

const char *read_string(uintptr_t address) {
  (void)VALGRIND_MAKE_MEM_DEFINED(&address, sizeof address);
  const char *text = (const char *)address;
  for (size_t i = 0; text && i < MAX_STRING_BYTES; i++) {
    char undefined_bits;
    if (VALGRIND_GET_VBITS(text + i, &undefined_bits, 1) != VBITS_OK || undefined_bits) return NULL;
    if (!text[i]) return text;
  }
  return NULL;
}

/* std::cout, as LLVM's library names it. */
extern __attribute__((weak)) char _ZNSt3__14coutE;

size_t get_cxx_string_size(void) { return (&_ZNSt3__14coutE ? 3 : 4) * sizeof(void *); }

const char *read_cxx_string(const void *string) {
  const uintptr_t *words = string;
  if (!&_ZNSt3__14coutE) return read_string(words[0]);
  bool is_long = *(const char *)string & 1;
  return read_string(is_long ? words[2] : (uintptr_t)string + 1);
}
