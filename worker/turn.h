/* The lock on the channel to Node. Calls and callbacks nest like a stack, whichever thread makes them. */
#ifndef MEMVET_TURN_H
#define MEMVET_TURN_H

#include "host.h"

/* True while the library's code runs, so that the host's own allocations are never counted. */
extern PER_CLIENT bool library_running;

/* Acquires the lock for the thread that serves requests. */
void channel_lock_init(void);
/* Returns the number of callbacks in progress. */
unsigned get_callback_depth(void);

/* Releases the lock before library code runs. Pass the result to channel_lock_leave_library. */
unsigned channel_lock_enter_library(void);
/* The same, for constructors and destructors. The loader's allocations around them are not the library's. */
unsigned channel_lock_enter_loader(void);
void channel_lock_leave_library(unsigned saved_depth);

/* Call before and after a callback. A thread that calls back between calls blocks here until the next call. */
void channel_lock_enter_callback(void);
void channel_lock_leave_callback(void);
bool channel_lock_has_waiters(void);

#endif
