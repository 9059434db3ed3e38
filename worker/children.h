/* Tracks the processes that the library forks. Each has its own log, which Node must find and read completely. */
#ifndef MEMVET_CHILDREN_H
#define MEMVET_CHILDREN_H

#include <sys/types.h>

#include "host.h"

/* The pid of this process if it is a host, or else of its ancestor host. */
extern pid_t host_pid;

bool is_host(void);
/* Call in each new host. */
void init_child_tracking(void);
/* Call once `environ` is the library's. If LD_PRELOAD ends with the exec interposer, every program that the library
   starts preloads it. */
void init_exec_interposer(void);
/* Call in a child that the library has just forked. */
void register_forked_child(void);
/* In a child that has had errors, increments the shared count of such children, once. */
void report_child_errors(void);
unsigned count_children_with_errors(void);

#endif
