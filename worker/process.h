/* A host process: a fork that serves one client over a pair of FIFOs. */
#ifndef MEMVET_PROCESS_H
#define MEMVET_PROCESS_H

#include "host.h"

/* Reads one message into `incoming`; false at the end of input. `is_last_message` means that no message follows. */
bool receive_message(int descriptor, bool is_last_message);
/* Runs the code that every host runs, before any fork, to fill Valgrind's translation cache. */
void warm_up_translations(void);
/* Runs a host's startup code while a pre-forked host is idle, with regular files instead of a client's FIFOs. */
void warm_up_client_connection(void);
/* Performs, once in the supervisor, the initialisation that every host inherits. */
void prepare_hosts(void);
/* The first step of each fork that is to serve a client. */
void init_host_process(void);
/* Opens a client's FIFOs in a fork of the supervisor, and writes the handshake to `outgoing`. */
void connect_client(const char *name, bool is_stale);
/* Both send `outgoing`, then serve requests. serve_until returns at the first `op` request, without replying. */
void serve_until(unsigned op);
_Noreturn void serve_client(void);
_Noreturn void exit_on_client_disconnect(void);

#endif
