/* The system calls that add, remove or move a name. */
#include "overlay-handlers.h"

/* Inode numbers of new files, which no file system's own reach. */
static const ino_t FIRST_NEW_INODE_NUMBER = (ino_t)1 << 52;

static long require_writable_parent(const Request *request, const File *file, File *parent) {
  long result = *file->key ? load_parent(request->overlay, file, parent) : -EBUSY;
  if (result) return result;
  if (parent->inode && !parent->inode->link_count) return -ENOENT;
  if (access(get_metadata_path(parent), W_OK | X_OK)) return -errno;
  if (is_kernel_interface(parent)) return reject_request(request, "%s is a kernel interface", file->key);
  uid_t user = geteuid();
  struct stat status = get_visible_status(parent);
  bool is_protected = file->exists && status.st_mode & S_ISVTX && user && user != status.st_uid;
  return is_protected && user != get_visible_status(file).st_uid ? -EPERM : 0;
}

long allocate_file(const Request *request, File *file, File *parent) {
  long result = file->exists ? -EEXIST : require_writable_parent(request, file, parent);
  char path[PATH_MAX];
  if (result || (result = get_visible_path(request->overlay, parent->location, path))) return result;
  const char *name = strrchr(file->key, '/');
  if (strlen(path) + strlen(name) >= PATH_MAX) return -ENAMETOOLONG;
  strcpy(path[1] ? path + strlen(path) : path, name);
  if (!allocate_path(request->overlay, path, file->location)) return 0;
  return reject_request(request, "%s cannot be created in %s: %m", path, server_directory);
}

long register_file(const Request *request, File *file, const File *parent) {
  Overlay *overlay = request->overlay;
  if (lstat(file->location, &file->status)) return -errno;
  Inode *inode = file->inode = PREPEND_NEW(overlay->inodes);
  inode->device = get_visible_status(parent).st_dev;
  inode->number = FIRST_NEW_INODE_NUMBER + overlay->file_count;
  inode->link_count = *file->key != 0;
  inode->copy_path = require_allocation(strdup(file->location));
  inode->copy_device = file->status.st_dev;
  inode->copy_number = file->status.st_ino;
  if (*file->key) set_entry(overlay, file->key, file->location);
  return 0;
}

long create_node(const Request *request, PathArgument path, mode_t mode, const char *link_target) {
  File file, parent;
  long result = resolve_argument(request, path.directory, path.address, AT_SYMLINK_NOFOLLOW, &file);
  if (result) return result;
  if (is_excluded(request, &file)) return RESULT_CONTINUE;
  if (!file.exists && file.has_trailing_slash && !S_ISDIR(mode)) return -ENOENT;
  if (S_ISCHR(mode) || S_ISBLK(mode)) return reject_request(request, "%s would be a device", file.location);
  if ((result = allocate_file(request, &file, &parent))) return result;
  if (link_target) result = symlink(link_target, file.location);
  else if (S_ISDIR(mode)) result = mkdir(file.location, apply_umask(request, mode));
  else result = mknod(file.location, (mode & S_IFMT) | apply_umask(request, mode), 0);
  return result ? -errno : register_file(request, &file, &parent);
}

long create_symlink(const Request *request, uint64_t target_address, PathArgument path) {
  char target[PATH_MAX];
  long result = read_string(request, target_address, target);
  return result ? result : create_node(request, path, S_IFLNK, target);
}

long create_link(const Request *request, PathArgument old_path, PathArgument new_path, int flags) {
  File source, file, parent;
  int source_flags = (flags & AT_EMPTY_PATH) | (flags & AT_SYMLINK_FOLLOW ? 0 : AT_SYMLINK_NOFOLLOW);
  long result = resolve_argument(request, old_path.directory, old_path.address, source_flags, &source);
  if (result || (result = resolve_argument(request, new_path.directory, new_path.address, AT_SYMLINK_NOFOLLOW, &file)))
    return result;
  if (is_excluded(request, &source) && is_excluded(request, &file)) return RESULT_CONTINUE;
  if (!source.exists || !source.status.st_nlink) return -ENOENT;
  if (file.exists) return -EEXIST;
  if (S_ISDIR(source.status.st_mode)) return -EPERM;
  if ((result = require_writable_parent(request, &file, &parent))) return result;
  if (get_visible_status(&source).st_dev != get_visible_status(&parent).st_dev) return -EXDEV;
  get_inode(request->overlay, &source)->link_count++;
  set_entry(request->overlay, file.key, source.location);
  return 0;
}

