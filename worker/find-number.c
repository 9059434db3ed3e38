/* Searches the library's live memory for a number, as a leak check searches it for a block's address. */
#include "checker.h"
#include "memory.h"
#include "objects.h"

enum {
  BLOCK_ALIGNMENT = 16,
  MAX_INTERIOR_OFFSET_BYTES = 4096,
  MAX_BLOCK_SEARCH_BYTES = 1 << 20,
  SEARCH_CHUNK_WORDS = 4096
};
enum { VISITED_SLOTS = 1 << 20, MAX_VISITED_BLOCKS = VISITED_SLOTS / 2, STREAM_MAGIC = 0xfbad };

typedef struct {
  uint32_t number;
  Buffer match_addresses;
  Buffer queue; /* blocks to search */
  Buffer visited; /* a hash set of the queued blocks */
} NumberSearch;

static void append_address(Buffer *list, const void *address) {
  *(const void **)(void *)buffer_append(list, sizeof address) = address;
}

/* The start of the heap block that `address` points into, or NULL. Invalid bytes lie before each block. */
static const uint8_t *find_containing_block(const uint8_t *address) {
  const uint8_t *start = (const uint8_t *)((uintptr_t)address & -(uintptr_t)BLOCK_ALIGNMENT);
  if ((uintptr_t)start <= UINT32_MAX || (uintptr_t)start >> 48 || !checker_is_valid(start, 1)) return NULL;
  if (checker_get_block_size(start)) return start;
  if (checker_is_valid(start - MAX_INTERIOR_OFFSET_BYTES, MAX_INTERIOR_OFFSET_BYTES)) return NULL;
  while (checker_is_valid(start - 1, 1)) start -= BLOCK_ALIGNMENT;
  return checker_get_block_size(start) ? start : NULL;
}

static void enqueue_target_block(NumberSearch *search, const void *pointer) {
  const uint8_t *block = find_containing_block(pointer), **visited = (const uint8_t **)(void *)search->visited.data;
  if (!block || search->queue.size / sizeof block >= MAX_VISITED_BLOCKS) return;
  size_t slot = (uintptr_t)block / BLOCK_ALIGNMENT % VISITED_SLOTS;
  while (visited[slot] && visited[slot] != block) slot = (slot + 1) % VISITED_SLOTS;
  if (!visited[slot]) append_address(&search->queue, block);
  visited[slot] = block;
}

/* glibc keeps all streams in a linked list, so a reachable stream would make the lost ones reachable too. */
static bool is_stream(uint32_t first_word) { return first_word >> 16 == STREAM_MAGIC; }

/* The checkers ignore the host's own reads, but Memcheck would report each comparison of an uninitialised word. */
static void search_range(NumberSearch *search, const uint8_t *start, size_t size) {
  uint32_t words[SEARCH_CHUNK_WORDS];
  for (size_t offset = 0, count; (count = (size - offset) / sizeof *words); offset += count * sizeof *words) {
    if (count > SEARCH_CHUNK_WORDS) count = SEARCH_CHUNK_WORDS;
    for (size_t i = 0; i < count; i++) words[i] = ((const volatile uint32_t *)(const void *)(start + offset))[i];
    checker_mark_defined(words, count * sizeof *words);
    bool follows_pointers = offset || !is_stream(words[0]);
    for (size_t i = 0; i < count; i++) {
      if (words[i] == search->number) append_address(&search->match_addresses, start + offset + i * sizeof *words);
      if (i % 2 && words[i] && follows_pointers)
        enqueue_target_block(search, (void *)((uintptr_t)words[i] << 32 | words[i - 1]));
    }
  }
}

/* Skips PT_DYNAMIC: its tags are small integers, which would be false matches in a newly loaded object. */
static void search_globals(NumberSearch *search, const Object *object) {
  const ElfW(Phdr) *dynamic_segment = find_segment(object, PT_DYNAMIC);
  for (size_t i = 0; i < object->segment_count; i++) {
    const ElfW(Phdr) *segment = &object->segments[i];
    if (segment->p_type != PT_LOAD || !(segment->p_flags & PF_W)) continue;
    uintptr_t start = segment->p_vaddr & -sizeof(void *), end = segment->p_vaddr + segment->p_memsz;
    if (dynamic_segment && dynamic_segment->p_vaddr >= start && dynamic_segment->p_vaddr < end) {
      search_range(search, (const uint8_t *)(object->base + start), dynamic_segment->p_vaddr - start);
      start = dynamic_segment->p_vaddr + dynamic_segment->p_memsz;
    }
    search_range(search, (const uint8_t *)(object->base + start), end - start);
  }
  if (object->thread_locals) search_range(search, object->thread_locals, find_segment(object, PT_TLS)->p_memsz);
}

void handle_find_number(Reader *reader) {
  FindNumberRequest request = read_find_number_request(reader);
  NumberSearch search = {.number = request.number};
  /* A library may have marked some of its own memory as invalid. */
  checker_mute(true);
  buffer_append(&search.visited, VISITED_SLOTS * sizeof(void *));
  for (size_t i = 0; i < count_addresses(request.roots); i++)
    enqueue_target_block(&search, get_address_at(request.roots, i));
  Objects objects = list_objects();
  for (size_t i = 0; i < objects.count; i++)
    if (objects.all[i].kind == OBJECT_OTHER) search_globals(&search, &objects.all[i]);
  for (size_t offset = 0; offset < search.queue.size; offset += sizeof(void *)) {
    const uint8_t *block = *(const uint8_t **)(void *)(search.queue.data + offset);
    size_t size = checker_get_block_size(block);
    search_range(&search, block, size < MAX_BLOCK_SEARCH_BYTES ? size : MAX_BLOCK_SEARCH_BYTES);
  }
  checker_mute(false);
  begin_find_number_reply();
  write_copy(search.match_addresses.data, search.match_addresses.size);
  release_objects(&objects);
  buffer_release(&search.match_addresses);
  buffer_release(&search.queue);
  buffer_release(&search.visited);
}
