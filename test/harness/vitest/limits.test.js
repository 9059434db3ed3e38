import { beforeAll, describe, expect, test } from 'vitest'
import { memvet } from '../../../harness/vitest/plugin.ts'
import { createProject, IMPORTS, LINE, runVitest } from '../../helpers/project.js'

const TESTS = `${IMPORTS}
const hold = (boxes) => Array.from({ length: boxes }, () => box_new(1)).forEach((box) => box_free(box))
const raised = (memvetLimits) => ({ meta: { memvetLimits } })
let kept
beforeAll(() => { kept = Array.from({ length: 50 }, () => box_new(0)) })
afterAll(() => kept.forEach((box) => box_free(box)))
test('within', () => hold(2))
test('over the peak', () => hold(3))
test('over the blocks', () => { for (let i = 0; i < 11; i++) hold(1) })
test('raised', raised({ peakBytes: 12 }), () => hold(3))
test('raised too little', raised({ peakBytes: 12 }), () => hold(4))
test('raised in one limit only', raised({ peakBytes: Infinity }), () => hold(11))
test('raised in its body', ({ task }) => { task.meta.memvetLimits = { peakBytes: 12 }; hold(3) })
test('back to the usual', () => hold(3))
describe('a suite', raised({ peakBytes: 12 }), () => test('raised by its suite', () => hold(3)))
describe('another', raised({ blocks: 1, peakBytes: Infinity }), () => {
  test("held to its suite's other limit", raised({ bytes: 100 }), () => hold(2))
  test("freed by its suite's other limit", raised({ blocks: 5 }), () => hold(5))
})
test('over, with a leak', () => { hold(3); box_new(1) })
test('over, under a mock', () => { const real = $.mock('malloc', (size) => real(size)); hold(3) })
test('within, under a mock', () => { const real = $.mock('malloc', (size) => real(size)); hold(2) })
test('misspelt', raised({ peak: 12 }), () => hold(1))
test('with a sweep', () => expect(() => hold(2)).toSurviveAllocationFailure())
test('with a matcher', () => expect(() => hold(2)).not.toAllocateAtMost({ peakBytes: 7 }))
test('with a crash', () => { expect(crash).toHaveMemoryError('crash'); hold(2) })
test('with a leak', () => { box_new(1) })
for (const name of ['at once', 'at once too']) {
  test.concurrent(name, async () => {
    const boxes = [box_new(1), box_new(2)]
    await new Promise((resolve) => setTimeout(resolve, 20))
    boxes.forEach((box) => box_free(box))
  })
}
`

describe.each(["checker: 'memcheck', isolate: true", "checker: 'asan', report: { lcov: 'c.info' }"])(
  'with %s',
  (options) => {
    let run
    beforeAll(async () => {
      run = await runVitest(createProject({ 'a.test.js': TESTS }, `${options}, limits: { peakBytes: 8, blocks: 10 }`))
    })

    test('only the tests that exceed their limits fail', () => {
      expect(run.failed).toEqual([
        'over the peak',
        'over the blocks',
        'raised too little',
        'raised in one limit only',
        'back to the usual',
        "held to its suite's other limit",
        'over, with a leak',
        'over, under a mock',
        'misspelt',
        'with a leak',
      ])
    })

    test('a test that exceeds its limits still has its leak reported', () => {
      expect(run.tests['over, with a leak'].text).toMatch(/leaked 4 bytes[\s\S]*held 12 bytes/)
    })

    test("under a mock of malloc, a site is still the library's line", () => {
      expect(run.tests['over, under a mock'].text).toContain(
        `12 bytes in 3 blocks\n   ❯ box_new box.c:${LINE.allocation}`,
      )
    })

    test('a failure has the amounts, the C line and the way to raise the limit', () => {
      const { text } = run.tests['over the peak']
      expect(text).toContain('held 12 bytes in 3 blocks at its peak')
      expect(text).toContain(`box_new box.c:${LINE.allocation}`)
      expect(text).toContain('memvetLimits')
      expect(run.tests.misspelt.text).toContain('Unknown option "meta.memvetLimits.peak"')
    })
  },
)

test('without limits in the plugin, a test can set its own if it does so early enough', async () => {
  const tests = `${IMPORTS}
test('own', { meta: { memvetLimits: { blocks: 0 } } }, () => box_free(box_new(1)))
test('none', () => box_free(box_new(1)))
test('late', ({ task }) => { task.meta.memvetLimits = { blocks: 5 } })`
  const run = await runVitest(createProject({ 'a.test.js': tests }))
  expect(run.failed).toEqual(['own', 'late'])
  expect(run.tests.late.text).toContain('nothing was measured')
})

test('rejects invalid limits immediately', () => {
  expect(() => memvet({ limits: { peakBytes: '1 MB' } })).toThrow('"limits.peakBytes" must be a whole number')
})
