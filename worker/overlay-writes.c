/* The system calls that open a file, or change its content or metadata. */
#include <sys/xattr.h>

#include "overlay-handlers.h"

typedef struct {
  char path[PATH_MAX];
  int flags;
} FifoOpening;

static long open_fifo(const Request *request, void *argument) {
  const FifoOpening *opening = argument;
  return send_descriptor(request, open(opening->path, opening->flags), opening->flags);
}

/* A pipe, a socket, or a deleted file that this process alone can reach: inherited ones were replaced by copies. */
static bool is_anonymous(const File *file) {
  struct stat link;
  return !file->is_redirected && !S_ISLNK(file->status.st_mode) && !*file->key && !lstat(file->location, &link) &&
         S_ISLNK(link.st_mode) &&
         (!file->status.st_nlink || !(S_ISREG(file->status.st_mode) || S_ISDIR(file->status.st_mode)));
}

static long prepare_content_write(const Request *request, File *file, bool keeps_content) {
  if (S_ISBLK(file->status.st_mode)) return reject_request(request, "%s is a block device", file->location);
  if (!S_ISREG(file->status.st_mode) || is_anonymous(file)) return 0;
  if (access(get_metadata_path(file), W_OK)) return -errno;
  if (!is_kernel_interface(file)) return copy_on_write(request, file, keeps_content);
  int pid;
  if (sscanf(file->location, "/proc/%d/", &pid) == 1) return 0;
  return reject_request(request, "%s is a kernel interface", file->location);
}

static long create_file(const Request *request, File *file, int flags, mode_t mode) {
  bool is_unnamed = (flags & O_TMPFILE) == O_TMPFILE;
  if (is_unnamed) {
    if (!file->exists) return -ENOENT;
    if (!S_ISDIR(file->status.st_mode)) return -ENOTDIR;
    if (strlen(file->location) + sizeof "/#tmpfile" > PATH_MAX) return -ENAMETOOLONG;
    strcat(strcpy(file->key, file->location[1] ? file->location : ""), "/#tmpfile");
    file->exists = false;
    flags &= ~O_TMPFILE;
  } else if (file->has_trailing_slash) return -EISDIR;
  File parent;
  long result = allocate_file(request, file, &parent);
  if (result) return result;
  int descriptor = open(file->location, (flags & ~O_DIRECT) | O_CREAT, apply_umask(request, mode));
  if (is_unnamed) *file->key = 0;
  if (descriptor >= 0) register_file(request, file, &parent);
  return send_descriptor(request, descriptor, flags);
}

long open_file(const Request *request, PathArgument path, int flags, mode_t mode) {
  if (flags & O_PATH) flags &= O_PATH | O_CLOEXEC | O_DIRECTORY | O_NOFOLLOW;
  bool is_write = (flags & O_ACCMODE) != O_RDONLY || flags & O_TRUNC;
  bool is_exclusive = flags & O_CREAT && flags & O_EXCL;
  path.flags = flags & O_NOFOLLOW || is_exclusive ? AT_SYMLINK_NOFOLLOW : 0;
  File file;
  long result = is_write || flags & O_CREAT ? resolve_argument(request, path.directory, path.address, path.flags, &file)
                                            : resolve_for_read(request, path, &file);
  if (result) return result;
  if (is_excluded(request, &file)) return RESULT_CONTINUE;
  if ((flags & O_TMPFILE) == O_TMPFILE || (!file.exists && flags & O_CREAT))
    return create_file(request, &file, flags, mode);
  if (!file.exists) return -ENOENT;
  if (is_exclusive) return -EEXIST;
  if (S_ISLNK(file.status.st_mode))
    return flags & O_PATH ? reject_request(request, "%s is a new symbolic link, opened with O_PATH", file.key) : -ELOOP;
  if (S_ISDIR(file.status.st_mode) && (is_write || flags & O_CREAT)) return -EISDIR;
  if (flags & O_DIRECTORY && !S_ISDIR(file.status.st_mode)) return -ENOTDIR;
  if (is_write && (result = prepare_content_write(request, &file, !(flags & O_TRUNC)))) return result;
  if (is_unchanged(&file)) return RESULT_CONTINUE;
  /* The kernel passes no O_PATH descriptor to another process. */
  if (flags & O_PATH) flags |= O_NONBLOCK;
  flags &= ~(O_CREAT | O_EXCL | O_NOFOLLOW | O_PATH | O_DIRECT);
  if (!S_ISFIFO(file.status.st_mode))
    return send_descriptor(request, open(get_content_path(&file), flags | O_NOCTTY), flags);
  FifoOpening *opening = require_allocation(malloc(sizeof *opening));
  strcpy(opening->path, file.location);
  opening->flags = flags;
  return run_in_thread(request, open_fifo, opening);
}

