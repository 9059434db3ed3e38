// Static TLS comes out of each thread's stack, so a host with much of it leaves too little.
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>

static void *work(void *unused) {
  volatile char frame[4096];
  frame[0] = 6;
  free(malloc(8));
  return (void *)(long)frame[0];
}

long run(void) {
  pthread_attr_t attributes;
  pthread_t thread;
  void *result;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN);
  if (pthread_create(&thread, &attributes, work, NULL))
    return -1;
  pthread_join(thread, &result);
  pthread_attr_destroy(&attributes);
  return (long)result;
}
