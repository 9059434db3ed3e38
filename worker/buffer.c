#include "buffer.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* Each leak check scans every mapped word, so buffers start small and are released when they have grown large. */
enum { PAGE_MULTIPLE = 1 << 12, MAX_RETAINED_CAPACITY_BYTES = 1 << 20 };

NOINLINE void host_fail(const char *reason) {
  dprintf(STDERR_FILENO, "memvet host failed: %s (%s)\n", reason, strerror(errno));
  for (;;) kill(getpid(), SIGKILL);
}

NOINLINE void buffer_grow(Buffer *buffer, size_t min_capacity) {
  size_t capacity = (min_capacity + min_capacity / 4 + PAGE_MULTIPLE) & ~(size_t)(PAGE_MULTIPLE - 1);
  void *data = buffer->data ? mremap(buffer->data, buffer->capacity, capacity, MREMAP_MAYMOVE)
                            : mmap(NULL, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (data == MAP_FAILED) host_fail("out of memory");
  buffer->data = data;
  buffer->capacity = capacity;
}

void buffer_clear(Buffer *buffer) {
  if (buffer->capacity > MAX_RETAINED_CAPACITY_BYTES) buffer_release(buffer);
  if (buffer->size > buffer->high_water_mark) buffer->high_water_mark = buffer->size;
  buffer->size = 0;
}

void buffer_wipe(Buffer *buffer) {
  if (buffer->capacity > PAGE_MULTIPLE) buffer_release(buffer);
  buffer_clear(buffer);
  if (buffer->high_water_mark) memset(buffer->data, 0, buffer->high_water_mark);
  buffer->high_water_mark = 0;
}

void buffer_release(Buffer *buffer) {
  if (buffer->data) munmap(buffer->data, buffer->capacity);
  *buffer = (Buffer){0};
}
