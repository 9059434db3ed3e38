// The destructor wakes the worker, which then uses what has just been freed.
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>

static pthread_t worker;
static sem_t wake;
static int *queue;

static void *work(void *unused) {
  sem_wait(&wake);
  queue[0] = 1; // BUG invalid-write
  return NULL;
}

__attribute__((destructor)) static void stop(void) {
  free(queue);
  sem_post(&wake);
  pthread_join(worker, NULL);
}

long run(void) {
  queue = malloc(sizeof *queue);
  sem_init(&wake, 0, 0);
  return pthread_create(&worker, NULL, work, NULL);
}
