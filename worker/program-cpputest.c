/* Part of the checker probe. CppUTest's leak detector allocates a block, guard bytes and a list node in one malloc.
   That would hide a short overrun in the guard bytes, and keep a leak reachable from the list. These wrappers shrink
   the block, as Memcheck sees it, to the size that the test requested. The detector still runs. */
#include <malloc.h>
#include <stdbool.h>
#include <valgrind/memcheck.h>

#pragma weak malloc_usable_size

/* In a name, Za is a wildcard: a line number is an int before CppUTest 4.0, and a size_t from then on. */
#define DETECTOR_METHOD(name) I_WRAP_SONAME_FNNAME_ZZ(Za, ZuZZN18MemoryLeakDetector##name)

enum { GUARD_BYTES = 3, FIRST_GUARD_BYTE = 'B', VBITS_OK = 1 };

/* A block of another layout, such as one from a test's own pool, is left as it is. */
static char *shrink_block(char *block, size_t size) {
  size_t allocated_size = block ? malloc_usable_size(block) : 0;
  size_t node_offset = ((size + GUARD_BYTES) / sizeof(void *) + 1) * sizeof(void *);
  char undefined_bits;
  if (!size || allocated_size < node_offset) return block;
  if (VALGRIND_GET_VBITS(block + size, &undefined_bits, 1) != VBITS_OK || undefined_bits) return block;
  if (block[size] != FIRST_GUARD_BYTE) return block;
  VALGRIND_RESIZEINPLACE_BLOCK(block, allocated_size, size, 0);
  /* Outside every block, the node is no root for the leak check. */
  (void)VALGRIND_MAKE_MEM_DEFINED(block + node_offset, allocated_size - node_offset);
  return block;
}

/* The detector checks the guard bytes before it releases the block. */
static void expose_guard_bytes(char *block) {
  size_t size = block ? malloc_usable_size(block) : 0;
  if (size) (void)VALGRIND_MAKE_MEM_DEFINED(block + size, GUARD_BYTES);
}

char *DETECTOR_METHOD(11allocMemoryEP19TestMemoryAllocatormPKcZab)(void *self, void *allocator, size_t size,
                                                                   const char *file, size_t line, bool separate_node) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  char *block;
  CALL_FN_W_6W(block, original, self, allocator, size, file, line, separate_node);
  return shrink_block(block, size);
}

char *DETECTOR_METHOD(11allocMemoryEP19TestMemoryAllocatormb)(void *self, void *allocator, size_t size,
                                                              bool separate_node) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  char *block;
  CALL_FN_W_WWWW(block, original, self, allocator, size, separate_node);
  return shrink_block(block, size);
}

char *DETECTOR_METHOD(13reallocMemoryEP19TestMemoryAllocatorPcmPKcZab)(void *self, void *allocator, char *block,
                                                                       size_t size, const char *file, size_t line,
                                                                       bool separate_node) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  expose_guard_bytes(block);
  CALL_FN_W_7W(block, original, self, allocator, block, size, file, line, separate_node);
  return shrink_block(block, size);
}

void DETECTOR_METHOD(13deallocMemoryEP19TestMemoryAllocatorPvPKcZab)(void *self, void *allocator, char *block,
                                                                     const char *file, size_t line,
                                                                     bool separate_node) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  expose_guard_bytes(block);
  CALL_FN_v_6W(original, self, allocator, block, file, line, separate_node);
}

void DETECTOR_METHOD(13deallocMemoryEP19TestMemoryAllocatorPvb)(void *self, void *allocator, char *block,
                                                                bool separate_node) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  expose_guard_bytes(block);
  CALL_FN_v_WWWW(original, self, allocator, block, separate_node);
}

/* The node of a block from cpputest_malloc is a separate block. It is shrunk to its first byte. */
char *I_WRAP_SONAME_FNNAME_ZZ(Za, ZuZZNZa19allocMemoryLeakNodeEm)(void *self, size_t size) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  char *node;
  CALL_FN_W_WW(node, original, self, size);
  if (!node || malloc_usable_size(node) != size) return node;
  VALGRIND_RESIZEINPLACE_BLOCK(node, size, 1, 0);
  (void)VALGRIND_MAKE_MEM_UNDEFINED(node, size);
  return node;
}

/* The detector's report has a hex dump of each leaked block, whether or not the test has initialised it. */
void I_WRAP_SONAME_FNNAME_ZU(Za, _ZN18SimpleStringBuffer13addMemoryDumpEPKvm)(void *self, void *block, size_t size) {
  OrigFn original;
  VALGRIND_GET_ORIG_FN(original);
  (void)VALGRIND_MAKE_MEM_DEFINED_IF_ADDRESSABLE(block, size);
  CALL_FN_v_WWW(original, self, block, size);
}
