/* Requests and replies. Their fields are in operations.h. */
#ifndef MEMVET_PROTOCOL_H
#define MEMVET_PROTOCOL_H

#include "msgpack.h"

/* The last message received, and the message being written. */
extern PER_CLIENT Buffer incoming, outgoing;
/* Reported with the next message, then cleared. */
extern _Atomic unsigned pending_flags;

/* A handler reads all of its request before it runs library code, which may reuse `incoming`. */
typedef void RequestHandler(Reader *request);

/* Terminates the host if the request could not be decoded. */
void require_intact(const Reader *request);
/* Terminates the host unless `is_sound`; for validating a field's value. */
void require_sound(bool is_sound);
/* Starts a new message in `outgoing`; the caller then writes `fields` values. */
void begin_message(size_t fields);

#include "operations.h"

/* Never inlined: pointers in a handler's frame must be off the stack before the next leak check. */
#define DECLARE_HANDLER(code, handler) __attribute__((noinline)) RequestHandler handler;
EACH_COMMON_OPERATION(DECLARE_HANDLER)
EACH_PROCESS_OPERATION(DECLARE_HANDLER)

/* A field of addresses need not be aligned. */
static inline size_t count_addresses(Bytes addresses) { return addresses.size / sizeof(void *); }
static inline void *get_address_at(Bytes addresses, size_t index) {
  void *address;
  __builtin_memcpy(&address, addresses.data + index * sizeof address, sizeof address);
  return address;
}

/* Stores the message's length in its prefix. */
void write_length_prefix(Buffer *message);
/* Appends the host's status, and writes the length prefix. */
void finish_message(unsigned kind);
/* Returns the opcode of the request in `incoming`, and positions `request` at its fields. */
uint64_t read_request_header(Reader *request);
/* Handles `incoming` and replies in `outgoing`. For OP_CALLBACK_RETURN, returns false with `request` at its fields. */
bool dispatch_request(Reader *request);

/* Sends the callback in `outgoing`, and serves requests until its OP_CALLBACK_RETURN, whose fields it returns. */
Reader transport_call_back(void);
/* Reads the bytes that follow the request. */
void transport_receive_bulk(void *address, size_t size);
/* Sends addressable memory, initialised or not, before `outgoing`. Returns false if it must go inside the message. */
bool transport_send_bulk(const void *address, size_t size);
/* False in processes that the library forks, and on the library's own threads in the in-process host. */
bool transport_is_connected(void);

#endif
