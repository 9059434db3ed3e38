/* What the files of the overlay's server share. It has one thread of control, and serves one call at a time. */
#ifndef MEMVET_OVERLAY_SERVER_H
#define MEMVET_OVERLAY_SERVER_H

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "overlay.h"

/* A file's "location" is where it really is: its real path if it existed before the overlay, or else a path in the
   overlay's directory. It never changes, whatever names the file gets. */

/* Overrides one name in one directory. */
typedef struct Entry {
  struct Entry *next;
  /* The directory's location, a slash and the name. */
  char *key;
  /* NULL if the name has been removed. */
  char *location;
} Entry;

/* A file that has been created or changed. */
typedef struct Inode {
  struct Inode *next;
  /* What stat() shows. A copy keeps the original's, since SQLite and others compare them over time. */
  dev_t device;
  ino_t number;
  nlink_t link_count;
  /* Has the file's metadata, and a regular file's content. NULL while those are the original's. */
  char *copy_path;
  dev_t copy_device;
  ino_t copy_number;
  bool is_copy_deleted;
  /* The real file that it is a copy of, or NULL. */
  char *original_path;
  /* Whether a process had it open, or mapped, before it entered the overlay. */
  bool is_inherited;
  /* For a directory: when its entries last changed, or 0. */
  struct timespec modified_at;
} Inode;

/* A directory with an empty file for each entry of a changed one, for the kernel to list. */
typedef struct Snapshot {
  struct Snapshot *next;
  char *path, *location;
} Snapshot;

/* The server cannot make a process enter a directory other than the one that the kernel finds. */
typedef struct WorkingDirectory {
  struct WorkingDirectory *next;
  pid_t pid;
  /* NULL if the kernel's is right. */
  char *location;
} WorkingDirectory;

typedef struct Overlay {
  struct Overlay *next;
  uint64_t id;
  bool is_changed;
  unsigned file_count, copy_count;
  Entry *entries;
  void *entry_index;
  Inode *inodes;
  Snapshot *snapshots;
  WorkingDirectory *working_directories;
} Overlay;

/* A process that has entered an overlay, and its descendants. */
typedef struct {
  int listener;
  pid_t pid;
  /* /proc/<pid>/mem, or -1. It is kept, since LeakSanitizer revokes the permission to open it. */
  int memory;
  /* Whether a descriptor or a mapping has been replaced. */
  bool has_redirected;
  /* The overlay's `copy_count` when the descriptors of `pid` were last redirected. */
  unsigned seen_copy_count;
  OverlayJoin join;
} Client;

typedef struct {
  Client *client;
  Overlay *overlay;
  uint64_t notification_id;
  pid_t thread_id;
  const char *syscall_name;
} Request;

/* A handler returns the call's result, a negative errno, or one of these. */
#define RESULT_CONTINUE LONG_MIN
#define RESULT_SENT (LONG_MIN + 1)

/* Adds a zeroed item to a list, and evaluates to it. */
#define PREPEND_NEW(list)                                                  \
  ({                                                                       \
    __typeof__(list) added = require_allocation(calloc(1, sizeof *added)); \
    added->next = list;                                                    \
    list = added;                                                          \
  })

/* overlay-server.c */

