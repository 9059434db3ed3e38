/* strtok and getopt keep static pointers into their callers' strings. Those pointers would keep a lost block
   reachable until the next call overwrites them, in some other test. */
#ifndef MEMVET_LIBC_POINTERS_H
#define MEMVET_LIBC_POINTERS_H

/* Call once, before any fork. */
void find_libc_pointers(void);
/* Call before and after a leak check, respectively. */
void hide_libc_pointers(void);
void restore_libc_pointers(void);

#endif
