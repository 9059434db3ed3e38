/* Distinguishes the project's code from system tools. A file is the project's if it is under a root, if it is a copy
   of one that is, if it was compiled from a source there, or if it was created during the run and is no copy of a tool.
 */
#include <dirent.h>
#include <link.h>
#include <sys/mman.h>

#include "program-gate.h"

/* A root may be a home directory. */
enum { MAX_SEARCHED_ENTRIES = 200000 };

#define FOR_EACH_LIST_ENTRY(list_entry, workspace, name) \
  for (const char *list_entry = read_list(workspace, name); *list_entry; list_entry += strlen(list_entry) + 1)

/* The list ends with an empty string. */
static const char *read_list(Workspace *workspace, const char *name) {
  int descriptor = open_raw(AT_FDCWD, get_gate_file(workspace->path, name), O_RDONLY);
  long size = descriptor < 0 ? 0 : syscall(SYS_read, descriptor, workspace->list, MAX_LIST_BYTES - 2);
  if (descriptor >= 0) close_raw(descriptor);
  memset(workspace->list + (size < 0 ? 0 : size), 0, 2);
  return workspace->list;
}

/* The build cache may be inside the project, or newly filled. */
static bool is_memvet_helper(const char *real_path) {
  const char *name = strrchr(real_path, '/');
  return name && (!strcmp(name, "/memvet-keeper") || !strcmp(name, "/" LAUNCHER_NAME) ||
                  has_prefix(name, "/memvet-host") || has_prefix(name, "/vgpreload_"));
}

/* Only the system's package manager writes to these directories. */
static bool is_distribution_path(const char *path) {
  static const char *const prefixes[] = {"/bin/", "/sbin/", "/lib/", "/lib32/", "/lib64/", "/libexec/"};
  if (has_prefix(path, "/nix/store/") || has_prefix(path, "/gnu/store/") || has_prefix(path, "/snap/")) return true;
  if (has_prefix(path, "/usr/")) path += strlen("/usr");
  for (size_t index = 0; index < sizeof prefixes / sizeof *prefixes; index++)
    if (has_prefix(path, prefixes[index])) return true;
  return false;
}

/* Whether a package manager fills the directory at `path`, which is relative to `parent`. */
static bool is_package_directory(Workspace *workspace, int parent, const char *path) {
  const char *slash = strrchr(path, '/'), *name = slash ? slash + 1 : path;
  if (!strcmp(name, "node_modules") || !strcmp(name, "site-packages")) return true;
  char *end = stpcpy(workspace->other_path, path);
  strcpy(end, "/conda-meta");
  if (can_access(parent, workspace->other_path, F_OK)) return true;
  strcpy(end, "/pyvenv.cfg");
  return can_access(parent, workspace->other_path, F_OK);
}

/* A project keeps its tools in hidden directories. libtool keeps the project's programs in one. */
static bool is_hidden_name(const char *name) {
  return *name == '.' && strcmp(name, ".libs") && !has_prefix(name, ".libs/");
}

/* Examines the directories of real_path that come after its first `offset` bytes. */
static bool is_in_package_directory(Workspace *workspace, size_t offset) {
  strcpy(workspace->path, workspace->real_path);
  for (char *slash; (slash = strrchr(workspace->path, '/')) && slash > workspace->path + offset;) {
    *slash = '\0';
    if (is_package_directory(workspace, AT_FDCWD, workspace->path)) return true;
  }
  return false;
}

static bool is_under_root(Workspace *workspace) {
  FOR_EACH_LIST_ENTRY(root, workspace, "roots") {
    if (!has_prefix(workspace->real_path, root)) continue;
    const char *rest = workspace->real_path + strlen(root), *slash = rest;
    if (!*rest) return true;
    if (*rest != '/') continue;
    while (slash && !is_hidden_name(slash + 1)) slash = strchr(slash + 1, '/');
    if (!slash && !is_in_package_directory(workspace, strlen(root))) return true;
  }
  return false;
}

uint64_t hash_bytes(uint64_t hash, const char *bytes, size_t size) {
  for (size_t index = 0; index < size; index++) hash = (hash ^ (unsigned char)bytes[index]) * 0x100000001b3;
  return hash;
}

/* A hash of the machine code, which strip and install leave unchanged. Not every linker writes a build ID.
   Returns 0 unless it is a native ELF file. */
