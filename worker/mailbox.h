/* A page shared with Node, with a slot for each direction. A short message uses the slot if its receiver
   is still spinning, which saves two system calls and a wake-up. src/forkserver/mailbox.ts is the other side. */
#ifndef MEMVET_MAILBOX_H
#define MEMVET_MAILBOX_H

#include "host.h"

/* Maps the shared page from `descriptor`, and closes the descriptor. */
void mailbox_open(int descriptor);
/* Each returns false if the message goes through the pipe instead. */
bool mailbox_send(void);
bool mailbox_receive(void);
/* Makes the next message go through the pipe. */
void mailbox_select_pipe(void);
/* Call once a request has been received, through the slot or the pipe. */
void mailbox_reset(void);

#endif
