// exit runs no key destructors, and the block stays reachable.
#include <pthread.h>
#include <stdlib.h>
#include "../trace.h"

static pthread_key_t key;

static void destroy(void *block) {
  trace("key destructor");
  free(block);
}

long run_set(void) {
  pthread_key_create(&key, destroy);
  return pthread_setspecific(key, calloc(1, 8));
}

long run_get(void) {
  return pthread_getspecific(key) != NULL;
}
