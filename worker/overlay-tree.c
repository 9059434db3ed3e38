/* The names and files that an overlay has changed, and their copies on disk. */
#include <ftw.h>
#include <inttypes.h>
#include <search.h>
#include <sys/sendfile.h>
#include <sys/xattr.h>
#include <time.h>

#include "overlay-server.h"

static Overlay *overlays;

Overlay *get_overlay(uint64_t id) {
  for (Overlay *overlay = overlays; overlay; overlay = overlay->next)
    if (overlay->id == id) return overlay;
  PREPEND_NEW(overlays)->id = id;
  return overlays;
}

static int remove_visited(const char *path, const struct stat *status, int type, struct FTW *position) {
  (void)status, (void)type, (void)position;
  remove(path);
  return 0;
}

void remove_recursively(const char *path) { nftw(path, remove_visited, 16, FTW_DEPTH | FTW_PHYS); }

static void keep_entry(void *entry) { (void)entry; }

#define FREE_LIST(list, ...) \
  for (__typeof__(list) item; (item = list); list = item->next, free(item)) __VA_ARGS__

void remove_overlay(uint64_t id) {
  Overlay **link = &overlays;
  while (*link && (*link)->id != id) link = &(*link)->next;
  Overlay *overlay = *link;
  if (!overlay) return;
  *link = overlay->next;
  char path[PATH_MAX];
  snprintf(path, sizeof path, "%s/overlay-%" PRIu64, server_directory, id);
  if (overlay->is_changed) remove_recursively(path);
  tdestroy(overlay->entry_index, keep_entry);
  FREE_LIST(overlay->entries, free(item->key), free(item->location));
  FREE_LIST(overlay->inodes, free(item->copy_path), free(item->original_path));
  FREE_LIST(overlay->snapshots, free(item->path), free(item->location));
  FREE_LIST(overlay->working_directories, free(item->location));
  free(overlay);
}

/* The overlay's directory exists from its first change on, which lets a client skip the server until then. */
static void mark_changed(Overlay *overlay) {
  if (overlay->is_changed) return;
  char path[PATH_MAX];
  snprintf(path, sizeof path, "%s/overlay-%" PRIu64, server_directory, overlay->id);
  mkdir(path, 0700);
  overlay->is_changed = true;
}

static int compare_keys(const void *first, const void *second) {
  return strcmp(((const Entry *)first)->key, ((const Entry *)second)->key);
}

Entry *find_entry(const Overlay *overlay, const char *key) {
  Entry **found = tfind(&(Entry){.key = (char *)key}, &overlay->entry_index, compare_keys);
  return found ? *found : NULL;
}

void set_entry(Overlay *overlay, const char *key, const char *location) {
  Entry *entry = find_entry(overlay, key);
  if (!entry) {
    entry = PREPEND_NEW(overlay->entries);
    entry->key = require_allocation(strdup(key));
    require_allocation(tsearch(entry, &overlay->entry_index, compare_keys));
  }
  free(entry->location);
  entry->location = location ? require_allocation(strdup(location)) : NULL;
  File named, parent;
  strcpy(named.key, key);
  if (!load_parent(overlay, &named, &parent)) clock_gettime(CLOCK_REALTIME, &get_inode(overlay, &parent)->modified_at);
}

Inode *find_inode(const Overlay *overlay, const struct stat *status) {
  for (Inode *inode = overlay->inodes; inode; inode = inode->next) {
    if (inode->device == status->st_dev && inode->number == status->st_ino) return inode;
    /* The number of a deleted copy may have been reused. */
    bool has_copy = inode->copy_path && !(inode->is_copy_deleted && status->st_nlink);
    if (has_copy && inode->copy_device == status->st_dev && inode->copy_number == status->st_ino) return inode;
  }
  return NULL;
}

Inode *get_inode(Overlay *overlay, File *file) {
  if (!file->inode) file->inode = find_inode(overlay, &file->status);
  if (file->inode) return file->inode;
  mark_changed(overlay);
  Inode *inode = file->inode = PREPEND_NEW(overlay->inodes);
  inode->device = file->status.st_dev;
  inode->number = file->status.st_ino;
  /* For a directory, 1 means that the count of its subdirectories is unknown. */
  inode->link_count = S_ISDIR(file->status.st_mode) ? 1 : file->status.st_nlink;
  return inode;
}

long allocate_path(Overlay *overlay, const char *suffix, char path[PATH_MAX]) {
  mark_changed(overlay);
  int prefix_length =
      snprintf(path, PATH_MAX, "%s/overlay-%" PRIu64 "/%u", server_directory, overlay->id, ++overlay->file_count);
  if ((size_t)prefix_length + strlen(suffix) >= PATH_MAX) return errno = ENAMETOOLONG, -errno;
  if (strcmp(suffix, "/")) strcat(path, suffix);
  for (char *slash = path + prefix_length; (slash = strchr(slash, '/')); *slash++ = '/') {
    *slash = 0;
    if (mkdir(path, 0700)) return -errno;
  }
  return 0;
}

