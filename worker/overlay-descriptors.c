/* Moves open descriptors and shared mappings from real files to the overlay's copies. */
#include <inttypes.h>
#include <linux/kcmp.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>

#include "descriptor-mark.h"
#include "overlay-server.h"

typedef struct {
  int number, flags;
  off_t offset;
  /* LOCK_SH or LOCK_EX if it holds a flock(), or 0. */
  int lock;
  bool is_replaced;
} Descriptor;

static bool read_descriptor_info(const Request *request, int number, Descriptor *descriptor) {
  char line[256];
  snprintf(line, sizeof line, "/proc/%d/fdinfo/%d", request->thread_id, number);
  FILE *info = fopen(line, "re");
  if (!info) return false;
  *descriptor = (Descriptor){.number = number};
  bool is_read = fscanf(info, "pos: %" SCNd64 " flags: %o", &descriptor->offset, (unsigned *)&descriptor->flags) == 2;
  while (fgets(line, sizeof line, info))
    if (strstr(line, " FLOCK ")) descriptor->lock = strstr(line, " WRITE ") ? LOCK_EX : LOCK_SH;
  fclose(info);
  return is_read;
}

static bool is_on_original(const File *file) {
  return S_ISREG(file->status.st_mode) && strcmp(get_content_path(file), file->location);
}

static long copy_inherited_file(const Request *request, File *file) {
  get_inode(request->overlay, file)->is_inherited = true;
  return copy_file(request, file, true);
}

/* Returns 1 if the descriptor must be replaced, 0 if not, or an error. */
static long inspect_descriptor(const Request *request, int number, bool is_inherited, Descriptor *descriptor) {
  File file;
  if (resolve_descriptor(request, number, &file) || is_excluded(request, &file)) return 0;
  mode_t mode = file.status.st_mode;
  if (is_inherited ? !S_ISREG(mode) && !S_ISDIR(mode) && !S_ISBLK(mode) : !is_on_original(&file)) return 0;
  if (!read_descriptor_info(request, number, descriptor) || descriptor->flags & O_PATH) return 0;
  if (!is_inherited) return 1;
  bool is_writable = (descriptor->flags & O_ACCMODE) != O_RDONLY;
  if (S_ISBLK(mode) && is_writable) return reject_request(request, "the device %s is open for writing", file.location);
  if (S_ISBLK(mode) || is_kernel_interface(&file)) return 0;
  if (S_ISDIR(mode)) return !descriptor->lock;
  /* The parent keeps its lock on the original, so only a copy can be locked again. */
  long result = is_writable || descriptor->lock || !file.status.st_nlink ? copy_inherited_file(request, &file) : 0;
  return result ? result : 1;
}

/* The server owns its copies, whatever their modes. */
static int open_content(const File *file, int flags) {
  const char *path = get_content_path(file);
  flags &= ~(O_DIRECT | O_NOFOLLOW | (O_TMPFILE & ~O_DIRECTORY) | (S_ISDIR(file->status.st_mode) ? 0 : O_DIRECTORY));
  int descriptor = open(path, flags);
  if (descriptor >= 0 || errno != EACCES || path == file->location) return descriptor;
  mode_t mode = get_visible_status(file).st_mode;
  chmod(path, 0600);
  descriptor = open(path, flags);
  chmod(path, mode & 07777);
  return descriptor;
}

/* Replaces `first`, and those of the descriptors up to `end` that are duplicates of it. */
static long replace_duplicates(const Request *request, Descriptor *first, Descriptor *end) {
  File file;
  if (resolve_descriptor(request, first->number, &file)) return 0;
  int replacement = open_content(&file, first->flags);
  if (replacement < 0) return reject_request(request, "%s cannot be opened again: %m", file.location);
  lseek(replacement, first->offset, SEEK_SET);
  if (first->lock) flock(replacement, first->lock | LOCK_NB);
  mark_descriptor(replacement);
  long result = 0;
  for (Descriptor *other = end; !result && other-- > first;) {
    pid_t pid = request->thread_id;
    if (other != first && (other->is_replaced || syscall(SYS_kcmp, pid, pid, KCMP_FILE, first->number, other->number)))
      continue;
    other->is_replaced = true;
    result = replace_descriptor(request, other->number, replacement, other->flags);
  }
  close(replacement);
  return result;
}

