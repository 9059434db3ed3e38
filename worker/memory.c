#include "memory.h"

#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>
#include <wchar.h>

#include "checker.h"
#include "via.h"

enum { MALLOC_ALIGNMENT = 16, INITIAL_CHUNK_BYTES = 32, MAX_CHUNK_BYTES = 4096, MIN_KERNEL_COPY_BYTES = 4096 };

#define DEFINE_PURPOSE(name)                                                                           \
  static MARKER_FRAME void *memvet_allocate_##name(size_t size, size_t alignment) {                    \
    void *block = alignment > MALLOC_ALIGNMENT ? REAL(memalign)(alignment, size) : REAL(malloc)(size); \
    KEEP_FRAME();                                                                                      \
    return block;                                                                                      \
  }                                                                                                    \
  static MARKER_FRAME void memvet_free_##name(void *block, void *unused) {                             \
    (void)unused;                                                                                      \
    free(block);                                                                                       \
    KEEP_FRAME();                                                                                      \
  }
DEFINE_PURPOSE(argument)
DEFINE_PURPOSE(scoped)
DEFINE_PURPOSE(owned)
DEFINE_PURPOSE(attached)

static const struct {
  void *(*allocate)(size_t size, size_t alignment);
  TaskFunction *release;
} purposes[] = {
    [PURPOSE_ARGUMENT] = {memvet_allocate_argument, memvet_free_argument},
    [PURPOSE_SCOPED] = {memvet_allocate_scoped, memvet_free_scoped},
    [PURPOSE_OWNED] = {memvet_allocate_owned, memvet_free_owned},
    [PURPOSE_ATTACHED] = {memvet_allocate_attached, memvet_free_attached},
};

#define DEFINE_ACCESS(name, is_write)                                        \
  static MARKER_FRAME void memvet_access_##name(void *address, void *size) { \
    checker_report_access(address, (uintptr_t)size, is_write);               \
    KEEP_FRAME();                                                            \
  }
DEFINE_ACCESS(read, false)
DEFINE_ACCESS(write, true)
DEFINE_ACCESS(text, false)
DEFINE_ACCESS(result, false)

void *block_allocate(unsigned purpose, size_t size, size_t alignment) {
  return purposes[purpose].allocate(size, alignment);
}

NOINLINE void block_free(unsigned purpose, void *block) {
  if (purpose == PURPOSE_OWNED || !checker_is_valid(block, 1))
    run_with_unique_stack(purposes[purpose].release, block, NULL);
  else purposes[purpose].release(block, NULL);
}

NOINLINE void report_access(AccessKind access, const void *address, size_t size) {
  static TaskFunction *const tasks[] = {memvet_access_read, memvet_access_write, memvet_access_text,
                                        memvet_access_result};
  run_with_unique_stack(tasks[access], (void *)address, (void *)size);
}

/* Under Valgrind the kernel copies many times faster than memmove. Memcheck treats the copy as initialised. */
static NOINLINE bool copy_in_kernel(void *to, const void *from, size_t size) {
  struct iovec destination = {to, size}, source = {(void *)from, size};
  return syscall(SYS_process_vm_readv, (long)getpid(), &destination, 1L, &source, 1L, 0L) == (long)size;
}

/* Valgrind's memmove has a high call overhead, and most values are only a few words long. */
static inline void copy_bytes(void *to, const void *from, size_t size) {
  if (size >= MIN_KERNEL_COPY_BYTES && copy_in_kernel(to, from, size)) return;
  if (size == 4) __builtin_memcpy(to, from, 4);
  else if (size % 8 || size > 64) memmove(to, from, size);
  else
    for (size_t position = 0; position < size; position += 8)
      __builtin_memcpy((char *)to + position, (const char *)from + position, 8);
}

void store_bytes(void *address, Bytes bytes, Bytes undefined_mask) {
  if (!bytes.size) return;
  if (bytes.data) copy_bytes(address, bytes.data, bytes.size);
  else transport_receive_bulk(address, bytes.size);
  if (undefined_mask.size == bytes.size) checker_mark_undefined(address, bytes.size, undefined_mask.data);
}

void copy_as_defined(void *to, const void *from, size_t size) {
  copy_bytes(to, from, size);
  checker_mark_defined(to, size);
}

void write_copy(const void *address, size_t size) {
  if (size >= BULK_LEAST && transport_send_bulk(address, size)) write_true(&outgoing);
  else copy_as_defined(write_bytes(&outgoing, size), address, size);
}

