#include "protocol.h"

#include <errno.h>
#include <stdatomic.h>

#include "checker.h"
#include "turn.h"

PER_CLIENT Buffer incoming, outgoing;
_Atomic unsigned pending_flags;

/* glibc 2.32 and later clear this flag when a thread starts. */
extern char __libc_single_threaded __attribute__((weak));

#ifdef MEMVET_IN_PROCESS
#define EACH_OPERATION(X) EACH_COMMON_OPERATION(X)
#else
#define EACH_OPERATION(X) EACH_COMMON_OPERATION(X) EACH_PROCESS_OPERATION(X)
#endif
#define LIST_HANDLER(code, handler) [code] = handler,
static RequestHandler *const handlers[OP_CALLBACK_RETURN] = {EACH_OPERATION(LIST_HANDLER)};

void require_intact(const Reader *request) { require_sound(!request->is_malformed); }

void require_sound(bool is_sound) {
  if (is_sound) return;
  errno = EBADMSG;
  host_fail("malformed request");
}

void begin_message(size_t fields) {
  buffer_clear(&outgoing);
  buffer_append(&outgoing, LENGTH_PREFIX);
  write_array(&outgoing, 1 + STATUS_FIELDS);
  write_array(&outgoing, fields);
}

void write_length_prefix(Buffer *message) {
  uint32_t length = (uint32_t)(message->size - LENGTH_PREFIX);
  __builtin_memcpy(message->data, &length, LENGTH_PREFIX);
}

void finish_message(unsigned kind) {
  unsigned flags = pending_flags ? atomic_exchange(&pending_flags, 0) : 0;
  if (!&__libc_single_threaded || !__libc_single_threaded) flags |= FLAG_THREADS;
  write_status(kind, get_callback_depth(), checker_get_error_count(), flags);
  write_length_prefix(&outgoing);
}

uint64_t read_request_header(Reader *request) {
  *request = (Reader){incoming.data + LENGTH_PREFIX, incoming.data + incoming.size, false};
  read_array(request);
  return read_integer(request);
}

HOT_PATH bool dispatch_request(Reader *request) {
  uint64_t op = read_request_header(request);
  if (op == OP_CALLBACK_RETURN) return false;
  require_sound(!request->is_malformed && op < OP_CALLBACK_RETURN && handlers[op]);
  handlers[op](request);
  finish_message(MESSAGE_REPLY);
  return true;
}
