#include "msgpack.h"

enum {
  FIXARRAY = 0x90,
  FIXSTR = 0xa0,
  NIL = 0xc0,
  FALSE = 0xc2,
  TRUE = 0xc3,
  BIN8 = 0xc4,
  BIN32 = 0xc6,
  UINT8 = 0xcc,
  UINT32 = 0xce,
  UINT64 = 0xcf,
  INT8 = 0xd0,
  INT64 = 0xd3,
  STR8 = 0xd9,
  STR32 = 0xdb,
  ARRAY16 = 0xdc,
  ARRAY32 = 0xdd,
  NEGATIVE_FIXINT = 0xe0,
};

static uint64_t mark_malformed(Reader *reader) {
  reader->is_malformed = true;
  reader->at = reader->end;
  return 0;
}

static inline uint64_t read_big_endian(Reader *reader, size_t width) {
  const uint8_t *at = reader->at;
  if ((size_t)(reader->end - at) < width) return mark_malformed(reader);
  reader->at += width;
  if (width == 1) return *at;
  uint64_t value = 0;
  if (width == 8) {
    __builtin_memcpy(&value, at, 8);
    return __builtin_bswap64(value);
  }
  if (width == 4) {
    uint32_t value32;
    __builtin_memcpy(&value32, at, 4);
    return __builtin_bswap32(value32);
  }
  while (width--) value = value << 8 | *at++;
  return value;
}

uint64_t read_integer(Reader *reader) {
  uint64_t tag = read_big_endian(reader, 1);
  if (tag < 0x80) return tag;
  if (tag >= UINT8 && tag <= UINT64) return read_big_endian(reader, (size_t)1 << (tag - UINT8));
  if (tag >= INT8 && tag <= INT64) {
    size_t width = (size_t)1 << (tag - INT8);
    uint64_t sign = (uint64_t)1 << (8 * width - 1);
    return (read_big_endian(reader, width) ^ sign) - sign;
  }
  if (tag == FALSE || tag == TRUE) return tag == TRUE;
  return tag >= NEGATIVE_FIXINT ? tag - 0x100 : mark_malformed(reader);
}

void *read_address(Reader *reader) { return (void *)(uintptr_t)read_integer(reader); }

Bytes read_bytes(Reader *reader) {
  uint64_t tag = read_big_endian(reader, 1), size;
  if (tag == NIL) return (Bytes){0};
  if (tag >= BIN8 && tag <= BIN32) size = read_big_endian(reader, (size_t)1 << (tag - BIN8));
  else if (tag >= STR8 && tag <= STR32) size = read_big_endian(reader, (size_t)1 << (tag - STR8));
  else if (tag >= FIXSTR && tag < NIL) size = tag - FIXSTR;
  else size = mark_malformed(reader);
  if (size > (size_t)(reader->end - reader->at)) mark_malformed(reader);
  if (reader->is_malformed) return (Bytes){0};
  reader->at += size;
  return (Bytes){reader->at - size, size};
}

Bytes read_payload(Reader *reader) {
  bool is_count = reader->at < reader->end && *reader->at == UINT32;
  return is_count ? (Bytes){NULL, read_integer(reader)} : read_bytes(reader);
}

const char *read_text(Reader *reader) {
  Bytes text = read_bytes(reader);
  if (text.size && !text.data[text.size - 1]) return (const char *)text.data;
  mark_malformed(reader);
  return NULL;
}

size_t read_array(Reader *reader) {
  uint64_t tag = read_big_endian(reader, 1), count;
  if (tag >= FIXARRAY && tag < FIXSTR) count = tag - FIXARRAY;
  else if (tag == ARRAY16 || tag == ARRAY32) count = read_big_endian(reader, tag == ARRAY16 ? 2 : 4);
  else count = mark_malformed(reader);
  /* Each element takes at least one byte; this bound keeps a corrupt count from causing a huge allocation. */
  return count > (size_t)(reader->end - reader->at) ? mark_malformed(reader) : count;
}

static void write_tag(Buffer *out, uint8_t tag) { *buffer_append(out, 1) = tag; }

static void write_tagged_uint32(Buffer *out, uint8_t tag, uint32_t value) {
  uint8_t *at = buffer_append(out, 5);
  value = __builtin_bswap32(value);
  *at = tag;
  __builtin_memcpy(at + 1, &value, 4);
}

void write_nil(Buffer *out) { write_tag(out, NIL); }

void write_true(Buffer *out) { write_tag(out, TRUE); }

void write_integer(Buffer *out, uint32_t value) {
  if (value < 0x80) write_tag(out, (uint8_t)value);
  else write_tagged_uint32(out, UINT32, value);
}

void write_wide(Buffer *out, uint64_t value) {
  uint8_t *at = buffer_append(out, 9);
  value = __builtin_bswap64(value);
  *at = UINT64;
  __builtin_memcpy(at + 1, &value, 8);
}

void write_address(Buffer *out, const void *address) { write_wide(out, (uintptr_t)address); }

uint8_t *write_bytes(Buffer *out, size_t size) {
  write_tagged_uint32(out, BIN32, (uint32_t)size);
  return buffer_append(out, size);
}

void write_array(Buffer *out, size_t count) {
  if (count < 16) write_tag(out, (uint8_t)(FIXARRAY + count));
  else write_tagged_uint32(out, ARRAY32, (uint32_t)count);
}