/* Holes stay holes. */
static bool copy_content(int source, int copy, off_t size) {
  for (off_t offset = 0; (offset = lseek(source, offset, SEEK_DATA)) >= 0;) {
    off_t end = lseek(source, offset, SEEK_HOLE);
    if (end < 0 || lseek(copy, offset, SEEK_SET) < 0) return false;
    for (ssize_t count = 1; offset < end && count;)
      if ((count = sendfile(copy, source, &offset, (size_t)(end - offset))) < 0) return false;
  }
  return errno == ENXIO && !ftruncate(copy, size);
}

void copy_metadata(const File *file, const char *copy_path) {
  static char names[XATTR_LIST_MAX], value[XATTR_SIZE_MAX];
  ssize_t names_size = llistxattr(file->location, names, sizeof names);
  for (char *name = names; name < names + names_size; name += strlen(name) + 1) {
    ssize_t size = lgetxattr(file->location, name, value, sizeof value);
    if (size >= 0) setxattr(copy_path, name, value, (size_t)size, 0);
  }
  /* Without privilege, the copy of another user's file belongs to this user. */
  if (chown(copy_path, file->status.st_uid, file->status.st_gid)) errno = 0;
  chmod(copy_path, file->status.st_mode & 07777);
  utimensat(AT_FDCWD, copy_path, (struct timespec[]){file->status.st_atim, file->status.st_mtim}, 0);
}

bool create_copy(const File *file, const char *path, bool keeps_content) {
  if (S_ISDIR(file->status.st_mode)) return !mkdir(path, 0700);
  int copy = open(path, O_WRONLY | O_CREAT | O_EXCL, 0600), source = -1;
  bool is_copied = copy >= 0;
  if (is_copied && keeps_content && S_ISREG(file->status.st_mode))
    is_copied = (source = open(file->location, O_RDONLY)) >= 0 && copy_content(source, copy, file->status.st_size);
  if (source >= 0) close(source);
  if (copy >= 0) close(copy);
  return is_copied;
}

long copy_file(const Request *request, File *file, bool keeps_content) {
  Inode *inode = get_inode(request->overlay, file);
  if (inode->copy_path && !inode->is_copy_deleted) return 0;
  char name[PATH_MAX] = "", path[PATH_MAX];
  /* The location of a deleted file is a link in /proc. */
  if (S_ISLNK(file->status.st_mode) || readlink(file->location, name, sizeof name - 1) < 0)
    strcpy(name, file->location);
  struct stat status;
  if (allocate_path(request->overlay, name, path) || !create_copy(file, path, keeps_content) || stat(path, &status))
    return reject_request(request, "%s cannot be copied into %s: %m", name, server_directory);
  copy_metadata(file, path);
  if (!inode->copy_path && !strcmp(name, file->location)) inode->original_path = require_allocation(strdup(name));
  free(inode->copy_path);
  inode->copy_path = require_allocation(strdup(path));
  inode->copy_device = status.st_dev;
  inode->copy_number = status.st_ino;
  inode->is_copy_deleted = false;
  request->overlay->copy_count++;
  return 0;
}

const char *get_metadata_path(const File *file) {
  const Inode *inode = file->inode;
  return inode && inode->copy_path && !inode->is_copy_deleted ? inode->copy_path : file->location;
}

const char *get_content_path(const File *file) {
  return S_ISREG(file->status.st_mode) ? get_metadata_path(file) : file->location;
}

struct stat get_visible_status(const File *file) {
  struct stat status = file->status, copy;
  const Inode *inode = file->inode;
  if (!inode) return status;
  if (get_metadata_path(file) != file->location && !lstat(inode->copy_path, &copy)) {
    copy.st_mode = (status.st_mode & S_IFMT) | (copy.st_mode & ~(mode_t)S_IFMT);
    copy.st_rdev = status.st_rdev;
    if (!S_ISREG(status.st_mode)) copy.st_size = status.st_size;
    status = copy;
  }
  status.st_dev = inode->device;
  status.st_ino = inode->number;
  status.st_nlink = inode->link_count;
  if (inode->modified_at.tv_sec) status.st_mtim = status.st_ctim = inode->modified_at;
  return status;
}

long list_directory(const Overlay *overlay, const char *location, long (*visit)(const char *, mode_t, void *),
                    void *data) {
  DIR *directory = opendir(location);
  if (!directory) return -errno;
  size_t length = location[1] ? strlen(location) : 0;
  long result = 0;
  struct stat status;
  for (struct dirent *real; !result && (real = readdir(directory));) {
    char key[PATH_MAX + NAME_MAX + 2];
    snprintf(key, sizeof key, "%.*s/%s", (int)length, location, real->d_name);
    if (!strcmp(real->d_name, ".") || !strcmp(real->d_name, "..") || find_entry(overlay, key)) continue;
    if (real->d_type != DT_UNKNOWN) result = visit(real->d_name, DTTOIF(real->d_type), data);
    else if (!lstat(key, &status)) result = visit(real->d_name, status.st_mode, data);
  }
  closedir(directory);
  for (const Entry *entry = overlay->entries; entry && !result; entry = entry->next) {
    bool is_inside = strrchr(entry->key, '/') == entry->key + length && !strncmp(entry->key, location, length);
    if (is_inside && entry->location && !lstat(entry->location, &status))
      result = visit(entry->key + length + 1, status.st_mode, data);
  }
  return result;
}
