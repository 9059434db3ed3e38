/* Handlers for leak checks and other requests that inspect the library's blocks and descriptors. */
#include <dlfcn.h>
#include <string.h>

#include "allocator.h"
#include "checker.h"
#include "children.h"
#include "descriptor-mark.h"
#include "libc-pointers.h"
#include "protocol.h"
#include "via.h"

enum { CLEARED_STACK_BYTES = 1 << 15 };

void handle_probe(Reader *reader) {
  Bytes addresses = read_probe_request(reader).addresses;
  begin_probe_reply();
  uint8_t *is_allocated = write_bytes(&outgoing, count_addresses(addresses));
  for (size_t i = 0; i < count_addresses(addresses); i++) {
    const void *address = get_address_at(addresses, i);
    is_allocated[i] = checker_is_valid(address, 1) || was_allocated_empty(address);
  }
}

void handle_mark_descriptors(Reader *reader) {
  Bytes numbers = read_mark_descriptors_request(reader).numbers;
  begin_mark_descriptors_reply();
  uint8_t *was_unmarked = write_bytes(&outgoing, count_addresses(numbers));
  /* A thread may have closed a descriptor meanwhile, and newer Valgrind versions count its use as an error. */
  checker_mute(true);
  for (size_t i = 0; i < count_addresses(numbers); i++)
    was_unmarked[i] = mark_descriptor((int)(uintptr_t)get_address_at(numbers, i));
  checker_mute(false);
}

/* An address left in a register or a dead frame would keep a lost block "reachable". */
static __attribute__((noinline)) void clear_registers_and_stack(void) {
#ifdef MEMVET_ASAN
  uint8_t dead_frames[CLEARED_STACK_BYTES];
  explicit_bzero(dead_frames, sizeof dead_frames);
#endif
#ifdef __x86_64__
  __asm__ volatile(
      "xor %%ecx, %%ecx; xor %%edx, %%edx; xor %%esi, %%esi; xor %%edi, %%edi;"
      "xor %%r8d, %%r8d; xor %%r9d, %%r9d; xor %%r10d, %%r10d; xor %%r11d, %%r11d" ::
          : "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "cc");
#else
  __asm__ volatile(
      "mov x0, 0; mov x1, 0; mov x2, 0; mov x3, 0; mov x4, 0; mov x5, 0; mov x6, 0; mov x7, 0; mov x8, 0;"
      "mov x9, 0; mov x10, 0; mov x11, 0; mov x12, 0; mov x13, 0; mov x14, 0; mov x15, 0; mov x16, 0; mov x17, 0" ::
          : "x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13", "x14", "x15", "x16",
            "x17");
#endif
}

/* The roots are the pointers that JS holds. They exist in the host only during the check. */
void handle_census(Reader *reader) {
  static Buffer roots;
  CensusRequest request = read_census_request(reader);
  if (request.roots.size) memmove(buffer_append(&roots, request.roots.size), request.roots.data, request.roots.size);
  buffer_wipe(&incoming);
  buffer_wipe(&outgoing);
  hide_libc_pointers();
  clear_registers_and_stack();
  LeakCheckCounts counts = checker_run_leak_check(request.mode, roots.data, roots.size);
  restore_libc_pointers();
  buffer_wipe(&roots);
  write_census_reply(counts.lost_blocks, counts.lost_bytes, counts.suppressed_bytes, counts.possible_blocks,
                     counts.reachable_blocks, count_children_with_errors());
}

void handle_command(Reader *reader) {
  checker_run_command(read_command_request(reader).text);
  write_command_reply();
}

void handle_log_stack(Reader *reader) {
  (void)reader;
  checker_log_stack_marker("here");
  write_log_stack_reply();
}

void handle_renew_relay(Reader *reader) {
  static void *trampoline_library;
  const char *path = read_renew_relay_request(reader).path;
  if (trampoline_library) dlclose(trampoline_library);
  trampoline_library = dlopen(path, RTLD_NOW | RTLD_LOCAL);
  if (!trampoline_library) host_fail("cannot load the trampoline library");
  dedup_reset_trampoline = (DedupResetTrampoline *)(uintptr_t)dlsym(trampoline_library, "memvet_relay");
  write_renew_relay_reply();
}
