import { expect, test } from 'vitest'
import { QUEUE_VERSION, queue_free, queue_new, queue_push } from './include/queue/queue.h'
import { queue_sum } from './include/queue/statistics.h'

test('has the version that CMake wrote into a header', () => {
  expect(QUEUE_VERSION).toBe('1.2.0')
})

test("one header's queue goes to a function of the other", () => {
  const q = queue_new()
  for (const value of [1, 2, 3, 4, 5]) queue_push(q, value)
  expect(queue_sum(q)).toBe(15)
  queue_free(q)
})
