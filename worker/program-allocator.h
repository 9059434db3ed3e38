#ifndef MEMVET_PROGRAM_ALLOCATOR_H
#define MEMVET_PROGRAM_ALLOCATOR_H

#include <stdbool.h>

/* Whether `program` replaces operator delete and has a form of operator new that Memcheck does not know. */
bool has_custom_operator_new(const char *program);

#endif
