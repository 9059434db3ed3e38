#ifndef QUEUE_H
#define QUEUE_H

#include <queue/version.h>
#include <stdbool.h>
#include <stddef.h>

typedef struct queue queue;

queue *queue_new(void);
/** Returns false if there is no memory for the value. */
bool queue_push(queue *q, int value);
size_t queue_length(const queue *q);
int queue_at(const queue *q, size_t index);
void queue_free(queue *q);

#endif
