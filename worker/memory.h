/* Node's access to the library's memory. Every access is validated first, so the host never faults. */
#ifndef MEMVET_MEMORY_H
#define MEMVET_MEMORY_H

#include "protocol.h"

/* The operation during which the host found unaddressable or uninitialised memory. */
typedef enum { ACCESS_READ, ACCESS_WRITE, ACCESS_TEXT, ACCESS_RESULT } AccessKind;

void *block_allocate(unsigned purpose, size_t size, size_t alignment);
void block_free(unsigned purpose, void *block);
void report_access(AccessKind access, const void *address, size_t size);

/* `address` must be valid. `undefined_mask` marks the bits to leave uninitialised, or is nil. */
void store_bytes(void *address, Bytes bytes, Bytes undefined_mask);
/* Copies addressable memory, initialised or not, and marks the copy as initialised. */
void copy_as_defined(void *to, const void *from, size_t size);
/* Writes one value: the bytes, initialised or not. */
void write_copy(const void *address, size_t size);
/* Writes two values: the bytes, and a mask of their uninitialised bits or nil. Returns whether it wrote a mask. */
bool write_copy_with_undefined_mask(const void *address, size_t size);
/* Writes one value: the string without its NUL, or nil after reporting why it cannot be read. */
void write_string_at(const uint8_t *start, size_t character_size);

#endif