static long report_not_empty(const char *name, mode_t mode, void *data) {
  (void)name, (void)mode, (void)data;
  return -ENOTEMPTY;
}

/* Checks that `file` can be removed, by a call that expects a directory or one that does not. */
static long require_removable(const Request *request, const File *file, bool expects_directory) {
  if (!S_ISDIR(file->status.st_mode)) return expects_directory ? -ENOTDIR : 0;
  return expects_directory ? list_directory(request->overlay, file->location, report_not_empty, NULL) : -EISDIR;
}

static void decrement_link_count(Overlay *overlay, File *file) {
  Inode *inode = get_inode(overlay, file);
  /* Frees the disk space of temporary files. */
  if (!--inode->link_count && inode->copy_path && S_ISREG(file->status.st_mode))
    inode->is_copy_deleted = !unlink(inode->copy_path);
}

long remove_name(const Request *request, PathArgument path, int flags) {
  File file, parent;
  long result = resolve_argument(request, path.directory, path.address, AT_SYMLINK_NOFOLLOW, &file);
  if (result) return result;
  if (is_excluded(request, &file)) return RESULT_CONTINUE;
  if (!file.exists) return -ENOENT;
  if (!*file.key) return flags & AT_REMOVEDIR ? -EINVAL : -EISDIR;
  if ((result = require_writable_parent(request, &file, &parent))) return result;
  if ((result = require_removable(request, &file, flags & AT_REMOVEDIR))) return result;
  set_entry(request->overlay, file.key, NULL);
  decrement_link_count(request->overlay, &file);
  return 0;
}

static bool is_ancestor(const Overlay *overlay, const File *directory, const File *descendant) {
  char location[PATH_MAX];
  bool is_redirected;
  for (strcpy(location, descendant->location); location[1]; move_to_parent(overlay, location, &is_redirected))
    if (!strcmp(location, directory->location)) return true;
  return false;
}

long rename_file(const Request *request, PathArgument old_path, PathArgument new_path, unsigned flags) {
  Overlay *overlay = request->overlay;
  File source, target, source_parent, target_parent;
  long result = resolve_argument(request, old_path.directory, old_path.address, AT_SYMLINK_NOFOLLOW, &source);
  if (result ||
      (result = resolve_argument(request, new_path.directory, new_path.address, AT_SYMLINK_NOFOLLOW, &target)))
    return result;
  if (is_excluded(request, &source) && is_excluded(request, &target)) return RESULT_CONTINUE;
  if (flags && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE) return -EINVAL;
  bool is_exchange = flags == RENAME_EXCHANGE, is_directory = source.exists && S_ISDIR(source.status.st_mode);
  if (!source.exists || (is_exchange && !target.exists)) return -ENOENT;
  if (flags == RENAME_NOREPLACE && target.exists) return -EEXIST;
  if (target.has_trailing_slash && !is_directory && !is_exchange) return -ENOTDIR;
  if ((result = require_writable_parent(request, &source, &source_parent))) return result;
  if ((result = require_writable_parent(request, &target, &target_parent))) return result;
  if (get_visible_status(&source_parent).st_dev != get_visible_status(&target_parent).st_dev) return -EXDEV;
  if (target.exists && source.status.st_dev == target.status.st_dev && source.status.st_ino == target.status.st_ino)
    return 0;
  if (is_ancestor(overlay, &source, &target_parent) || (is_exchange && is_ancestor(overlay, &target, &source_parent)))
    return -EINVAL;
  if (target.exists && !is_exchange) {
    if ((result = require_removable(request, &target, is_directory))) return result;
    decrement_link_count(overlay, &target);
  }
  set_entry(overlay, source.key, is_exchange ? target.location : NULL);
  set_entry(overlay, target.key, source.location);
  return 0;
}
