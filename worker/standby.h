/* A pre-forked host. It loads its library, which makes the checker read the debug information, and blocks just
   before the constructors, so that no library code runs until a client connects. */
#ifndef MEMVET_STANDBY_H
#define MEMVET_STANDBY_H

#include "protocol.h"

/* Runs in a new fork of the supervisor, and reads its client's name from `descriptor`. If `order.opening` is empty,
   no library is preloaded. */
_Noreturn void run_preforked_host(int descriptor, Order order);

#endif
