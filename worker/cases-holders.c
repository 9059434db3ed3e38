/* Finds where the program stores descriptor numbers: in its globals, and in the heap blocks reachable from those.
   Small numbers are common, so a global counts only if it received the number after the descriptor was opened. */
#include <errno.h>
#include <link.h>
#include <malloc.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include "cases.h"

enum { MAX_RANGE_COUNT = 1024, MAX_TRACKED_WORDS = 1 << 18, MAX_TRACKED_VALUE = 255, BUFFER_WORDS = 1 << 12 };
enum { BLOCK_ALIGNMENT = 16, MAX_INTERIOR_OFFSET = 4096, MAX_BLOCK_COUNT = 1 << 21, VISITED_SLOT_COUNT = 1 << 22 };
enum { VBITS_UNADDRESSABLE = 3, GLIBC_STREAM_MAGIC = 0xfbad };

/* The history of one 32-bit word of the globals. `value` is 0 for anything above MAX_TRACKED_VALUE. */
typedef struct {
  uint32_t value : 8;
  /* The value has increased through 1 or 2, as a test counter does and a descriptor variable does not. */
  uint32_t is_counter : 1;
  uint32_t change_epoch : 23;
} WordHistory;

typedef struct {
  uintptr_t start;
  size_t word_count;
  WordHistory *history;
} Range;

typedef void RangeVisitor(uintptr_t start, size_t word_count);

static Range *ranges;
static size_t range_count;
static uint32_t *buffer;
static unsigned epoch;
/* During a search: the blocks to visit, and a hash set of the same. */
static uintptr_t *queue, *visited;
static size_t queue_length, visited_count;

static size_t get_minimum(size_t a, size_t b) { return a < b ? a : b; }

/* Copies words into `buffer` through the kernel, since the program may have protected the pages. */
static bool read_words(uintptr_t start, size_t word_count) {
  struct iovec local = {buffer, word_count * sizeof *buffer}, remote = {(void *)start, local.iov_len};
  return process_vm_readv(getpid(), &local, 1, &remote, 1, 0) == (ssize_t)local.iov_len;
}

/* Every stream, lost or not, is reachable from libc's globals. The runtimes also hold errno, dates and facet ids. */
static bool is_runtime(const char *path) {
  static const char *const names[] = {"/libc.so", "/ld-", "/libstdc++.so", "/libc++.so", "/libgcc_s.so", "/vgpreload_"};
  const char *name = strrchr(path, '/');
  for (size_t i = 0; i < sizeof names / sizeof *names; i++)
    if (name && strncmp(name, names[i], strlen(names[i])) == 0) return true;
  return false;
}

static int visit_object(struct dl_phdr_info *object, size_t size, void *visitor) {
  (void)size;
  if (is_runtime(object->dlpi_name)) return 0;
  const ElfW(Phdr) *segments = object->dlpi_phdr, *segments_end = segments + object->dlpi_phnum;
  uintptr_t relro_end = 0;
  for (const ElfW(Phdr) *segment = segments; segment < segments_end; segment++)
    if (segment->p_type == PT_GNU_RELRO) relro_end = object->dlpi_addr + segment->p_vaddr + segment->p_memsz;
  for (const ElfW(Phdr) *segment = segments; segment < segments_end; segment++) {
    bool is_tls = segment->p_type == PT_TLS && object->dlpi_tls_data;
    if (!is_tls && (segment->p_type != PT_LOAD || !(segment->p_flags & PF_W))) continue;
    uintptr_t start = is_tls ? (uintptr_t)object->dlpi_tls_data : object->dlpi_addr + segment->p_vaddr;
    uintptr_t end = start + segment->p_memsz;
    if (!is_tls && start < relro_end) start = relro_end;
    start &= -sizeof(void *);
    bool is_own = (uintptr_t)&epoch >= start && (uintptr_t)&epoch < end;
    if (start < end && !is_own) ((RangeVisitor *)visitor)(start, (end - start) / sizeof *buffer);
  }
  return 0;
}

static void begin_reading(void) { VALGRIND_DISABLE_ERROR_REPORTING; }

/* `buffer` holds copies of pointers, which must not keep blocks from being lost. */
static void end_reading(void) {
  (void)VALGRIND_MAKE_MEM_NOACCESS(buffer, BUFFER_WORDS * sizeof *buffer);
  VALGRIND_ENABLE_ERROR_REPORTING;
}

static void *map_unscanned_memory(size_t size) {
  void *memory = map_memory(size, MAP_PRIVATE);
  (void)VALGRIND_MAKE_MEM_NOACCESS(memory, size);
  return memory;
}

static Range *find_range(uintptr_t start, size_t word_count) {
  for (size_t i = 0; i < range_count; i++)
    if (ranges[i].start == start && ranges[i].word_count == word_count) return &ranges[i];
  return NULL;
}

