/*
 * Resolves paths in the two layers, and copies entries up. Paths here name lower entries, and the root is "". An upper
 * symbolic link to its own lower path is a placeholder: it stands for the lower entry, also to programs outside the
 * sandbox.
 */
#include "sandbox.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

enum { MAX_SYMBOLIC_LINKS = 40, COPY_CHUNK_BYTES = 1 << 30 };

static const char *tree_directory;
static char upper_root[PATH_MAX];

struct lookup {
  char path[PATH_MAX];
  /* The components after `path` that were not resolved, or else a final slash. */
  char remainder[PATH_MAX];
  /* The length of the longest prefix of `path` that has an upper entry. */
  size_t upper_length;
  /* 0 if the entry does not exist. */
  mode_t mode;
  /* The caller named the path below `upper_root`. */
  bool is_via_upper;
  /* The kernel would resolve the caller's path to something else. */
  bool has_diverged;
};

static bool is_within(const char *path, const char *directory) {
  size_t length = strlen(directory);
  return strncmp(path, directory, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

/* Whether `path` has one layer only: it is in the tree, or the kernel provides it. */
static bool is_direct(const char *path) {
  bool is_device = is_within(path, "/dev") && !is_within(path, "/dev/shm");
  return is_within(path, tree_directory) || is_device || is_within(path, "/proc") || is_within(path, "/sys");
}

static mode_t get_mode(const char *path) {
  struct stat status;
  return lstat(path, &status) == 0 ? status.st_mode : 0;
}

static bool read_link(const char *path, char target[PATH_MAX]) {
  ssize_t length = readlink(path, target, PATH_MAX - 1);
  target[length < 0 ? 0 : length] = '\0';
  return length > 0;
}

static bool is_placeholder(const char *upper, const char *path) {
  char target[PATH_MAX];
  return read_link(upper, target) && strcmp(target, path) == 0;
}

static bool is_upper(const struct lookup *lookup) {
  return *lookup->path ? lookup->upper_length == strlen(lookup->path) : lookup->is_via_upper;
}

static void get_physical_path(const struct lookup *lookup, char result[PATH_MAX]) {
  join_path(result, is_upper(lookup) ? upper_root : "", lookup->path);
}

/* The copy of a project leaves out other builds' files. Their absolute paths still lead to them. */
static bool is_excluded(const char *path, bool is_via_upper) {
  return is_via_upper && has_ancestor(&excluded_paths, path);
}

static void log_lookup(const struct lookup *lookup, enum access access, enum role role) {
  // An excluded path is no input, but a write to it must be logged, or the other build's file is taken for the output.
  bool is_hidden = access != WRITTEN && is_excluded(lookup->path, lookup->is_via_upper);
  if (*lookup->path && !is_direct(lookup->path) && !is_hidden) log_access(access, role, lookup->path);
}

/* Finds the entry for the last component of `lookup->path`, whose parent has `parent_length` bytes. */
static void find_entry(struct lookup *lookup, size_t parent_length) {
  const char *path = lookup->path;
  if (!lookup->is_via_upper && strcmp(path, upper_root) == 0) {
    *lookup->path = '\0';
    lookup->upper_length = 0;
    lookup->is_via_upper = true;
    return;
  }
  if (lookup->upper_length < parent_length || is_direct(path)) {
    lookup->mode = get_mode(path);
    return;
  }
  char upper[PATH_MAX];
  join_path(upper, upper_root, path);
  mode_t upper_mode = get_mode(upper);
  if (upper_mode && !(S_ISLNK(upper_mode) && is_placeholder(upper, path))) {
    lookup->mode = upper_mode;
    lookup->upper_length = strlen(path);
  } else if (!upper_mode && (has_ancestor(&whiteouts, path) || is_excluded(path, lookup->is_via_upper))) {
    lookup->mode = 0;
    lookup->upper_length = strlen(path);
  } else {
    lookup->mode = get_mode(path);
    // The build may record this path, as in a run path, for use after the sandbox has ended.
    if (lookup->mode && !upper_mode && lookup->is_via_upper && symlink(path, upper) != 0)
      fail("cannot create %s: %s", upper, strerror(errno));
  }
}

static void detect_divergence(struct lookup *lookup) {
  lookup->has_diverged |= is_upper(lookup) != lookup->is_via_upper;
}

static void move_to_parent(struct lookup *lookup) {
  detect_divergence(lookup);
  char *slash = strrchr(lookup->path, '/');
  if (slash) {
    *slash = '\0';
    if (lookup->upper_length > strlen(lookup->path)) lookup->upper_length = strlen(lookup->path);
  } else if (lookup->is_via_upper) {
    strcpy(lookup->path, tree_directory);
    lookup->is_via_upper = false;
  }
  lookup->mode = S_IFDIR;
}

/* Starts at the root, or at the tree if the absolute path in `remainder` is below it. */
static void restart_lookup(struct lookup *lookup) {
  strcpy(lookup->path, is_within(lookup->remainder, tree_directory) ? tree_directory : "");
  join_path(lookup->remainder, "", lookup->remainder + strlen(lookup->path));
  lookup->upper_length = 0;
  lookup->is_via_upper = false;
  lookup->mode = S_IFDIR;
}

/* Returns false for a link in /proc that names no file, such as a pipe's. */
static bool follow_link(struct lookup *lookup, const struct caller *caller) {
  char physical[PATH_MAX], target[PATH_MAX];
  get_physical_path(lookup, physical);
  if (!strcmp(physical, "/proc/self") || !strcmp(physical, "/proc/thread-self")) sprintf(target, "%d", caller->pid);
  else if (!read_link(physical, target)) return false;
  else if (is_within(physical, "/proc") && (*target != '/' || !get_mode(target))) return false;
  log_lookup(lookup, PROBED, caller->role);
  join_path(lookup->remainder, target, lookup->remainder);
  detect_divergence(lookup);
  if (*target == '/') {
    restart_lookup(lookup);
  } else {
    *strrchr(lookup->path, '/') = '\0';
    if (lookup->upper_length > strlen(lookup->path)) lookup->upper_length = strlen(lookup->path);
    lookup->mode = S_IFDIR;
  }
  return true;
}

static void resolve_path(struct lookup *lookup, const struct caller *caller, const char *absolute, bool follows_link) {
  char *remainder = strcpy(lookup->remainder, absolute);
  lookup->has_diverged = false;
  restart_lookup(lookup);
  for (int link_count = 0; S_ISDIR(lookup->mode);) {
    size_t slash_count = strspn(remainder, "/"), name_length = strcspn(remainder + slash_count, "/");
    if (name_length == 0) break;
    char name[PATH_MAX];
    sprintf(name, "/%.*s", (int)name_length, remainder + slash_count);
    join_path(remainder, "", remainder + slash_count + name_length);
    if (!strcmp(name, "/.") || !strcmp(name, "/..")) {
      if (name[2]) move_to_parent(lookup);
      // Without it, rmdir("x/.") would succeed.
      if (!*remainder) {
        strcpy(remainder, "/.");
        break;
      }
      continue;
    }
    size_t parent_length = strlen(lookup->path);
    join_path(lookup->path, lookup->path, name);
    find_entry(lookup, parent_length);
    bool is_followed = S_ISLNK(lookup->mode) && (follows_link || *remainder);
    if (is_followed && (++link_count > MAX_SYMBOLIC_LINKS || !follow_link(lookup, caller))) break;
  }
  detect_divergence(lookup);
}

/* Gives the upper directory for `path` a placeholder for each lower entry, so that it can be listed. */
static void add_placeholders(const char *path) {
  DIR *directory = opendir(*path ? path : "/");
  if (!directory) return;
  for (struct dirent *entry; (entry = readdir(directory));) {
    char lower[PATH_MAX], upper[PATH_MAX];
    join_path(lower, path, "/");
    join_path(lower, lower, entry->d_name);
    join_path(upper, upper_root, lower);
    if (get_mode(upper) || has_ancestor(&whiteouts, lower) || is_excluded(lower, true)) continue;
    // A recursive glob would find the C files of npm packages, memvet's among them.
    if (!strcmp(entry->d_name, "node_modules")) continue;
    // Programs trust the type in a directory entry.
    if ((entry->d_type == DT_DIR ? mkdir(upper, 0777) : symlink(lower, upper)) != 0)
      fail("cannot create %s: %s", upper, strerror(errno));
  }
  closedir(directory);
}

static bool copy_file(const char *path, const char *upper, const struct stat *status) {
  int source = open(path, O_RDONLY), destination = open(upper, O_WRONLY | O_CREAT | O_EXCL, status->st_mode & 0777);
  ssize_t byte_count = source < 0 || destination < 0 ? -1 : 1;
  while (byte_count > 0) byte_count = sendfile(destination, source, NULL, COPY_CHUNK_BYTES);
  if (byte_count < 0) return false;
  futimens(destination, (struct timespec[]){status->st_atim, status->st_mtim});
  close(source);
  close(destination);
  return true;
}

/* Gives `path` an upper entry if it has a lower one, and gives it an upper parent in any case. */
static void copy_up(const char *path) {
  char parent[PATH_MAX], upper[PATH_MAX], target[PATH_MAX];
  if (!*path) return;
  *strrchr(strcpy(parent, path), '/') = '\0';
  copy_up(parent);
  join_path(upper, upper_root, path);
  if (is_placeholder(upper, path)) unlink(upper);
  struct stat status;
  if (get_mode(upper) || lstat(path, &status) != 0) return;
  bool is_copied = S_ISDIR(status.st_mode)   ? mkdir(upper, (status.st_mode & 0777) | S_IRWXU) == 0
                   : S_ISLNK(status.st_mode) ? read_link(path, target) && symlink(target, upper) == 0
                   : S_ISREG(status.st_mode) ? copy_file(path, upper, &status)
                                             : mknod(upper, status.st_mode, status.st_rdev) == 0;
  if (!is_copied) fail("the build writes to %s, which cannot be copied to the build cache: %s", path, strerror(errno));
}

static void copy_up_recursively(const char *path) {
  char upper[PATH_MAX], child[PATH_MAX];
  copy_up(path);
  join_path(upper, upper_root, path);
  if (!S_ISDIR(get_mode(upper))) return;
  add_placeholders(path);
  DIR *directory = opendir(upper);
  for (struct dirent *entry; directory && (entry = readdir(directory));) {
    if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..")) continue;
    join_path(child, path, "/");
    join_path(child, child, entry->d_name);
    copy_up_recursively(child);
  }
  if (directory) closedir(directory);
}

static void prepare_write(struct lookup *lookup, enum operation operation, struct redirection *result) {
  const char *path = lookup->path;
  if (operation == RENAME_FROM && lookup->mode) {
    if (is_within(tree_directory, path)) fail("the build renames %s, which contains the build cache", path);
    copy_up_recursively(path);
  } else if (!is_upper(lookup)) {
    copy_up(path);
  }
  // The kernel must see whether the directory is empty.
  if (S_ISDIR(lookup->mode) && (operation == REMOVE || operation == RENAME_TO)) add_placeholders(path);
  if ((operation == REMOVE || operation == RENAME_FROM) && get_mode(path)) strcpy(result->whiteout, path);
  lookup->upper_length = strlen(path);
  lookup->is_via_upper = lookup->has_diverged = true;
}

/* Whether the call would change the entry, and not merely fail or open a device. */
static bool is_effective_write(const struct lookup *lookup, enum operation operation) {
  if (operation < MODIFY || is_direct(lookup->path)) return false;
  if (lookup->mode) return operation != CREATE && !(operation == OPEN_OR_CREATE && S_ISCHR(lookup->mode));
  bool is_last_component = !lookup->remainder[strspn(lookup->remainder, "/")];
  return is_last_component && (operation == CREATE || operation == OPEN_OR_CREATE || operation == RENAME_TO);
}

static void redirect_path(const struct caller *caller, const char *absolute, enum operation operation,
                          bool follows_link, struct redirection *result) {
  struct lookup lookup;
  resolve_path(&lookup, caller, absolute, follows_link);
  *result->path = *result->whiteout = '\0';
  if (is_effective_write(&lookup, operation)) {
    log_lookup(&lookup, WRITTEN, caller->role);
    prepare_write(&lookup, operation, result);
  } else {
    bool is_read = S_ISREG(lookup.mode) && (operation == READ || operation == EXECUTE);
    log_lookup(&lookup, !is_read ? PROBED : operation == READ ? OPENED : EXECUTED, caller->role);
  }
  if (!lookup.has_diverged) return;
  get_physical_path(&lookup, result->path);
  join_path(result->path, result->path, *result->path || *lookup.remainder ? lookup.remainder : "/");
}

/* `physical` is the path of a directory that the caller has open, and is about to list. */
static void prepare_listing(const struct caller *caller, const char *physical) {
  bool is_via_upper = is_within(physical, upper_root);
  const char *path = physical + (is_via_upper ? strlen(upper_root) : 0);
  if (is_direct(path) || is_excluded(path, is_via_upper)) return;
  log_access(LISTED, caller->role, *path ? path : "/");
  if (is_via_upper) add_placeholders(path);
}
