/* Under Yama, which is Ubuntu's default, only an ancestor may open a process's memory. So that the overlay's server can
   read the paths of a client's descendants, a subreaper above them opens it on request. Its socket must be in the
   client's first excluded directory. */
#ifndef MEMVET_OVERLAY_ANCESTOR_H
#define MEMVET_OVERLAY_ANCESTOR_H

#include <sys/types.h>

/* Returns a socket to poll, or -1. */
int listen_for_memory_requests(const char *directory);
void serve_memory_request(int listener);
/* Returns a descriptor for /proc/<pid>/mem, or -1. */
int request_process_memory(const char *directory, pid_t pid);

#endif
