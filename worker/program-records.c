/* Resolves the files that a process runs, and records them in the exec interposer's directory. */
#include <errno.h>
#include <sys/mman.h>

#include "program-gate.h"

char *unobserved_program;

char *get_gate_file(char *path, const char *name) {
  stpcpy(stpcpy(stpcpy(path, get_gate_directory()), "/"), name);
  return path;
}

void *map_memory(size_t size) {
  long address = syscall(SYS_mmap, NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0L);
  return address == -1 ? NULL : (void *)address;
}

Workspace *open_workspace(void) {
  int saved_errno = errno;
  Workspace *workspace = map_memory(sizeof *workspace);
  errno = saved_errno;
  if (!workspace) return NULL;
  workspace->saved_errno = saved_errno;
  /* An invalid argument is reported once, in the function that the program called. */
  VALGRIND_DISABLE_ERROR_REPORTING;
  return workspace;
}

void close_workspace(Workspace *workspace) {
  VALGRIND_ENABLE_ERROR_REPORTING;
  int saved_errno = workspace->saved_errno;
  syscall(SYS_munmap, workspace, sizeof *workspace);
  errno = saved_errno;
}

char *append_number(char *end, uint64_t value) {
  uint64_t divisor = 1;
  while (value / divisor >= 10) divisor *= 10;
  for (; divisor; divisor /= 10) *end++ = (char)('0' + value / divisor % 10);
  *end = '\0';
  return end;
}

char *get_descriptor_path(char *path, int descriptor) {
  append_number(stpcpy(path, "/proc/self/fd/"), (unsigned)descriptor);
  return path;
}

/* realpath takes kilobytes of stack. Under Valgrind, opening /proc/self/exe gives the program in every release, and
   readlink does not. */
bool resolve_file(Workspace *workspace, int directory, const char *path) {
  int descriptor = open_raw(directory, path, O_PATH);
  if (descriptor < 0) return false;
  workspace->directory = directory;
  workspace->opened_path = path;
  get_descriptor_path(workspace->name, descriptor);
  long length = syscall(SYS_readlinkat, AT_FDCWD, workspace->name, workspace->real_path, PATH_MAX - 1);
  bool has_status = syscall(SYS_fstat, descriptor, &workspace->status) == 0;
  close_raw(descriptor);
  workspace->real_path[length < 0 ? 0 : length] = '\0';
  return length > 0 && has_status && S_ISREG(workspace->status.st_mode);
}

void record_file(Workspace *workspace, const char *kind) {
  const struct stat *status = &workspace->status;
  char *end = append_number(stpcpy(stpcpy(workspace->name, kind), "."), status->st_dev);
  end = append_number(stpcpy(end, "-"), status->st_ino);
  append_number(stpcpy(end, "-"), (uint64_t)status->st_mtim.tv_sec * 1000000000 + (uint64_t)status->st_mtim.tv_nsec);
  get_gate_file(workspace->path, workspace->name);
  if (syscall(SYS_symlinkat, workspace->real_path, AT_FDCWD, workspace->path) == 0 || errno == EEXIST) return;
  if (unobserved_program) strcpy(unobserved_program, workspace->real_path);
}

void map_unobserved_file(Workspace *workspace) {
  int descriptor = open_raw(AT_FDCWD, get_gate_file(workspace->path, "unobserved"), O_RDWR);
  if (descriptor < 0) return;
  long address = syscall(SYS_mmap, NULL, PATH_MAX, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0L);
  if (address != -1) unobserved_program = (char *)address;
  close_raw(descriptor);
}
