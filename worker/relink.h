/* In symbol lookup a linked library precedes libc, while a dlopened one follows it, so libc's `step` or `optind`
   would shadow the library's own. This module restores the link-time order before any library code runs. */
#ifndef MEMVET_RELINK_H
#define MEMVET_RELINK_H

#include "msgpack.h"
#include "objects.h"

/* Like dlopen. `excluded_symbols` lists the NUL-terminated names of symbols that keep the loader's binding. */
void *open_as_linked(const char *path, Bytes excluded_symbols);
/* Whether open_as_linked is in progress and has not yet run any library code. */
bool is_loader_running(void);
/* If set, open_as_linked calls this hook once the library is bound and before any of its code runs. */
extern void (*before_constructors_hook)(void);
/* Writes `value` to a relocated slot of `object`, even if PT_GNU_RELRO has made the slot read-only. */
void overwrite_slot(const Object *object, uintptr_t *slot, uintptr_t value);

#endif
