/* A growable byte buffer. Its memory comes from mmap, so that the heap holds only the library's blocks. */
#ifndef MEMVET_BUFFER_H
#define MEMVET_BUFFER_H

#include "host.h"

typedef struct {
  uint8_t *data;
  size_t size, capacity;
  size_t high_water_mark; /* the maximum `size` since the last wipe */
} Buffer;

void buffer_grow(Buffer *buffer, size_t min_capacity);

/* Appends `count` bytes for the caller to fill. The next append may invalidate the returned pointer. */
static inline uint8_t *buffer_append(Buffer *buffer, size_t count) {
  size_t start = buffer->size;
  if (count > buffer->capacity - start) buffer_grow(buffer, start + count);
  buffer->size += count;
  return buffer->data + start;
}

/* Empties the buffer, and unmaps its memory if the capacity exceeds KEPT_CAPACITY. */
void buffer_clear(Buffer *buffer);
/* Empties and zeroes the buffer: a stale address would keep a lost block "reachable". */
void buffer_wipe(Buffer *buffer);
void buffer_release(Buffer *buffer);

#endif