static uint64_t read_fingerprint(Workspace *workspace, int descriptor) {
  const ElfW(Ehdr) *header = (const void *)workspace->block;
  long size = syscall(SYS_pread64, descriptor, workspace->block, BLOCK_BYTES, 0L);
  if (size < (long)sizeof *header || memcmp(header->e_ident, ELFMAG, SELFMAG)) return 0;
  if (header->e_phentsize != sizeof(ElfW(Phdr))) return 0;
  uint64_t entry = header->e_entry;
  size = syscall(SYS_pread64, descriptor, workspace->block, BLOCK_BYTES, header->e_phoff);
  const ElfW(Phdr) *segment = (const void *)workspace->block;
  for (; (const char *)(segment + 1) <= workspace->block + size; segment++) {
    if (segment->p_type != PT_LOAD || !(segment->p_flags & PF_X)) continue;
    uint64_t hash = entry << 32 ^ segment->p_filesz, end = segment->p_offset + segment->p_filesz;
    /* The segment may begin with the file's header, which strip changes. */
    uint64_t start = segment->p_offset ? segment->p_offset : sizeof *header;
    if (end > start + BLOCK_BYTES) start = end - BLOCK_BYTES;
    size = end > start ? syscall(SYS_pread64, descriptor, workspace->block, end - start, start) : 0;
    return hash_bytes(hash, workspace->block, size < 0 ? 0 : (size_t)size) | 1;
  }
  return 0;
}

static uint64_t get_fingerprint(Workspace *workspace, int directory, const char *path) {
  int descriptor = open_raw(directory, path, O_RDONLY | O_NONBLOCK);
  if (descriptor < 0) return 0;
  uint64_t fingerprint = read_fingerprint(workspace, descriptor);
  close_raw(descriptor);
  return fingerprint;
}

static long long get_change_time_ms(const struct stat *status) {
  return status->st_ctim.tv_sec * 1000LL + status->st_ctim.tv_nsec / 1000000;
}

static long long read_start_time_ms(Workspace *workspace) {
  long long time_ms = 0;
  for (const char *digit = read_list(workspace, "start-time"); *digit; digit++) time_ms = time_ms * 10 + *digit - '0';
  return time_ms;
}

typedef struct {
  int output;
  int max_depth;
  long remaining_entry_count;
  /* Files that changed at this time or later are left out. */
  long long max_change_time_ms;
} IndexBuilder;

static void index_file(Workspace *workspace, IndexBuilder *builder, int directory, const char *path) {
  struct stat *status = &workspace->other_status;
  if (syscall(SYS_newfstatat, directory, path, status, 0) || !S_ISREG(status->st_mode)) return;
  if (!(status->st_mode & 0111) && !strstr(path, ".so")) return;
  if (get_change_time_ms(status) >= builder->max_change_time_ms) return;
  uint64_t fingerprint = get_fingerprint(workspace, directory, path);
  if (fingerprint) syscall(SYS_write, builder->output, &fingerprint, sizeof fingerprint);
}

/* `path` may also be a file. */
static void index_tree(Workspace *workspace, IndexBuilder *builder, int parent, const char *path, int depth) {
  int directory = open_raw(parent, path, O_RDONLY | O_DIRECTORY | (depth ? O_NOFOLLOW : 0));
  if (directory < 0) {
    index_file(workspace, builder, parent, path);
    return;
  }
  char *entries = workspace->entries[depth];
  for (long size;
       builder->remaining_entry_count > 0 && (size = syscall(SYS_getdents64, directory, entries, BLOCK_BYTES)) > 0;) {
    for (const struct dirent64 *entry; size > 0; builder->remaining_entry_count--) {
      entry = (const void *)entries;
      entries += entry->d_reclen;
      size -= entry->d_reclen;
      const char *name = entry->d_name;
      /* A symlink in the project may point to a tool. */
      if (is_hidden_name(name) || (entry->d_type == DT_LNK && builder->max_depth > 0)) continue;
      if (entry->d_type != DT_DIR && entry->d_type != DT_UNKNOWN) index_file(workspace, builder, directory, name);
      else if (depth < builder->max_depth && !is_package_directory(workspace, directory, name))
        index_tree(workspace, builder, directory, name, depth + 1);
    }
    entries = workspace->entries[depth];
  }
  close_raw(directory);
}

