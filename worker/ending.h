/* Host termination: the library calls exit, or closing the library runs the exit handlers as a program would. */
#ifndef MEMVET_ENDING_H
#define MEMVET_ENDING_H

/* Call once, before any fork. */
void register_exit_hooks(void);

#endif
