/* The part of msgpack that the protocol uses: nil, booleans, integers, strings, bytes and arrays. */
#ifndef MEMVET_MSGPACK_H
#define MEMVET_MSGPACK_H

#include "buffer.h"

/* After a type mismatch or a truncated value, `is_malformed` stays set and every read returns zero. */
typedef struct {
  const uint8_t *at, *end;
  bool is_malformed;
} Reader;

/* Borrowed from the reader's input. `data` is NULL for nil. */
typedef struct {
  const uint8_t *data;
  size_t size;
} Bytes;

/* Reads an integer or a boolean. A negative integer is returned in two's complement. */
uint64_t read_integer(Reader *reader);
void *read_address(Reader *reader);
/* Bytes, a string or nil. */
Bytes read_bytes(Reader *reader);
/* Bytes, or only their count, with `data` NULL. */
Bytes read_payload(Reader *reader);
/* A string that was sent with its NUL. */
const char *read_text(Reader *reader);
/* The number of elements that follow. */
size_t read_array(Reader *reader);

void write_nil(Buffer *out);
void write_true(Buffer *out);
void write_integer(Buffer *out, uint32_t value);
/* Always 64 bits wide, so that Node always gets a bigint. */
void write_wide(Buffer *out, uint64_t value);
void write_address(Buffer *out, const void *address);
/* Returns the bytes for the caller to fill. */
uint8_t *write_bytes(Buffer *out, size_t size);
void write_array(Buffer *out, size_t count);

#endif
