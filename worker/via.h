/* Runs code beneath marker frames whose names encode a call ID. Every stack that the checker records then identifies
   its call, even a leak's, which is found long after the call. */
#ifndef MEMVET_VIA_H
#define MEMVET_VIA_H

#include "host.h"

typedef void TaskFunction(void *first, void *second);
typedef void DedupResetTrampoline(TaskFunction *task, void *first, void *second);

/* If set, the call-ID frames are pushed beneath this trampoline. */
extern DedupResetTrampoline *dedup_reset_trampoline;

void run_with_call_id(uint64_t call_id, TaskFunction *task, void *first, void *second);
/* Valgrind deduplicates errors by their top four frames. This function makes those frames unique. */
void run_with_unique_stack(TaskFunction *task, void *first, void *second);

#endif