long redirect_descriptors(const Request *request, bool is_inherited) {
  int limit = request->client->join.descriptor_limit;
  if (!limit) return 0;
  char path[64];
  snprintf(path, sizeof path, "/proc/%d/fd", request->thread_id);
  DIR *directory = opendir(path);
  if (!directory) return reject_request(request, "%s cannot be listed: %m", path);
  Descriptor *descriptors = NULL, found;
  size_t count = 0;
  long result = 0;
  for (struct dirent *entry; result >= 0 && (entry = readdir(directory));) {
    if (*entry->d_name == '.' || atoi(entry->d_name) >= limit) continue;
    if ((result = inspect_descriptor(request, atoi(entry->d_name), is_inherited, &found)) <= 0) continue;
    descriptors = require_allocation(reallocarray(descriptors, count + 1, sizeof found));
    descriptors[count++] = found;
  }
  closedir(directory);
  for (size_t i = 0; result >= 0 && i < count; i++)
    if (!descriptors[i].is_replaced) result = replace_duplicates(request, descriptors + i, descriptors + count);
  free(descriptors);
  request->client->has_redirected |= count > 0;
  if (request->thread_id == request->client->pid) request->client->seen_copy_count = request->overlay->copy_count;
  return result < 0 ? result : 0;
}

typedef struct {
  OverlayMapping range;
  struct stat identity;
  char path[PATH_MAX];
} SharedMapping;

static FILE *open_mappings(const Request *request) {
  char path[64];
  snprintf(path, sizeof path, "/proc/%d/maps", request->thread_id);
  return fopen(path, "re");
}

bool has_mapped_file(const Request *request, const char *path_part) {
  FILE *mappings = open_mappings(request);
  bool is_found = false;
  for (char line[PATH_MAX + 128]; mappings && !is_found && fgets(line, sizeof line, mappings);)
    is_found = strstr(line, path_part);
  if (mappings) fclose(mappings);
  return is_found;
}

/* Anonymous and System V memory is left shared, since it belongs to no file. */
static bool read_shared_mapping(FILE *mappings, SharedMapping *mapping) {
  OverlayMapping *range = &mapping->range;
  for (char line[PATH_MAX + 128], access[5]; mappings && fgets(line, sizeof line, mappings);) {
    unsigned major, minor;
    const char *path = strchr(line, '/');
    if (!path || strchr(line, ' ')[4] != 's' || !strncmp(path, "/dev/zero", 9) || !strncmp(path, "/SYSV", 5)) continue;
    sscanf(line, "%" SCNx64 "-%" SCNx64 " %4s %" SCNx64 " %x:%x %" SCNu64, &range->start, &range->end, access,
           &range->offset, &major, &minor, &mapping->identity.st_ino);
    range->protection =
        (access[0] == 'r' ? PROT_READ : 0) | (access[1] == 'w' ? PROT_WRITE : 0) | (access[2] == 'x' ? PROT_EXEC : 0);
    mapping->identity.st_dev = makedev(major, minor);
    mapping->identity.st_nlink = 0;
    snprintf(mapping->path, sizeof mapping->path, "%.*s", (int)strcspn(path, "\n"), path);
    return true;
  }
  return false;
}

long copy_on_write(const Request *request, File *file, bool keeps_content) {
  unsigned copy_count = request->overlay->copy_count;
  long result = copy_file(request, file, keeps_content);
  if (result || copy_count == request->overlay->copy_count || !S_ISREG(file->status.st_mode)) return result;
  FILE *mappings = open_mappings(request);
  for (SharedMapping mapping; !result && read_shared_mapping(mappings, &mapping);)
    if (!strcmp(mapping.path, file->location))
      result = reject_request(request, "%s is changed while a read-only shared mapping of it exists", file->location);
  if (mappings) fclose(mappings);
  return result ? result : redirect_descriptors(request, false);
}

