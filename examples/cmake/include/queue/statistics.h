#ifndef QUEUE_STATISTICS_H
#define QUEUE_STATISTICS_H

struct queue;

long queue_sum(const struct queue *q);

#endif
