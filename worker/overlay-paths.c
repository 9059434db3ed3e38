/* Resolves a path as the kernel would, if the overlay's changes were real. */
#include <ctype.h>
#include <linux/magic.h>
#include <sys/vfs.h>

#include "overlay-server.h"

enum { MAX_SYMLINK_COUNT = 40 };

long load_file(const Overlay *overlay, const char *location, File *file) {
  memmove(file->location, location, strlen(location) + 1);
  file->exists = !lstat(file->location, &file->status);
  file->inode = file->exists ? find_inode(overlay, &file->status) : NULL;
  return file->exists || errno == ENOENT ? 0 : -errno;
}

static void remove_last_component(char *path) {
  char *slash = strrchr(path, '/');
  slash[slash == path] = 0;
}

long load_parent(const Overlay *overlay, const File *file, File *parent) {
  strcpy(parent->location, file->key);
  remove_last_component(parent->location);
  long result = load_file(overlay, parent->location, parent);
  return result || parent->exists ? result : -ENOENT;
}

/* A directory has at most one name. */
static const char *find_directory_key(const Overlay *overlay, const char *location) {
  for (const Entry *entry = overlay->entries; entry; entry = entry->next)
    if (entry->location && !strcmp(entry->location, location)) return entry->key;
  return location;
}

void move_to_parent(const Overlay *overlay, char location[PATH_MAX], bool *is_redirected) {
  const char *key = find_directory_key(overlay, location);
  if (key != location) {
    strcpy(location, key);
    *is_redirected = true;
  }
  remove_last_component(location);
}

long get_visible_path(const Overlay *overlay, const char *location, char path[PATH_MAX]) {
  char current[PATH_MAX], *start = path + PATH_MAX - 1;
  bool is_redirected;
  *start = 0;
  for (strcpy(current, location); current[1]; move_to_parent(overlay, current, &is_redirected)) {
    const char *name = strrchr(find_directory_key(overlay, current), '/');
    if (strlen(name) > (size_t)(start - path)) return -ENAMETOOLONG;
    start -= strlen(name);
    memcpy(start, name, strlen(name));
  }
  if (!*start) *--start = '/';
  memmove(path, start, strlen(start) + 1);
  return 0;
}

/* A link in /proc/<pid> leads to an open file, which may have no path. Then the link is its location. */
static long follow_process_link(const Overlay *overlay, const char *link, File *file) {
  char target[PATH_MAX] = "";
  struct stat status;
  if (stat(link, &status) || readlink(link, target, sizeof target - 1) < 0) return -errno;
  for (const Snapshot *snapshot = overlay->snapshots; snapshot; snapshot = snapshot->next) {
    if (strcmp(snapshot->path, target)) continue;
    file->is_redirected = true;
    return load_file(overlay, snapshot->location, file);
  }
  bool has_path = *target == '/' && !load_file(overlay, target, file) && file->exists;
  if (has_path && file->status.st_ino == status.st_ino && file->status.st_dev == status.st_dev) return 0;
  strcpy(file->location, link);
  file->exists = true;
  file->status = status;
  file->inode = find_inode(overlay, &status);
  return 0;
}

static WorkingDirectory *find_working_directory(const Overlay *overlay, long pid) {
  WorkingDirectory *directory = overlay->working_directories;
  while (directory && directory->pid != pid) directory = directory->next;
  return directory;
}

/* A process has its parent's, until either of them changes its own. */
static const char *get_working_directory(const Request *request) {
  if (!request->overlay->working_directories) return NULL;
  long pid = read_status_field(request->thread_id, "Tgid:", 10);
  for (; pid > 1; pid = read_status_field((pid_t)pid, "PPid:", 10)) {
    const WorkingDirectory *directory = find_working_directory(request->overlay, pid);
    if (directory) return directory->location;
  }
  return NULL;
}

static void store_working_directory(Overlay *overlay, long pid, const char *location) {
  WorkingDirectory *directory = find_working_directory(overlay, pid);
  if (!directory) directory = PREPEND_NEW(overlay->working_directories);
  directory->pid = (pid_t)pid;
  free(directory->location);
  directory->location = location ? require_allocation(strdup(location)) : NULL;
}

void set_working_directory(const Request *request, const char *location) {
  Overlay *overlay = request->overlay;
  const char *previous = get_working_directory(request);
  if (!location && !previous) return;
  char path[64];
  snprintf(path, sizeof path, "/proc/%d/task/%d/children", request->thread_id, request->thread_id);
  FILE *children = fopen(path, "re");
  for (int child; children && fscanf(children, "%d", &child) == 1;)
    if (!find_working_directory(overlay, child)) store_working_directory(overlay, child, previous);
  if (children) fclose(children);
  store_working_directory(overlay, read_status_field(request->thread_id, "Tgid:", 10), location);
}

long resolve_descriptor(const Request *request, int descriptor, File *file) {
  *file->key = 0;
  file->has_trailing_slash = false;
  const char *location = descriptor == AT_FDCWD ? get_working_directory(request) : NULL;
  file->is_redirected = location;
  if (location) return load_file(request->overlay, location, file);
  char link[64];
  if (descriptor == AT_FDCWD) snprintf(link, sizeof link, "/proc/%d/cwd", request->thread_id);
  else snprintf(link, sizeof link, "/proc/%d/fd/%d", request->thread_id, descriptor);
  long result = follow_process_link(request->overlay, link, file);
  return result == -ENOENT ? -EBADF : result;
}