/* For a deleted file with no descriptor, only the mapped range can be copied. */
static int copy_mapped_range(const Request *request, const OverlayMapping *range) {
  int copy = memfd_create("overlay", 0);
  char page[4096];
  for (uint64_t offset = 0; copy >= 0 && range->start + offset < range->end; offset += sizeof page) {
    if (read_memory(request, range->start + offset, page, sizeof page)) break;
    if (pwrite(copy, page, sizeof page, (off_t)(range->offset + offset)) < 0) return close(copy), -1;
  }
  return copy;
}

/* Returns -ENODATA for a mapping that stays as it is. */
static long open_mapped_file(const Request *request, const SharedMapping *mapping) {
  File file = {0};
  load_file(request->overlay, mapping->path, &file);
  if (is_excluded(request, &file) || (file.exists && !S_ISREG(file.status.st_mode))) return -ENODATA;
  if (!file.exists) {
    file.inode = find_inode(request->overlay, &mapping->identity);
    file.status.st_mode = S_IFREG;
  } else if (mapping->range.protection & PROT_WRITE) {
    long result = copy_inherited_file(request, &file);
    if (result) return result;
  }
  bool has_copy = get_content_path(&file) != file.location;
  int descriptor = has_copy || file.exists ? open_content(&file, has_copy ? O_RDWR : O_RDONLY)
                                           : copy_mapped_range(request, &mapping->range);
  if (descriptor < 0) return reject_request(request, "the mapped file %s cannot be opened again: %m", mapping->path);
  return send_descriptor(request, descriptor, O_CLOEXEC);
}

long open_next_mapping(const Request *request, uint64_t mapping_address) {
  OverlayMapping previous;
  long result = read_memory(request, mapping_address, &previous, sizeof previous);
  if (result) return result;
  FILE *mappings = open_mappings(request);
  if (!mappings) return reject_request(request, "the mappings of process %d cannot be read: %m", request->thread_id);
  SharedMapping mapping = {0};
  for (result = -ENODATA; result == -ENODATA && read_shared_mapping(mappings, &mapping);)
    if (mapping.range.start >= previous.end) result = open_mapped_file(request, &mapping);
  fclose(mappings);
  mapping.range.has_redirected = request->client->has_redirected |= result >= 0;
  long error = write_memory(request, mapping_address, &mapping.range, sizeof mapping.range);
  return error ? error : result;
}

static long create_placeholder(const char *name, mode_t mode, void *directory) {
  int descriptor = *(int *)directory;
  if (S_ISDIR(mode)) return mkdirat(descriptor, name, 0700);
  if (S_ISLNK(mode)) return symlinkat(".", descriptor, name);
  return mknodat(descriptor, name, S_ISFIFO(mode) || S_ISSOCK(mode) ? mode & S_IFMT : S_IFREG, 0);
}

/* At the start of a listing of a changed directory, the descriptor is moved to a snapshot of it. */
long prepare_listing(const Request *request, int number) {
  Overlay *overlay = request->overlay;
  File file;
  Descriptor descriptor;
  if (resolve_descriptor(request, number, &file) || !S_ISDIR(file.status.st_mode) || !file.inode ||
      !read_descriptor_info(request, number, &descriptor) || descriptor.offset || descriptor.flags & O_PATH)
    return RESULT_CONTINUE;
  char visible_path[PATH_MAX], path[PATH_MAX];
  int directory = -1;
  bool is_created = !get_visible_path(overlay, file.location, visible_path) &&
                    !allocate_path(overlay, visible_path, path) && !mkdir(path, 0700) &&
                    (directory = open(path, O_RDONLY | O_DIRECTORY)) >= 0 &&
                    !list_directory(overlay, file.location, create_placeholder, &directory);
  long result =
      is_created ? 0 : reject_request(request, "%s cannot be copied into %s: %m", file.location, server_directory);
  if (is_created) {
    Snapshot *snapshot = PREPEND_NEW(overlay->snapshots);
    snapshot->path = require_allocation(strdup(path));
    snapshot->location = require_allocation(strdup(file.location));
    mark_descriptor(directory);
    result = replace_descriptor(request, number, directory, descriptor.flags);
  }
  if (directory >= 0) close(directory);
  return result ? result : RESULT_CONTINUE;
}