/* An undefined-bit mask is slow to compute, and most large values need none. */
static NOINLINE bool write_if_defined(const void *address, size_t size) {
  if (!checker_is_defined(address, size)) return false;
  write_copy(address, size);
  write_nil(&outgoing);
  return true;
}

bool write_copy_with_undefined_mask(const void *address, size_t size) {
  if (size >= MIN_KERNEL_COPY_BYTES && write_if_defined(address, size)) return false;
  copy_bytes(write_bytes(&outgoing, size), address, size);
  size_t before = outgoing.size;
  if (size && checker_inspect_memory(address, size, write_bytes(&outgoing, size)) == MEMORY_UNDEFINED) {
    checker_mark_defined(outgoing.data + before - size, size);
    return true;
  }
  outgoing.size = before;
  write_nil(&outgoing);
  return false;
}

static const void *find_nul(const uint8_t *start, size_t size, size_t character_size) {
  if (character_size == 1) return memchr(start, 0, size);
  for (const uint8_t *position = start; position < start + size; position += character_size)
    if (!memcmp(position, L"", character_size)) return position;
  return NULL;
}

NOINLINE void write_string_at(const uint8_t *start, size_t character_size) {
  uint8_t undefined_mask[MAX_CHUNK_BYTES];
  const uint8_t *position = start, *end = NULL;
  /* The end of the block is unknown, so chunks shrink when they reach past it. */
  for (size_t chunk_size = INITIAL_CHUNK_BYTES; !end;) {
    if (checker_inspect_memory(position, chunk_size, undefined_mask) == MEMORY_DEFINED) {
      end = find_nul(position, chunk_size, character_size);
      position += chunk_size;
      if (chunk_size < MAX_CHUNK_BYTES) chunk_size *= 2;
    } else if (chunk_size > character_size) {
      chunk_size /= 2;
    } else {
      report_access(ACCESS_TEXT, position, character_size);
      write_nil(&outgoing);
      return;
    }
  }
  write_copy(start, (size_t)(end - start));
}

static void assert_valid_purpose(unsigned purpose) { require_sound(purpose < sizeof purposes / sizeof *purposes); }

static void allocate_as_requested(void *context, void *block) {
  const AllocateRequest *request = context;
  *(void **)block = block_allocate(request->purpose, request->size, request->alignment);
}

void handle_allocate(Reader *reader) {
  AllocateRequest request = read_allocate_request(reader);
  assert_valid_purpose(request.purpose);
  void *block;
  run_with_call_id(request.call_number, allocate_as_requested, &request, &block);
  write_allocate_reply(block);
}

void handle_free(Reader *reader) {
  FreeRequest request = read_free_request(reader);
  assert_valid_purpose(request.purpose);
  for (size_t i = 0; i < count_addresses(request.blocks); i++)
    block_free(request.purpose, get_address_at(request.blocks, i));
  write_free_reply();
}

void handle_read(Reader *reader) {
  ReadRequest request = read_read_request(reader);
  begin_read_reply();
  if (!request.size || checker_is_valid(request.address, request.size)) {
    write_copy_with_undefined_mask(request.address, request.size);
    return;
  }
  if (!request.quietly) report_access(ACCESS_READ, request.address, request.size);
  write_nil(&outgoing);
  write_nil(&outgoing);
}

void handle_read_text(Reader *reader) {
  ReadTextRequest request = read_read_text_request(reader);
  begin_read_text_reply();
  write_string_at(request.address, request.character_size == 1 ? 1 : sizeof(wchar_t));
}

static void reject_write(void *address, Bytes bytes) {
  /* A bulk payload must still be drained from the pipe. */
  Buffer discarded = {0};
  store_bytes(buffer_append(&discarded, bytes.size), bytes, (Bytes){0});
  buffer_release(&discarded);
  report_access(ACCESS_WRITE, address, bytes.size);
}

void handle_write(Reader *reader) {
  WriteRequest request = read_write_request(reader);
  size_t size = request.bytes.size;
  if (!size || checker_is_valid(request.address, size)) store_bytes(request.address, request.bytes, request.unset);
  else reject_write(request.address, request.bytes);
  write_write_reply();
}

void handle_report_unset(Reader *reader) {
  ReportUnsetRequest request = read_report_unset_request(reader);
  report_access(ACCESS_READ, request.address, request.size);
  write_report_unset_reply();
}
