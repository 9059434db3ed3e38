/* The system calls that look at a file without changing it. The kernel serves those that the overlay does not affect.
 */
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <sys/xattr.h>

#include "overlay-handlers.h"

long resolve_for_read(const Request *request, PathArgument path, File *file) {
  if (!request->overlay->is_changed) return RESULT_CONTINUE;
  long result = resolve_argument(request, path.directory, path.address, path.flags, file);
  if (result) return file->is_redirected ? result : RESULT_CONTINUE;
  if (is_unchanged(file)) return RESULT_CONTINUE;
  return file->exists ? 0 : -ENOENT;
}

static struct statx_timestamp convert_timestamp(struct timespec time) {
  return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = (unsigned)time.tv_nsec};
}

long read_status(const Request *request, PathArgument path, uint64_t status_address, bool is_extended) {
  File file;
  long result = resolve_for_read(request, path, &file);
  if (result) return result;
  struct stat status = get_visible_status(&file);
  if (!is_extended) return write_memory(request, status_address, &status, sizeof status);
  struct statx extended = {
      .stx_mask = STATX_BASIC_STATS,
      .stx_blksize = (unsigned)status.st_blksize,
      .stx_nlink = (unsigned)status.st_nlink,
      .stx_uid = status.st_uid,
      .stx_gid = status.st_gid,
      .stx_mode = (uint16_t)status.st_mode,
      .stx_ino = status.st_ino,
      .stx_size = (uint64_t)status.st_size,
      .stx_blocks = (uint64_t)status.st_blocks,
      .stx_atime = convert_timestamp(status.st_atim),
      .stx_ctime = convert_timestamp(status.st_ctim),
      .stx_mtime = convert_timestamp(status.st_mtim),
      .stx_rdev_major = major(status.st_rdev),
      .stx_rdev_minor = minor(status.st_rdev),
      .stx_dev_major = major(status.st_dev),
      .stx_dev_minor = minor(status.st_dev),
  };
  return write_memory(request, status_address, &extended, sizeof extended);
}

long read_file_system_status(const Request *request, PathArgument path, uint64_t status_address) {
  File file;
  struct statfs status;
  long result = resolve_for_read(request, path, &file);
  if (result) return result;
  return statfs(file.location, &status) ? -errno : write_memory(request, status_address, &status, sizeof status);
}

long check_access(const Request *request, PathArgument path, int mode) {
  File file;
  long result = resolve_for_read(request, path, &file);
  if (result || S_ISLNK(file.status.st_mode)) return result;
  return access(get_metadata_path(&file), mode) ? -errno : 0;
}

/* Copies `count` bytes to the caller, and returns `count`. If that is negative, errno is the result. */
static long return_bytes(const Request *request, uint64_t address, const void *bytes, long count) {
  if (count < 0) return -errno;
  long result = write_memory(request, address, bytes, (size_t)count);
  return result ? result : count;
}

long read_link(const Request *request, PathArgument path, uint64_t buffer_address, size_t size) {
  File file;
  char target[PATH_MAX];
  long result = resolve_for_read(request, path, &file);
  if (result) return result;
  if (!S_ISLNK(file.status.st_mode)) return -EINVAL;
  return return_bytes(request, buffer_address, target,
                      readlink(file.location, target, size < PATH_MAX ? size : PATH_MAX));
}

long read_attribute(const Request *request, PathArgument path, uint64_t name_address, uint64_t buffer_address,
                    size_t size) {
  static char value[XATTR_SIZE_MAX];
  char name[PATH_MAX];
  File file;
  long result = resolve_for_read(request, path, &file);
  if (result || (name_address && (result = read_string(request, name_address, name)))) return result;
  if (size > sizeof value) size = sizeof value;
  const char *source = get_metadata_path(&file);
  long count = name_address ? lgetxattr(source, name, value, size) : llistxattr(source, value, size);
  return size || count < 0 ? return_bytes(request, buffer_address, value, count) : count;
}

long change_directory(const Request *request, PathArgument path) {
  File file;
  if (!request->overlay->is_changed) return RESULT_CONTINUE;
  long result = resolve_argument(request, path.directory, path.address, path.flags, &file);
  if (result || !file.exists) return result ? result : -ENOENT;
  if (!S_ISDIR(file.status.st_mode)) return -ENOTDIR;
  if (access(get_metadata_path(&file), X_OK)) return -errno;
  set_working_directory(request, file.is_redirected ? file.location : NULL);
  return file.is_redirected ? 0 : RESULT_CONTINUE;
}

long read_working_directory(const Request *request, uint64_t buffer_address, size_t size) {
  File file;
  char path[PATH_MAX];
  if (!request->overlay->is_changed || resolve_descriptor(request, AT_FDCWD, &file) || !file.status.st_nlink)
    return RESULT_CONTINUE;
  long result =
      file.inode && !file.inode->link_count ? -ENOENT : get_visible_path(request->overlay, file.location, path);
  if (result) return result;
  return strlen(path) < size ? return_bytes(request, buffer_address, path, (long)strlen(path) + 1) : -ERANGE;
}

long require_unchanged(const Request *request, PathArgument path) {
  File file;
  long result = resolve_for_read(request, path, &file);
  if (result) return result;
  if (!file.is_redirected && get_content_path(&file) == file.location) return RESULT_CONTINUE;
  return reject_request(request, "%s has been created, changed or moved in this run, or its directory has",
                        *file.key ? strrchr(file.key, '/') + 1 : file.location);
}
