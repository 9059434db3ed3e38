// Cancelling loads the unwinder, and only one of two blocks has a clean-up handler.
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <unistd.h>

static sem_t started;

static void *work(void *unused) {
  void **guarded = malloc(sizeof *guarded);
  *guarded = malloc(48); // BUG leak
  pthread_cleanup_push(free, guarded);
  sem_post(&started);
  pause();
  pthread_cleanup_pop(1);
  return NULL;
}

long run(void) {
  pthread_t thread;
  void *result;
  sem_init(&started, 0, 0);
  pthread_create(&thread, NULL, work, NULL);
  sem_wait(&started);
  pthread_cancel(thread);
  pthread_join(thread, &result);
  return result == PTHREAD_CANCELED;
}
