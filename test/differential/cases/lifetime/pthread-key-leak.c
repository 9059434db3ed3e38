// The key has no destructor, so the thread's block goes with the thread.
#include <pthread.h>
#include <stdlib.h>

static pthread_key_t key;

static void *work(void *unused) {
  pthread_setspecific(key, malloc(40)); // BUG leak
  return NULL;
}

long run(void) {
  pthread_t thread;
  pthread_key_create(&key, NULL);
  pthread_create(&thread, NULL, work, NULL);
  return pthread_join(thread, NULL);
}
