/* Calls into the library, and callbacks from the library to Node. */
#include <errno.h>
#include <sched.h>
#include <stdio.h>
#include <stdio_ext.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "checker.h"
#include "memory.h"
#include "turn.h"
#include "via.h"

enum { STACK_WORKSPACE_BYTES = 512 };

/* Block 0 is the frame: the arguments, then space for the result. The other blocks are on the heap. */
typedef struct {
  uint8_t *address;
  size_t size;
  unsigned copy_back;
} CallBlock;

static void allocate_blocks(Reader *reader, CallBlock *blocks, size_t count) {
  for (size_t i = 1; i < count; i++) {
    CallRequestItem item = read_call_request_item(reader);
    blocks[i] =
        (CallBlock){block_allocate(PURPOSE_ARGUMENT, item.bytes.size, item.alignment), item.bytes.size, item.copy_back};
    if (!blocks[i].address) host_fail("out of memory for an argument");
    store_bytes(blocks[i].address, item.bytes, item.unset);
  }
}

static void link_blocks(Bytes links, const CallBlock *blocks, size_t count) {
  struct {
    uint32_t source, offset, target;
  } link;
  for (size_t offset = 0; offset + sizeof link <= links.size; offset += sizeof link) {
    __builtin_memcpy(&link, links.data + offset, sizeof link);
    bool is_in_bounds =
        link.source < count && link.target < count && link.offset + sizeof(void *) <= blocks[link.source].size;
    require_sound(is_in_bounds);
    __builtin_memcpy(blocks[link.source].address + link.offset, &blocks[link.target].address, sizeof(void *));
  }
}

static NOINLINE void create_argument_blocks(Reader items, Bytes links, CallBlock *blocks, size_t count) {
  allocate_blocks(&items, blocks, count);
  link_blocks(links, blocks, count);
}

static void write_result(const uint8_t *result, size_t size, unsigned form) {
  const uint8_t *text = NULL;
  if (write_copy_with_undefined_mask(result, size) && form != RESULT_ANY) report_access(ACCESS_RESULT, result, size);
  else if (form >= RESULT_TEXT) __builtin_memcpy(&text, result, sizeof text);
  /* Copy the string before the arguments are freed: it may point into one of them. */
  if (text) write_string_at(text, form == RESULT_TEXT ? 1 : sizeof(wchar_t));
  else write_nil(&outgoing);
}

static NOINLINE void write_block(const CallBlock *block) {
  bool should_copy = block->copy_back != COPY_NOTHING && block->size && checker_is_valid(block->address, block->size);
  begin_call_reply_item();
  write_address(&outgoing, block->address);
  if (should_copy && block->copy_back == COPY_WITH_UNSET) {
    write_copy_with_undefined_mask(block->address, block->size);
    return;
  }
  if (should_copy) write_copy(block->address, block->size);
  else write_nil(&outgoing);
  write_nil(&outgoing);
}

/* Returns errno as the function left it. */
static int call_library_function(const CallRequest *request, void *frame) {
  checker_before_call();
  bool was_connected = transport_is_connected();
  unsigned saved_depth = channel_lock_enter_library();
  errno = (int)request->error_number;
  run_with_call_id(request->call_number, (TaskFunction *)(uintptr_t)request->trampoline, request->function, frame);
  int saved_errno = errno;
  if (__fpending(stdout)) fflush(stdout);
  channel_lock_leave_library(saved_depth);
  /* A child that the library forked, and that returns here, must not send its parent's reply. */
  if (was_connected && !transport_is_connected()) _Exit(0);
  return saved_errno;
}

HOT_PATH void handle_call(Reader *reader) {
  /* A local copy whose address does not escape can stay in registers. */
  Reader fields = *reader;
  CallRequest request = read_call_request(&fields);
  size_t count = request.blocks + 1;

  _Alignas(16) uint8_t stack_workspace[STACK_WORKSPACE_BYTES];
  Buffer large_workspace = {0};
  size_t table_size = count * sizeof(CallBlock),
         workspace_size = table_size + request.frame.size + request.result_size + 16;
  uint8_t *workspace =
      workspace_size <= STACK_WORKSPACE_BYTES ? stack_workspace : buffer_append(&large_workspace, workspace_size);
  CallBlock *blocks = (CallBlock *)(void *)workspace;
  uint8_t *frame = workspace + table_size;
  blocks[0] = (CallBlock){frame, request.frame.size, COPY_NOTHING};
  store_bytes(frame, request.frame, request.unset);
  if (count > 1) create_argument_blocks(fields, request.links, blocks, count);

  int saved_errno = call_library_function(&request, frame);

  begin_call_reply();
  write_integer(&outgoing, (uint32_t)saved_errno);
  write_result(frame + request.frame.size, request.result_size, request.result_form);
  write_array(&outgoing, request.blocks);
  for (size_t i = 1; i < count; i++) {
    write_block(&blocks[i]);
    if (!request.retains_blocks) block_free(PURPOSE_ARGUMENT, blocks[i].address);
  }
  buffer_release(&large_workspace);
}

void handle_yield(Reader *reader) {
  (void)reader;
  unsigned saved_depth = channel_lock_enter_library();
  for (int attempt = 0; attempt < 1000 && channel_lock_has_waiters(); attempt++) sched_yield();
  channel_lock_leave_library(saved_depth);
  write_yield_reply();
}

/* Called by the generated callback stubs. `frame` holds the arguments, then zeroed space for the result. */
EXPORTED void memvet_call_back(void *stub, uint8_t *frame, size_t arguments_size, size_t result_size) {
  if (!transport_is_connected()) {
    pending_flags |= FLAG_REFUSED_CALLBACK;
    return;
  }
  int saved_errno = errno;
  channel_lock_enter_callback();
  begin_callback();
  write_integer(&outgoing, (uint32_t)saved_errno);
  write_address(&outgoing, stub);
  write_address(&outgoing, frame);
  write_copy_with_undefined_mask(frame, arguments_size);
  finish_message(MESSAGE_CALLBACK);
  Reader reader = transport_call_back();
  CallbackReturn callback_return = read_callback_return(&reader);
  require_sound(callback_return.result.size <= result_size);
  store_bytes(frame + arguments_size, callback_return.result, callback_return.unset);
  channel_lock_leave_callback();
  errno = (int)callback_return.error_number;
}
