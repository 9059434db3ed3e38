// Tests mocks as users run them: from the bundle, with the plugin's scopes and the generated types.
import { expect, test } from 'vitest'
import { createDirectory, createTsconfig, runCli, runScript, runTsc } from '../helpers/index.js'
import { createProject, IMPORTS, runVitest } from '../helpers/project.js'

const TESTS = `${IMPORTS}
const made = () => {
  const box = box_new(1)
  box_free(box)
  return box !== null
}
const pause = () => new Promise((resolve) => setTimeout(resolve, 5))

describe('with a mock from beforeAll', () => {
  const puts = vi.fn(() => 0)
  beforeAll(() => void $.mock('puts', puts))
  test('a test has it', () => {
    say('one')
    expect(puts).toHaveBeenLastCalledWith('one')
  })
  test('fails on purpose', () => {
    $.mock('puts', () => 0)
    $.mock('malloc', () => null)
    crash()
  })
  test('it outlives a crash, and the crashed mocks do not', () => {
    say('two')
    expect([puts.mock.lastCall, made()]).toEqual([['two'], true])
  })
})

test('it ends with its suite', () => say('the real puts'))

describe.concurrent('concurrent tests', () => {
  test.for([true, false, true, false])('malloc fails: %s', async (fails, { expect }) => {
    if (fails) $.mock('malloc', () => null)
    for (let round = 0; round < 3; round++) {
      await pause()
      expect(made()).toBe(!fails)
    }
  })
})
`

test.each([
  ['memcheck', false],
  ['asan', true],
])('scopes under the plugin, with %s and isolate: %s', async (checker, isolate) => {
  const directory = createProject({ 'mocks.test.js': TESTS }, `checker: '${checker}', isolate: ${isolate}`)
  const { failed, output, tests } = await runVitest(directory)
  expect(failed, output).toEqual(['fails on purpose'])
  expect(tests['fails on purpose'].text).toMatch(/abort/i)
  expect(output).toContain('the real puts')
})

test('the code for mocks is loaded by the first mock, and not before', async () => {
  const { all } = await runScript(`import { createRequire } from 'node:module'
import { load } from 'memvet'
const isLoaded = () => Object.keys(createRequire(import.meta.url).cache).some((path) => path.includes('src/library/mocks/'))
const lib = await load({ code: 'static int one(int *p) { return *p; } int two(int *p) { return 2 * one(p); }' })
const before = isLoaded()
lib.$.mock('one', (p) => lib.one(p) + 1)
console.log(before, isLoaded(), lib.two([4]))`)
  expect(all).toBe('false true 10')
})

test('the code for sweeps is loaded by the first sweep, and not before', async () => {
  const { all } = await runScript(`import { createRequire } from 'node:module'
import { load } from 'memvet'
import { assertSurvivesAllocationFailure } from 'memvet/assert'
const isLoaded = () => Object.keys(createRequire(import.meta.url).cache).some((path) => path.endsWith('/sweeps.js'))
const lib = await load({ code: '#include <stdlib.h>\\nvoid churn(void) { free(malloc(1)); }', checker: 'asan' })
console.log(isLoaded(), assertSurvivesAllocationFailure(lib.churn).tried, isLoaded())`)
  expect(all).toBe('false 1 true')
})

test("the generated declarations type the mocks of the header's functions", async () => {
  const directory = createDirectory({
    'package.json': '{ "type": "module" }',
    'tsconfig.json': createTsconfig({ module: 'nodenext', types: ['node'], target: 'esnext', skipLibCheck: true }),
    'x.h': `typedef struct { int x; } point;
int add(int a, int b);
char *name_of(const char *key, point *where);
void note(const char *format, ...);
`,
    'use.ts': `import { load } from 'memvet'
import { vi } from 'vitest'
import lib, { $, type Api, add } from './x.h'
const real: typeof add = $.mock('add', (a, b) => add(a, b) + a.toFixed().length)
$.mock('add', vi.fn())
$.mock('add', vi.fn((a: number, b: number) => a - b))
$.mock('name_of', (key, where) => (where.value.x ? key.toUpperCase() : lib.name_of(key, where)))
$.mock('name_of', $.callback(() => null, { raw: true }))
$.mock('note', (format, first) => format.length + first, { variadic: ['int'] })
const read = $.mock('read', (descriptor, buffer, size): number => read(descriptor, buffer, size - 1))
// @ts-expect-error
$.mock('add', (a: string) => 1)
// @ts-expect-error
$.mock('add', () => 'three')
// @ts-expect-error
lib.$.mock('name_of', (_, where) => where.value.y)
// @ts-expect-error
;(await load<Api>({ header: 'x.h' })).$.mock('add', () => 'three')
// @ts-expect-error
;(await load<typeof import('./x.h')>({ header: 'x.h' })).$.mock('add', () => 'three')
;(await load({ header: 'x.h' })).$.mock('add', (a) => a.anything)
`,
  })
  await runCli(directory, ['types', 'x.h'])
  expect((await runTsc(directory)).all).toBe('')
})
