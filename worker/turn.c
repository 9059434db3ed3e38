#include "turn.h"

#include <pthread.h>

PER_CLIENT bool library_running;

static PER_CLIENT pthread_mutex_t channel_mutex = PTHREAD_MUTEX_INITIALIZER;
static PER_CLIENT pthread_cond_t callback_ended = PTHREAD_COND_INITIALIZER;
static PER_CLIENT unsigned total_callback_depth;
static PER_CLIENT _Atomic unsigned waiter_count;
static _Thread_local unsigned thread_callback_depth;

void channel_lock_init(void) { pthread_mutex_lock(&channel_mutex); }

unsigned get_callback_depth(void) { return total_callback_depth; }

unsigned channel_lock_enter_library(void) {
  unsigned saved_depth = total_callback_depth << 16 | thread_callback_depth;
  library_running = true;
  pthread_mutex_unlock(&channel_mutex);
  return saved_depth;
}

unsigned channel_lock_enter_loader(void) {
  unsigned saved_depth = channel_lock_enter_library();
  library_running = false;
  return saved_depth;
}

void channel_lock_leave_library(unsigned saved_depth) {
  pthread_mutex_lock(&channel_mutex);
  /* A longjmp may have unwound callbacks that this thread began. */
  total_callback_depth -= thread_callback_depth - (saved_depth & 0xffff);
  thread_callback_depth = saved_depth & 0xffff;
  while (total_callback_depth > saved_depth >> 16) pthread_cond_wait(&callback_ended, &channel_mutex);
  library_running = false;
}

void channel_lock_enter_callback(void) {
  waiter_count++;
  pthread_mutex_lock(&channel_mutex);
  waiter_count--;
  library_running = false;
  total_callback_depth++;
  thread_callback_depth++;
}

void channel_lock_leave_callback(void) {
  total_callback_depth--;
  thread_callback_depth--;
  library_running = true;
  pthread_cond_broadcast(&callback_ended);
  pthread_mutex_unlock(&channel_mutex);
}

bool channel_lock_has_waiters(void) { return waiter_count; }
