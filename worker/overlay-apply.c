/* Applies an overlay's changes to the real files, if that loses nothing. Each file appears whole, by a rename. */
#include "overlay-server.h"

typedef enum { CONTENT_SAME, CONTENT_TRUNCATED, CONTENT_DIFFERENT } ContentChange;

static ContentChange compare_content(const char *original_path, const char *copy_path) {
  static char original_bytes[1 << 16], copy_bytes[1 << 16];
  FILE *original = fopen(original_path, "re"), *copy = fopen(copy_path, "re");
  ContentChange change = original && copy ? CONTENT_SAME : CONTENT_DIFFERENT;
  for (size_t count = 1; change == CONTENT_SAME && count;) {
    count = fread(original_bytes, 1, sizeof original_bytes, original);
    size_t copy_count = fread(copy_bytes, 1, sizeof copy_bytes, copy);
    if (copy_count > count || memcmp(original_bytes, copy_bytes, copy_count)) change = CONTENT_DIFFERENT;
    else if (copy_count < count) change = CONTENT_TRUNCATED;
  }
  if (original) fclose(original);
  if (copy) fclose(copy);
  return change;
}

/* The kernel grants a write lease only on a file that no other descriptor has open. */
static bool is_open_elsewhere(const char *path) {
  int file = open(path, O_RDONLY | O_NONBLOCK);
  bool is_open = file < 0 || (fcntl(file, F_SETLEASE, F_WRLCK) && errno == EAGAIN);
  if (file >= 0) close(file);
  return is_open;
}

/* A rename over `path` must not detach it from another name, owner or descriptor. */
static bool can_replace(const char *path, const char *copy_path, bool is_inherited) {
  struct stat original, copy;
  if (lstat(path, &original) || lstat(copy_path, &copy) || !S_ISREG(original.st_mode) || !S_ISREG(copy.st_mode))
    return false;
  ContentChange change = compare_content(path, copy_path);
  if (change != CONTENT_DIFFERENT) return change == CONTENT_SAME;
  return !is_inherited && original.st_nlink == 1 && original.st_uid == copy.st_uid && !is_open_elsewhere(path);
}

static bool is_in_overlay(const char *location) {
  return !strncmp(location, server_directory, strlen(server_directory));
}

static bool has_changed_original(const Overlay *overlay, const Inode *inode) {
  const Entry *entry = inode->original_path ? find_entry(overlay, inode->original_path) : NULL;
  bool is_replaced = entry && (!entry->location || strcmp(entry->location, entry->key));
  return inode->original_path && !inode->is_copy_deleted && !is_replaced;
}

static bool can_apply(const Overlay *overlay) {
  struct stat status;
  for (const Entry *entry = overlay->entries; entry; entry = entry->next) {
    bool exists = !lstat(entry->key, &status);
    if (!entry->location) {
      if (exists) return false;
    } else if (!is_in_overlay(entry->location)) {
      if (strcmp(entry->location, entry->key)) return false;
    } else if (exists && !can_replace(entry->key, entry->location, false)) return false;
  }
  for (const Inode *inode = overlay->inodes; inode; inode = inode->next) {
    if (!has_changed_original(overlay, inode) || lstat(inode->original_path, &status) || !S_ISREG(status.st_mode))
      continue;
    if (!can_replace(inode->original_path, inode->copy_path, inode->is_inherited)) return false;
  }
  return true;
}

static bool apply_regular_file(const File *copy, const char *path) {
  struct stat status;
  if (!lstat(path, &status) && compare_content(path, copy->location) == CONTENT_SAME)
    return status.st_mode == copy->status.st_mode || !chmod(path, copy->status.st_mode & 07777);
  char temporary[PATH_MAX + 32];
  snprintf(temporary, sizeof temporary, "%.*s/.memvet-%d", (int)(strrchr(path, '/') - path), path, getpid());
  chmod(copy->location, 0600);
  bool is_copied = create_copy(copy, temporary, true);
  if (is_copied) copy_metadata(copy, temporary);
  if (is_copied && !rename(temporary, path)) return true;
  int error = errno;
  unlink(temporary);
  return errno = error, false;
}

/* Creates at `path` the new file at `location`, and all that is in it. */
static bool apply_entry(const Overlay *overlay, const char *location, const char *path) {
  File file;
  char child_path[PATH_MAX] = "";
  if (load_file(overlay, location, &file)) return false;
  if (S_ISREG(file.status.st_mode)) return apply_regular_file(&file, path);
  if (S_ISLNK(file.status.st_mode))
    return readlink(location, child_path, PATH_MAX - 1) > 0 && !symlink(child_path, path);
  if (!S_ISDIR(file.status.st_mode)) return !mknod(path, file.status.st_mode, 0);
  if (mkdir(path, 0700)) return false;
  size_t length = strlen(location);
  for (const Entry *entry = overlay->entries; entry; entry = entry->next) {
    if (!entry->location || strrchr(entry->key, '/') != entry->key + length || strncmp(entry->key, location, length))
      continue;
    if (snprintf(child_path, PATH_MAX, "%s%s", path, entry->key + length) >= PATH_MAX)
      return errno = ENAMETOOLONG, false;
    if (!apply_entry(overlay, entry->location, child_path)) return false;
  }
  return !chmod(path, file.status.st_mode & 07777);
}

int apply_overlay(const Overlay *overlay) {
  if (!can_apply(overlay)) return 0;
  for (const Inode *inode = overlay->inodes; inode; inode = inode->next) {
    File copy;
    struct stat status;
    if (!has_changed_original(overlay, inode) || lstat(inode->original_path, &status)) continue;
    if (load_file(overlay, inode->copy_path, &copy)) return errno;
    if (S_ISREG(status.st_mode) && !apply_regular_file(&copy, inode->original_path)) return errno;
    bool has_new_mode = S_ISDIR(status.st_mode) && status.st_mode != copy.status.st_mode;
    if (has_new_mode && chmod(inode->original_path, copy.status.st_mode & 07777)) return errno;
  }
  for (const Entry *entry = overlay->entries; entry; entry = entry->next) {
    bool is_new = entry->location && is_in_overlay(entry->location) && !is_in_overlay(entry->key);
    if (is_new && !apply_entry(overlay, entry->location, entry->key)) return errno;
  }
  return 0;
}