static bool is_in_process_directory(const char *location) {
  return !strncmp(location, "/proc/", strlen("/proc/")) && isdigit(location[strlen("/proc/")]);
}

/* Moves `file` from a directory to the component `name`, without following a link. */
static long enter_component(const Request *request, const char *name, int length, File *file) {
  const Overlay *overlay = request->overlay;
  if (!file->exists) return -ENOENT;
  if (!S_ISDIR(file->status.st_mode)) return -ENOTDIR;
  if (file->inode && access(get_metadata_path(file), X_OK)) return file->is_redirected = true, -errno;
  if (length > NAME_MAX) return -ENAMETOOLONG;
  *file->key = 0;
  if (length <= 2 && !strncmp(name, "..", (size_t)length)) {
    if (length == 2) move_to_parent(overlay, file->location, &file->is_redirected);
    return load_file(overlay, file->location, file);
  }
  char key[PATH_MAX];
  if (snprintf(key, sizeof key, "%s/%.*s", file->location[1] ? file->location : "", length, name) >= PATH_MAX)
    return -ENAMETOOLONG;
  strcpy(file->key, key);
  const Entry *entry = find_entry(overlay, key);
  if (!entry) return load_file(overlay, key, file);
  file->is_redirected = true;
  if (entry->location) return load_file(overlay, entry->location, file);
  strcpy(file->location, key);
  file->exists = false;
  file->inode = NULL;
  return 0;
}

/* Puts the link's target before `rest` in `pending`, and moves `file` to the directory that it is relative to. */
static long expand_symlink(const Request *request, const char *rest, char pending[PATH_MAX], File *file) {
  char target[PATH_MAX] = "";
  if (!strcmp(file->location, "/proc/self") || !strcmp(file->location, "/proc/thread-self"))
    snprintf(target, sizeof target, "%d", request->thread_id);
  else if (readlink(file->location, target, sizeof target - 1) < 0) return -errno;
  if (strlen(target) + strlen(rest) >= PATH_MAX) return -ENAMETOOLONG;
  strcpy(pending, strcat(target, rest));
  remove_last_component(file->key);
  long result = load_file(request->overlay, *target == '/' ? "/" : file->key, file);
  *file->key = 0;
  return result;
}

long resolve_path(const Request *request, int directory, const char *path, int flags, File *file) {
  *file->key = 0;
  file->is_redirected = file->has_trailing_slash = false;
  if (!*path && !(flags & AT_EMPTY_PATH)) return -ENOENT;
  long result = *path == '/' ? load_file(request->overlay, "/", file) : resolve_descriptor(request, directory, file);
  char pending[PATH_MAX];
  const char *rest = strcpy(pending, path);
  for (int symlink_count = 0; !result && *(rest += strspn(rest, "/"));) {
    const char *name = rest;
    rest += strcspn(rest, "/");
    file->has_trailing_slash = *rest;
    result = enter_component(request, name, (int)(rest - name), file);
    if (result || !file->exists || !S_ISLNK(file->status.st_mode) || (!*rest && flags & AT_SYMLINK_NOFOLLOW)) continue;
    if (++symlink_count > MAX_SYMLINK_COUNT) return -ELOOP;
    if (is_in_process_directory(file->location)) {
      result = follow_process_link(request->overlay, file->key, file);
      *file->key = 0;
    } else {
      result = expand_symlink(request, rest, pending, file);
      rest = pending;
    }
  }
  if (!result && file->has_trailing_slash && file->exists && !S_ISDIR(file->status.st_mode)) return -ENOTDIR;
  return result;
}

long resolve_argument(const Request *request, int directory, uint64_t path_address, int flags, File *file) {
  char path[PATH_MAX] = "";
  long result = !path_address && flags & AT_EMPTY_PATH ? 0 : read_string(request, path_address, path);
  file->is_redirected = false;
  return result ? result : resolve_path(request, directory, path, flags, file);
}

bool is_excluded(const Request *request, const File *file) {
  if (file->is_redirected) return false;
  char target[PATH_MAX] = "";
  bool is_deleted = is_in_process_directory(file->location) && readlink(file->location, target, sizeof target - 1) > 0;
  const char *path = is_deleted ? target : file->location, *directory = request->client->join.excluded_directories;
  for (; *directory; directory += strlen(directory) + 1)
    if (!strncmp(path, directory, strlen(directory)) && path[strlen(directory)] == '/') return true;
  return false;
}

bool is_unchanged(const File *file) { return !file->is_redirected && !file->inode; }

bool is_kernel_interface(const File *file) {
  enum { CONFIGFS = 0x62656570, MQUEUE = 0x19800202 };
  static const long types[] = {PROC_SUPER_MAGIC,
                               SYSFS_MAGIC,
                               CGROUP_SUPER_MAGIC,
                               CGROUP2_SUPER_MAGIC,
                               DEBUGFS_MAGIC,
                               TRACEFS_MAGIC,
                               SELINUX_MAGIC,
                               SECURITYFS_MAGIC,
                               NSFS_MAGIC,
                               CONFIGFS,
                               MQUEUE};
  struct statfs status;
  if (statfs(file->location, &status)) return false;
  for (size_t i = 0; i < sizeof types / sizeof *types; i++)
    if (status.f_type == types[i]) return true;
  return false;
}