/* Opens the fingerprints of the files in a list's directories. The first process that needs them builds them. */
static int open_index(Workspace *workspace, bool is_for_tools) {
  const char *list_name = is_for_tools ? "tool-directories" : "roots";
  const char *index_name = is_for_tools ? "tool-fingerprints" : "project-fingerprints";
  int existing = open_raw(AT_FDCWD, get_gate_file(workspace->path, index_name), O_RDONLY);
  if (existing >= 0) return existing;
  long long start_time_ms = read_start_time_ms(workspace);
  append_number(stpcpy(workspace->name, "fingerprints."), (uint64_t)syscall(SYS_gettid));
  IndexBuilder builder = {
      .output = open_raw(AT_FDCWD, get_gate_file(workspace->path, workspace->name), O_RDWR | O_CREAT | O_TRUNC),
      .max_depth = is_for_tools ? 0 : MAX_SEARCH_DEPTH - 1,
      .remaining_entry_count = MAX_SEARCHED_ENTRIES,
  };
  if (builder.output < 0) return -1;
  FOR_EACH_LIST_ENTRY(path, workspace, list_name) {
    /* A test may build a program into a directory on PATH. */
    stpcpy(stpcpy(workspace->path, path), "/");
    builder.max_change_time_ms = is_for_tools && !is_distribution_path(workspace->path) ? start_time_ms : LLONG_MAX;
    index_tree(workspace, &builder, AT_FDCWD, path, 0);
  }
  get_gate_file(workspace->other_path, index_name);
  syscall(SYS_renameat2, AT_FDCWD, get_gate_file(workspace->path, workspace->name), AT_FDCWD, workspace->other_path, 0);
  return builder.output;
}

static bool is_indexed(Workspace *workspace, uint64_t fingerprint, bool is_for_tools) {
  int index = fingerprint ? open_index(workspace, is_for_tools) : -1;
  if (index < 0) return false;
  bool is_found = false;
  for (long offset = 0, size;
       !is_found && (size = syscall(SYS_pread64, index, workspace->block, BLOCK_BYTES, offset)) > 0; offset += size)
    for (long block_offset = 0; block_offset < size; block_offset += sizeof fingerprint)
      is_found |= !memcmp(workspace->block + block_offset, &fingerprint, sizeof fingerprint);
  close_raw(index);
  return is_found;
}

static bool contains_root_path(Workspace *workspace, const char *strings, size_t size) {
  FOR_EACH_LIST_ENTRY(root, workspace, "roots") {
    size_t length = strlen(root);
    for (const char *string = strings, *end; (end = memchr(string, '\0', size - (size_t)(string - strings)));
         string = end + 1)
      if ((size_t)(end - string) >= length && !memcmp(string, root, length) &&
          (!string[length] || string[length] == '/'))
        return true;
  }
  return false;
}

static bool has_source_under_root(Workspace *workspace, const char *image, size_t size) {
  const ElfW(Ehdr) *header = (const void *)image;
  if (header->e_shoff > size || header->e_shnum * sizeof(ElfW(Shdr)) > size - header->e_shoff) return false;
  if (header->e_shstrndx >= header->e_shnum) return false;
  const ElfW(Shdr) *sections = (const void *)(image + header->e_shoff);
  for (const ElfW(Shdr) *section = sections; section < sections + header->e_shnum; section++) {
    uint64_t name_offset = sections[header->e_shstrndx].sh_offset + section->sh_name;
    if (name_offset > size - sizeof ".debug_line_str") continue;
    if (strncmp(image + name_offset, ".debug_line_str", sizeof ".debug_line_str") &&
        strncmp(image + name_offset, ".debug_str", sizeof ".debug_str"))
      continue;
    if (section->sh_offset > size || section->sh_size > size - section->sh_offset) continue;
    if (contains_root_path(workspace, image + section->sh_offset, section->sh_size)) return true;
  }
  return false;
}

/* Whether the debug information of the resolved file, which must be a native ELF file, names a path under a root. */
static bool is_compiled_from_root(Workspace *workspace) {
  int descriptor = open_raw(workspace->directory, workspace->opened_path, O_RDONLY);
  if (descriptor < 0) return false;
  size_t size = (size_t)workspace->status.st_size;
  long image = syscall(SYS_mmap, NULL, size, PROT_READ, MAP_PRIVATE, descriptor, 0L);
  close_raw(descriptor);
  if (image == -1) return false;
  bool has_source = has_source_under_root(workspace, (const char *)image, size);
  syscall(SYS_munmap, image, size);
  return has_source;
}

bool is_project_file(Workspace *workspace, FileRole role) {
  if (is_memvet_helper(workspace->real_path)) return false;
  if (is_under_root(workspace)) return true;
  if (is_distribution_path(workspace->real_path)) return false;
  uint64_t fingerprint = get_fingerprint(workspace, workspace->directory, workspace->opened_path);
  if (is_indexed(workspace, fingerprint, false)) return true;
  /* A package manager may have compiled a tool inside the project. */
  bool is_packaged = is_in_package_directory(workspace, 0);
  if (fingerprint && !is_packaged && is_compiled_from_root(workspace)) return true;
  if (get_change_time_ms(&workspace->status) < read_start_time_ms(workspace)) return false;
  /* A test may install its tools. A library that it installs may have been built from the project. */
  if (role == FILE_PROGRAM && is_packaged) return false;
  return !is_indexed(workspace, fingerprint, true);
}
