// cflags: -ftls-model=initial-exec
// Far more static TLS than glibc keeps spare for dlopen.
#include <pthread.h>

static __thread char arena[256 * 1024] = {3};

static void *peek(void *unused) {
  return (void *)(long)arena[0];
}

long run(void) {
  pthread_t thread;
  void *result;
  arena[0] = 4;
  if (pthread_create(&thread, NULL, peek, NULL))
    return -1;
  pthread_join(thread, &result);
  return arena[0] * 10 + (long)result;
}
