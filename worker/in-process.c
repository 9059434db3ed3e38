/* The host as a library inside Node, for `checker: 'none'`: requests arrive as function calls. */
#include <string.h>

#include "checker.h"
#include "protocol.h"
#include "turn.h"

/* Receives a callback message, and passes its OP_CALLBACK_RETURN to memvet_deliver. */
typedef void CallbackListener(const uint8_t *message, size_t size);
static _Thread_local CallbackListener *listener;

EXPORTED void memvet_listen(CallbackListener *function) {
  if (!listener) channel_lock_init();
  listener = function;
}

EXPORTED void memvet_deliver(const uint8_t *message, size_t size) {
  buffer_clear(&incoming);
  memmove(buffer_append(&incoming, size), message, size);
}

/* Serves the request that was delivered. The reply stays valid until the next one. */
EXPORTED const uint8_t *memvet_serve(void) {
  Reader request;
  dispatch_request(&request);
  return outgoing.data;
}

Reader transport_call_back(void) {
  Reader callback_return;
  listener(outgoing.data, outgoing.size);
  if (dispatch_request(&callback_return)) callback_return.is_malformed = true;
  return callback_return;
}

void transport_receive_bulk(void *address, size_t size) {
  (void)address, (void)size;
  require_sound(false);
}

bool transport_send_bulk(const void *address, size_t size) {
  (void)address, (void)size;
  return false;
}

bool transport_is_connected(void) { return listener; }

void checker_before_call(void) {}
unsigned checker_get_error_count(void) { return 0; }
bool checker_is_valid(const void *address, size_t size) { return address || !size; }
bool checker_is_defined(const void *address, size_t size) { return checker_is_valid(address, size); }
MemoryState checker_inspect_memory(const void *address, size_t size, uint8_t *undefined_mask) {
  (void)address, (void)size, (void)undefined_mask;
  return MEMORY_DEFINED;
}
void checker_mark_defined(void *address, size_t size) { (void)address, (void)size; }
void checker_mark_undefined(void *address, size_t size, const uint8_t *undefined_mask) {
  (void)address, (void)size, (void)undefined_mask;
}
void checker_report_access(const void *address, size_t size, bool is_write) {
  (void)address, (void)size, (void)is_write;
}
