/* Interposes the malloc family, so that a budget can trace the library's allocations and a sweep can fail them. */
#ifndef MEMVET_ALLOCATOR_H
#define MEMVET_ALLOCATOR_H

#include "host.h"

/* Terminates the host if the checker has replaced the interposers. */
void require_interposers(void);
/* Whether `block` was allocated with size 0. Such a block has no addressable byte to show that it is allocated. */
bool was_allocated_empty(const void *block);

#endif
