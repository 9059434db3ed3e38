#include <queue/queue.h>
#include <queue/statistics.h>

long queue_sum(const queue *q) {
  long sum = 0;
  for (size_t index = 0; index < queue_length(q); index++) sum += queue_at(q, index);
  return sum;
}
