/* The host's helper shared object: an early constructor, and a trampoline that can be unloaded. */

void memvet_relink(void);

/* Linked into each library with `-z initfirst`, this runs after relocation and before any other constructor. */
__attribute__((constructor)) static void memvet_before_constructors(void) { memvet_relink(); }

/* Unloading this trampoline resets Valgrind's deduplication of the errors whose stacks include it. */
void memvet_relay(void (*task)(void *, void *), void *first, void *second) {
  task(first, second);
  __asm__ volatile("" ::: "memory");
}
