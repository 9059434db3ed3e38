#include <queue/queue.h>
#include <stdlib.h>

struct queue {
  int *values;
  size_t length, capacity;
};

queue *queue_new(void) {
  return calloc(1, sizeof(queue));
}

bool queue_push(queue *q, int value) {
  if (q->length == q->capacity) {
    size_t capacity = q->capacity ? 2 * q->capacity : FIRST_CAPACITY;
    int *values = realloc(q->values, capacity * sizeof *values);
    if (!values) return false;
    q->values = values;
    q->capacity = capacity;
  }
  q->values[q->length++] = value;
  return true;
}

size_t queue_length(const queue *q) {
  return q->length;
}

int queue_at(const queue *q, size_t index) {
  return q->values[index];
}

void queue_free(queue *q) {
  free(q->values);
  free(q);
}
