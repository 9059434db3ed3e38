import { expect, test } from 'vitest'
import { createTsconfig, runTsc } from '../../helpers/index.js'
import { createProject, IMPORTS, runVitest } from '../../helpers/project.js'

const BODIES = `
const tidy = () => box_free(box_new(1))
const leaky = () => { box_new(1) }
const later = (body: () => void) => async () => { await 0; body() }
`

test('the matchers work and are typed', async () => {
  const text = `${IMPORTS.replace(/import \{ afterAll.*\n.*\n/, "import { expect, test } from 'vitest'\n")}${BODIES}
const message = (attempt: () => unknown, expected: RegExp) => expect(attempt).toThrow(expected)
test('pass', () => {
  expect(tidy).toBeMemoryClean()
  expect(leaky).not.toBeMemoryClean()
  expect(overrun).toHaveMemoryError()
  expect(overrun).toHaveMemoryError('invalid-write')
  expect(tidy).not.toHaveMemoryError()
  expect(leaky).toLeak()
  expect(leaky).toLeak({ bytes: 4, blocks: 1 })
  expect(open_file).toLeak()
  expect(tidy).not.toLeak()
  expect(() => [tidy(), tidy()]).toAllocateAtMost({ bytes: 8, blocks: 2 })
  expect(() => [tidy(), tidy()]).not.toAllocateAtMost({ bytes: 7 })
  expect(() => say('no allocation of memvet counts')).toAllocateAtMost({ blocks: 0 })
  expect(tidy).toHaveSteadyHeap()
  expect(tidy).toSurviveAllocationFailure()
  expect(open_file).not.toSurviveIoFailure()
  expect(() => box_get(box_new(1))).not.toSurviveAllocationFailure()
})
test('pass later', async () => {
  await expect(later(tidy)).toBeMemoryClean()
  await expect(later(leaky)).toLeak({ bytes: 4 })
  await expect(later(overrun)).toHaveMemoryError('invalid-write')
  await expect(later(tidy)).toAllocateAtMost({ blocks: 1 })
  await expect(later(leaky)).not.toHaveSteadyHeap()
  await expect(later(tidy)).toSurviveAllocationFailure()
  await expect(expect(later(leaky)).toBeMemoryClean()).rejects.toThrow(/leaked 4 bytes/)
})
test('messages', () => {
  message(() => expect(leaky).toBeMemoryClean(), /to be memory clean, but it had 1 finding:\\n\\nleaked 4 bytes.*\\n ❯ box_new box.c:8/)
  message(() => expect(tidy).not.toBeMemoryClean(), /not to be memory clean, but it was clean/)
  message(() => expect(overrun).toHaveMemoryError('leak'), /to have the memory error 'leak', but it had: invalid-write/)
  message(() => expect(leaky).toLeak({ bytes: 5 }), /to leak 5 bytes, but it leaked 4 bytes in 1 block/)
  message(() => expect(leaky).not.toLeak(), /not to leak, but it leaked 4 bytes/)
  message(() => expect(tidy).toAllocateAtMost({ blocks: 0 }), /at most 0 blocks, but it allocated 4 bytes in 1 block/)
  message(() => expect(() => {}).toBeMemoryClean(), /made no C call/)
  message(() => expect(() => {}).not.toLeak(), /made no C call/)
  message(() => expect(1).toLeak(), /Expected a function/)
  // @ts-expect-error: there is no such kind
  message(() => expect(overrun).toHaveMemoryError('overrun'), /is no kind of finding/)
})
test('bad: a matcher about leaks does not claim an overrun', () => message(() => expect(overrun).not.toLeak(), /invalid write/))
test('bad: a failed matcher', () => expect(leaky).toBeMemoryClean())
`
  const directory = createProject({
    'box.test.ts': text,
    'tsconfig.json': createTsconfig({
      skipLibCheck: true,
      module: 'preserve',
      target: 'esnext',
      types: ['memvet/vitest'],
    }),
  })
  const { failed, tests, output } = await runVitest(directory)
  expect(failed, output).toEqual(Object.keys(tests).slice(3))
  expect(output).toMatch(/bad: a failed matcher\n[\s\S]* 8\| {3}box \*b = malloc/)
  expect(output).not.toContain('memvet/dist')
  expect(output).toContain('2 findings (1 invalid-write, 1 leak)')
  expect((await runTsc(directory)).all).toBe('')
})
