/* The handlers of system calls. Each returns as overlay-server.h describes. */
#ifndef MEMVET_OVERLAY_HANDLERS_H
#define MEMVET_OVERLAY_HANDLERS_H

#include "overlay-server.h"

/* A path in the caller's memory, relative to one of its descriptors. `flags` are for resolve_path(). */
typedef struct {
  int directory;
  uint64_t address;
  int flags;
} PathArgument;

/* overlay-names.c */

/* Sets `file->location` to an unused path. Create the file there, and then call register_file(). */
long allocate_file(const Request *request, File *file, File *parent);
long register_file(const Request *request, File *file, const File *parent);
long create_node(const Request *request, PathArgument path, mode_t mode, const char *link_target);
long create_symlink(const Request *request, uint64_t target_address, PathArgument path);
long create_link(const Request *request, PathArgument old_path, PathArgument new_path, int flags);
long remove_name(const Request *request, PathArgument path, int flags);
long rename_file(const Request *request, PathArgument old_path, PathArgument new_path, unsigned flags);

/* overlay-writes.c */

long open_file(const Request *request, PathArgument path, int flags, mode_t mode);
long truncate_file(const Request *request, PathArgument path, off_t size);
long change_mode(const Request *request, PathArgument path, mode_t mode);
long change_owner(const Request *request, PathArgument path, uid_t user, gid_t group);
/* Each of the two times has `field_count` fields, of which the second counts units of `nanoseconds`. */
long change_times(const Request *request, PathArgument path, uint64_t times_address, size_t field_count,
                  long nanoseconds);
/* `arguments` are the name, value, size and flags. A removal has only the name. */
long change_attribute(const Request *request, PathArgument path, const uint64_t *arguments, bool is_removal);

/* overlay-reads.c */

/* Returns 0 if the server must serve the read of `file`. */
long resolve_for_read(const Request *request, PathArgument path, File *file);
long read_status(const Request *request, PathArgument path, uint64_t status_address, bool is_extended);
long read_file_system_status(const Request *request, PathArgument path, uint64_t status_address);
long check_access(const Request *request, PathArgument path, int mode);
long read_link(const Request *request, PathArgument path, uint64_t buffer_address, size_t size);
/* With a `name_address` of 0, it lists the names. */
long read_attribute(const Request *request, PathArgument path, uint64_t name_address, uint64_t buffer_address,
                    size_t size);
long change_directory(const Request *request, PathArgument path);
long read_working_directory(const Request *request, uint64_t buffer_address, size_t size);
/* For a call that only the kernel can make. */
long require_unchanged(const Request *request, PathArgument path);

/* overlay-sockets.c */

typedef enum { SOCKET_BIND, SOCKET_CONNECT, SOCKET_SEND } SocketOperation;
long use_socket_address(const Request *request, SocketOperation operation, int descriptor, uint64_t address,
                        size_t size);

#endif
