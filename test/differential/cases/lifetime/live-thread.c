// A thread still runs the library's code at exit, and only its stack holds a block.
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <unistd.h>

static sem_t started;

static void *tick(void *unused) {
  volatile long *ticks = calloc(1, sizeof *ticks);
  sem_post(&started);
  for (;;) {
    ++*ticks;
    usleep(200);
  }
}

long run(void) {
  pthread_t thread;
  sem_init(&started, 0, 0);
  pthread_create(&thread, NULL, tick, NULL);
  pthread_detach(thread);
  return sem_wait(&started);
}
