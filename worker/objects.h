/* The shared objects in this process. */
#ifndef MEMVET_OBJECTS_H
#define MEMVET_OBJECTS_H

#include <link.h>

#include "buffer.h"

typedef enum {
  OBJECT_TOOL, /* the executable, the loader, and the objects of memvet and the checker */
  OBJECT_RUNTIME, /* libc and the other C and C++ runtime libraries */
  OBJECT_OTHER,
} ObjectKind;

typedef struct {
  ObjectKind kind;
  const char *path;
  uintptr_t base, start, end;
  const ElfW(Phdr) * segments;
  size_t segment_count;
  const void *thread_locals; /* the calling thread's TLS block, or NULL if not yet allocated */
} Object;

/* The objects, in load order. */
typedef struct {
  Buffer storage;
  Object *all;
  size_t count;
} Objects;

Objects list_objects(void);
void release_objects(Objects *objects);
const Object *object_at(const Objects *objects, const void *address);
const ElfW(Phdr) * find_segment(const Object *object, uint32_t type);
/* Return the dynamic section's entry for `tag`, or 0. Use dynamic_address for entries that hold an address. */
uintptr_t dynamic_value(const Object *object, long tag);
const void *dynamic_address(const Object *object, long tag);

#endif