/* Returns 0 if the server must apply the change to `file`. */
static long resolve_for_change(const Request *request, PathArgument path, File *file) {
  long result = resolve_argument(request, path.directory, path.address, path.flags, file);
  if (result || !file->exists) return result ? result : -ENOENT;
  if (is_excluded(request, file) || is_anonymous(file)) return RESULT_CONTINUE;
  return is_kernel_interface(file) ? reject_request(request, "%s is a kernel interface", file->location) : 0;
}

long truncate_file(const Request *request, PathArgument path, off_t size) {
  File file;
  long result = resolve_for_change(request, path, &file);
  if (result) return result;
  if (!S_ISREG(file.status.st_mode)) return S_ISDIR(file.status.st_mode) ? -EISDIR : -EINVAL;
  if (size < 0) return -EINVAL;
  if ((result = prepare_content_write(request, &file, size > 0))) return result;
  return truncate(file.inode->copy_path, size) ? -errno : 0;
}

/* Returns 0 once `file` has a copy. Its owner may change it, and with `allows_writers` whoever may write to it. */
static long prepare_metadata_change(const Request *request, PathArgument path, bool allows_writers, File *file) {
  long result = resolve_for_change(request, path, file);
  if (result) return result;
  bool is_owner = !geteuid() || geteuid() == get_visible_status(file).st_uid;
  if (!is_owner && !allows_writers) return -EPERM;
  if (!is_owner && access(get_metadata_path(file), W_OK)) return -errno;
  return copy_on_write(request, file, true);
}

long change_mode(const Request *request, PathArgument path, mode_t mode) {
  File file;
  long result = prepare_metadata_change(request, path, false, &file);
  if (result) return result;
  if (S_ISLNK(file.status.st_mode)) return -EOPNOTSUPP;
  return chmod(file.inode->copy_path, mode) ? -errno : 0;
}

long change_owner(const Request *request, PathArgument path, uid_t user, gid_t group) {
  File file;
  long result = prepare_metadata_change(request, path, false, &file);
  return result ? result : lchown(file.inode->copy_path, user, group) ? -errno : 0;
}

long change_times(const Request *request, PathArgument path, uint64_t times_address, size_t field_count,
                  long nanoseconds) {
  File file;
  long fields[4] = {0};
  long result = times_address ? read_memory(request, times_address, fields, 2 * field_count * sizeof *fields) : 0;
  if (result || (result = prepare_metadata_change(request, path, !times_address, &file))) return result;
  struct timespec times[] = {{fields[0], fields[1] * nanoseconds}, {fields[field_count], fields[3] * nanoseconds}};
  if (utimensat(AT_FDCWD, file.inode->copy_path, times_address ? times : NULL, AT_SYMLINK_NOFOLLOW)) return -errno;
  file.inode->modified_at.tv_sec = 0;
  return 0;
}

long change_attribute(const Request *request, PathArgument path, const uint64_t *arguments, bool is_removal) {
  static char value[XATTR_SIZE_MAX];
  char name[PATH_MAX];
  File file;
  size_t size = is_removal ? 0 : arguments[2];
  long result = size > sizeof value ? -E2BIG : read_string(request, arguments[0], name);
  if (result || (size && (result = read_memory(request, arguments[1], value, size)))) return result;
  if ((result = prepare_metadata_change(request, path, true, &file))) return result;
  const char *copy_path = file.inode->copy_path;
  return (is_removal ? lremovexattr(copy_path, name) : lsetxattr(copy_path, name, value, size, (int)arguments[3]))
             ? -errno
             : 0;
}