extern const char *server_directory;
void *require_allocation(void *block);
/* Records why the overlay is incomplete, and returns the error for the call. */
long reject_request(const Request *request, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* overlay-target.c: the process that made the call. */

long read_memory(const Request *request, uint64_t address, void *bytes, size_t size);
long read_string(const Request *request, uint64_t address, char text[PATH_MAX]);
long write_memory(const Request *request, uint64_t address, const void *bytes, size_t size);
/* A number from /proc/<pid>/status, or -1. */
long read_status_field(pid_t pid, const char *name, int base);
mode_t apply_umask(const Request *request, mode_t mode);
void send_result(const Request *request, long result);
/* Makes `descriptor` the call's result, and closes it. If it is negative, errno is the result. */
long send_descriptor(const Request *request, int descriptor, int flags);
/* Like dup3() in the process. */
long replace_descriptor(const Request *request, int number, int descriptor, int flags);
/* Runs `action`, which may block until another call has been served, and sends its result. It frees `argument`. */
long run_in_thread(const Request *request, long (*action)(const Request *, void *), void *argument);

/* overlay-tree.c: the state of an overlay. */

typedef struct {
  /* The `Entry` key of the last component. Empty if that was ".", ".." or a descriptor. */
  char key[PATH_MAX];
  char location[PATH_MAX];
  bool exists, has_trailing_slash;
  /* Whether the kernel would resolve the same path to something else. */
  bool is_redirected;
  /* Of the location. */
  struct stat status;
  Inode *inode;
} File;

Overlay *get_overlay(uint64_t id);
void remove_overlay(uint64_t id);
void remove_recursively(const char *path);
Entry *find_entry(const Overlay *overlay, const char *key);
void set_entry(Overlay *overlay, const char *key, const char *location);
Inode *find_inode(const Overlay *overlay, const struct stat *status);
Inode *get_inode(Overlay *overlay, File *file);
/* Creates the parents of an unused path in the overlay's directory that ends with `suffix`. */
long allocate_path(Overlay *overlay, const char *suffix, char path[PATH_MAX]);
bool create_copy(const File *file, const char *path, bool keeps_content);
void copy_metadata(const File *file, const char *copy_path);
/* Gives the file a copy, unless it has one. */
long copy_file(const Request *request, File *file, bool keeps_content);
const char *get_content_path(const File *file);
const char *get_metadata_path(const File *file);
struct stat get_visible_status(const File *file);
/* Calls `visit` for each name, except "." and "..", until it returns other than 0. */
long list_directory(const Overlay *overlay, const char *location, long (*visit)(const char *, mode_t, void *),
                    void *data);

/* overlay-paths.c: path resolution. */

long load_file(const Overlay *overlay, const char *location, File *file);
long load_parent(const Overlay *overlay, const File *file, File *parent);
void move_to_parent(const Overlay *overlay, char location[PATH_MAX], bool *is_redirected);
long resolve_descriptor(const Request *request, int descriptor, File *file);
/* `flags` may have AT_SYMLINK_NOFOLLOW and AT_EMPTY_PATH. Only the last component may be missing. */
long resolve_path(const Request *request, int directory, const char *path, int flags, File *file);
long resolve_argument(const Request *request, int directory, uint64_t path_address, int flags, File *file);
/* The path by which the overlay shows a directory. */
long get_visible_path(const Overlay *overlay, const char *location, char path[PATH_MAX]);
void set_working_directory(const Request *request, const char *location);
bool is_excluded(const Request *request, const File *file);
/* Whether the kernel may serve a read of it. */
bool is_unchanged(const File *file);
/* Whether it is in /proc, /sys or the like, where a write is a command. */
bool is_kernel_interface(const File *file);

/* overlay-descriptors.c: descriptors and mappings that were opened before a file had a copy. */

/* With `is_inherited`, each gets a private offset, and each writable one a copy. */
long redirect_descriptors(const Request *request, bool is_inherited);
/* Like copy_file(), and the calling process's descriptors follow. */
long copy_on_write(const Request *request, File *file, bool keeps_content);
bool has_mapped_file(const Request *request, const char *path_part);
long open_next_mapping(const Request *request, uint64_t mapping_address);
long prepare_listing(const Request *request, int descriptor);

/* overlay-apply.c */

/* Returns an errno, or 0. It changes nothing if that would remove, rename or truncate a real file, or replace one that
   is open or has another link. */
int apply_overlay(const Overlay *overlay);

/* overlay-dispatch.c: chooses one of overlay-handlers.h. */

long dispatch_syscall(Request *request, const struct seccomp_data *call);

#endif