/* Runs on the real CPU for speed, since it runs for every case. It must call no function. */
static long update_history(long thread, WordHistory *history, size_t word_count) {
  (void)thread;
  for (size_t i = 0; i < word_count; i++) {
    uint32_t value = buffer[i] <= MAX_TRACKED_VALUE ? buffer[i] : 0;
    if (value == history[i].value) continue;
    bool is_counter = epoch > 0 && value > history[i].value && (history[i].is_counter || value <= STDERR_FILENO);
    history[i] = (WordHistory){value, is_counter, epoch};
  }
  return 0;
}

static void add_range(uintptr_t start, size_t word_count) {
  if (word_count == 0 || range_count == MAX_RANGE_COUNT || find_range(start, word_count)) return;
  size_t size = get_minimum(word_count, MAX_TRACKED_WORDS) * sizeof(WordHistory);
  ranges[range_count++] = (Range){start, word_count, map_unscanned_memory(size)};
}

static void track_range(const Range *range) {
  size_t tracked_count = get_minimum(range->word_count, MAX_TRACKED_WORDS);
  for (size_t index = 0; index < tracked_count; index += BUFFER_WORDS) {
    size_t count = get_minimum(tracked_count - index, BUFFER_WORDS);
    if (read_words(range->start + index * sizeof *buffer, count))
      VALGRIND_NON_SIMD_CALL2(update_history, range->history + index, count);
  }
}

/* Ends the iteration at the first object, with a result of 1 if any has been loaded since the last call. */
static int detect_loads(struct dl_phdr_info *object, size_t size, void *unused) {
  (void)size, (void)unused;
  static unsigned long long load_count;
  bool has_changed = object->dlpi_adds != load_count;
  load_count = object->dlpi_adds;
  return has_changed ? 1 : -1;
}

unsigned get_globals_epoch(void) { return epoch; }

void track_globals(void) {
  int saved_errno = errno;
  if (!ranges) {
    ranges = map_memory(MAX_RANGE_COUNT * sizeof *ranges, MAP_PRIVATE);
    buffer = map_unscanned_memory(BUFFER_WORDS * sizeof *buffer);
  }
  if (dl_iterate_phdr(detect_loads, NULL) == 1) dl_iterate_phdr(visit_object, add_range);
  begin_reading();
  for (size_t i = 0; i < range_count; i++) track_range(&ranges[i]);
  end_reading();
  epoch++;
  errno = saved_errno;
}

static bool is_addressable(uintptr_t address) {
  char vbits;
  return VALGRIND_GET_VBITS(address, &vbits, 1) != VBITS_UNADDRESSABLE;
}

/* Queues the heap block that `pointer` points into, if there is one. A red zone precedes each block. */
static void queue_block(uintptr_t pointer) {
  uintptr_t block = pointer & -(uintptr_t)BLOCK_ALIGNMENT;
  if (block <= UINT32_MAX || block >> 48 || visited_count == MAX_BLOCK_COUNT || !is_addressable(block)) return;
  while (pointer - block < MAX_INTERIOR_OFFSET && is_addressable(block - 1)) block -= BLOCK_ALIGNMENT;
  if (malloc_usable_size((void *)block) == 0) return;
  size_t slot = block / BLOCK_ALIGNMENT % VISITED_SLOT_COUNT;
  while (visited[slot] && visited[slot] != block) slot = (slot + 1) % VISITED_SLOT_COUNT;
  if (visited[slot]) return;
  queue[queue_length++] = visited[slot] = block;
  visited_count++;
}

static void search_words(uintptr_t start, size_t word_count, const WordHistory *history, bool follows_pointers) {
  for (size_t index = 0; index < word_count; index += BUFFER_WORDS) {
    size_t count = get_minimum(word_count - index, BUFFER_WORDS);
    if (!read_words(start + index * sizeof *buffer, count)) continue;
    for (size_t i = 0; i < count; i++) {
      if (buffer[i] == 0) continue;
      bool is_tracked = history && index + i < MAX_TRACKED_WORDS && buffer[i] <= MAX_TRACKED_VALUE;
      if (!is_tracked) record_stored_number(buffer[i], epoch);
      else if (!history[index + i].is_counter) record_stored_number(buffer[i], history[index + i].change_epoch);
      if (i % 2 && follows_pointers) queue_block((uintptr_t)buffer[i] << 32 | buffer[i - 1]);
    }
  }
}

static void search_range(uintptr_t start, size_t word_count) {
  const Range *range = find_range(start, word_count);
  search_words(start, word_count, range ? range->history : NULL, true);
  while (queue_length > 0) {
    uintptr_t block = queue[--queue_length];
    /* glibc links all its streams together, so the lost streams would be reachable from a stored one. */
    bool is_stream = read_words(block, 1) && buffer[0] >> 16 == GLIBC_STREAM_MAGIC;
    search_words(block, malloc_usable_size((void *)block) / sizeof *buffer, NULL, !is_stream);
  }
}

void find_stored_numbers(void) {
  track_globals();
  size_t size = (MAX_BLOCK_COUNT + VISITED_SLOT_COUNT) * sizeof *queue;
  queue = map_memory(size, MAP_PRIVATE);
  visited = queue + MAX_BLOCK_COUNT;
  begin_reading();
  dl_iterate_phdr(visit_object, search_range);
  end_reading();
  munmap(queue, size);
}
