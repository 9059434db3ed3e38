import { createOptionError } from '../../options.ts'
import type { RegisteredTest } from './registered-test.ts'
import { findPredecessors, hasCommonLock } from './test-dependencies.ts'

/** Runs each test once, `jobs` at a time, as far as their constraints allow. */
export async function scheduleTests(
  tests: RegisteredTest[],
  jobs: number,
  run: (test: RegisteredTest) => Promise<void>,
): Promise<void> {
  const waiting = new Map(tests.map((test) => [test, findPredecessors(test, tests)]))
  const running = new Map<RegisteredTest, Promise<unknown>>()
  const getSlotCount = ({ constraints: { isSerial, processors = 1 } }: RegisteredTest): number =>
    isSerial ? jobs : Math.min(Math.max(processors, 1), jobs)
  let freeSlotCount = jobs
  const canStart = (test: RegisteredTest, predecessors: RegisteredTest[]): boolean =>
    getSlotCount(test) <= freeSlotCount &&
    !predecessors.some((other) => waiting.has(other) || running.has(other)) &&
    ![...running.keys()].some((other) => hasCommonLock(test, other))
  const startTest = (test: RegisteredTest): void => {
    waiting.delete(test)
    freeSlotCount -= getSlotCount(test)
    const completion = run(test).then(() => {
      running.delete(test)
      freeSlotCount += getSlotCount(test)
    })
    running.set(test, completion)
  }

  try {
    while (waiting.size + running.size > 0) {
      for (const [test, predecessors] of waiting) {
        if (freeSlotCount === 0) break
        if (canStart(test, predecessors)) startTest(test)
      }
      if (running.size === 0) {
        const names = [...waiting.keys()].map(({ name }) => name).join(', ')
        throw createOptionError(
          `These tests wait for one another, so none can start: ${names}. Correct their DEPENDS or fixtures.`,
        )
      }
      await Promise.race(running.values())
    }
  } finally {
    await Promise.allSettled(running.values())
  }
}
