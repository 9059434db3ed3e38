import { readdirSync } from 'node:fs'
import { describe, expect, test, vi } from 'vitest'
import { createDirectory, findProcessesByCommandLine, readText, runCompiler, runNode } from '../../helpers/index.js'
import { BOX, createConfigFile, createProject, IMPORTS, LINE, runVitest, vitestPath } from '../../helpers/project.js'

/** In these projects exactly the tests whose names start with "bad" must fail. */
function expectOnlyBadFail({ tests, failed, output }) {
  const names = Object.keys(tests)
  expect(names.length, output).toBeGreaterThan(0)
  expect(failed, output).toEqual(names.filter((name) => name.startsWith('bad')))
  for (const name of failed)
    expect(tests[name], name).toMatchObject({ status: 'failed', text: expect.stringMatching(/^Mem(ory|vet)Error/) })
}

const MAIN = `${IMPORTS}
test('clean', () => box_free(box_new(1)))
test('bad leak', () => {
  box_free(box_new(1))
  const lost = box_new(2)
  expect(box_get(lost)).toBe(2)
})
test('clean after a leak', () => expect([lib.BOX_LIMIT, lib.boxes_made]).toEqual([3, 3]))
test('bad overrun', () => overrun())
test('bad overrun again', () => overrun())
test('bad crash', () => crash())
test('clean after a crash', () => say('printed by C'))
`

test.each(['forks', 'threads'])('in the %s pool, exactly the bad tests fail, each at its C line', async (pool) => {
  const [directory, TMPDIR] = [createProject({ 'box.test.js': MAIN }), createDirectory()]
  const result = await runVitest(directory, [`--pool=${pool}`], { env: { TMPDIR } })
  expectOnlyBadFail(result)
  const { tests, output } = result
  expect(tests['bad leak'].text).toMatch(
    new RegExp(
      `leaked 4 bytes in 1 block, allocated by box_new\\(\\)\\n.*box\\.c:${LINE.allocation}:3\\)\\n.*box\\.test\\.js:8:`,
    ),
  )
  expect(tests['bad overrun again'].text).toContain(`box.c:${LINE.overrun}:`)
  expect(output).toMatch(
    /❯ overrun box\.c:18:3\n(.*\n){2} +18\| {3}p\[4\] = 1;\n(.*\n){3} ❯ box\.test\.js:12:\d+\n\nNote: The block was allocated\n ❯ overrun box\.c:17\n(.*\n){2} +> 17 \| .*malloc/,
  )
  expect(output).toMatch(/stdout \| box\.test\.js > clean after a crash\nprinted by C/)
  expect(output).not.toMatch(/Serialized Error|memvet\/dist|memvet_/)
  expect(output).toMatch(/memvet: 10 calls checked by memcheck, 4 findings \(2 invalid-write, 1 leak, 1 crash\)/)
  expect(output).toMatch(/overrun box\.c:18, in 2 tests/)
  await vi.waitFor(
    () =>
      expect([
        findProcessesByCommandLine(TMPDIR),
        readdirSync(TMPDIR).filter((name) => name.startsWith('memvet')),
      ]).toEqual([[], []]),
    10_000,
  )
})

test('a finding cannot be swallowed', async () => {
  const text = `${IMPORTS}
let tries = 0
test('bad try', () => { try { overrun() } catch {} })
test('bad toThrow', () => expect(overrun).toThrow())
test('bad retry', { retry: 2 }, () => { if (tries++ === 0) box_new(1) })
test('bad repeats', { repeats: 1 }, ({ skip, task }) => task.result.repeatCount ? skip() : void box_new(1))
test.fails('bad fails', () => overrun())
test('bad skip', ({ skip }) => { try { overrun() } catch {} skip() })
test.each([1, 2])('bad each %i', (n) => void box_new(n))
test('bad, when check throws', () => { try { check(() => { try { overrun() } catch {} throw new Error('x') }) } catch {} })
test('bad, when using', async () => { const own = await load({ header: 'box.h', sources: 'box.c' }); own.box_new(1); try { own.$.close() } catch {} })
test.fails('an ordinary failure excuses what it held', () => { box_new(1); expect(1).toBe(2) })
test('check claims a finding', () => expect(check(overrun)).toHaveLength(1))
test('fake timers change nothing', () => { vi.useFakeTimers({ now: 0 }); box_free(box_new(1)); vi.useRealTimers() })
`
  expectOnlyBadFail(await runVitest(createProject({ 'box.test.js': text })))
})

test('findings of hooks, fixtures and concurrent tests are attributed to their own scopes', async () => {
  const text = `${IMPORTS}
const tick = () => new Promise((resolve) => setTimeout(resolve, 5))
describe('shared', () => {
  let shared
  beforeAll(() => { shared = box_new(7) })
  afterAll(() => box_free(shared))
  test('uses it', () => expect(box_get(shared)).toBe(7))
  test('bad crash', () => crash())
  test('still has it', () => expect(box_get(shared)).toBe(7))
})
describe('each', () => {
  let own
  beforeEach(() => { own = box_new(1) })
  afterEach(() => box_free(own))
  test('is the test’s', () => expect(box_get(own)).toBe(1))
  describe('leaky', () => {
    beforeEach(() => { box_new(1) })
    test('bad beforeEach', () => {})
  })
})
const make = async ({}, use) => { const b = box_new(5); await use(b); box_free(b) }
const it = test.extend({ own: make, wide: [make, { scope: 'file' }], widest: [make, { scope: 'worker' }], lost: async ({}, use) => use(box_new(1)) })
it('fixtures', ({ own, wide, widest }) => expect(box_get(own) + box_get(wide) + box_get(widest)).toBe(15))
it('bad fixture', ({ lost }) => {})
it('wide fixtures again', ({ wide, widest }) => expect(box_get(wide) + box_get(widest)).toBe(10))
test.extend({ auto: [make, { auto: true }] })('an automatic fixture', () => {})
test.extend({ auto: [async ({}, use) => use(box_new(1)), { auto: true }] })('bad automatic fixture', () => {})
describe('around', () => {
  it.aroundEach((run, { own }) => run())
  it('a fixture of aroundEach', () => {})
})
describe.concurrent('together', () => {
  test('tidy', async () => { const b = box_new(1); await tick(); await tick(); box_free(b) })
  test('bad concurrent', async () => { await tick(); box_new(1); await tick() })
  test('tidy too', async () => { await tick(); const b = box_new(1); await tick(); await tick(); box_free(b) })
})
let kept
test('keeps', () => { kept = $.keep(box_new(1)) })
test('frees what was kept', () => box_free(kept))
`
  const result = await runVitest(createProject({ 'box.test.js': text }))
  expectOnlyBadFail(result)
  expect(result.output).not.toMatch(/Failed Suites|Unhandled/)
})

test('a leak from set-up, the top level or a descriptor fails the suite or the file, and no test', async () => {
  const directory = createProject(
    {
      'suite.test.js': `${IMPORTS}describe('leaky suite', () => { beforeAll(() => { box_new(1) }); test('a', () => {}) })`,
      'top.test.js': `${IMPORTS}box_new(1)\ntest('b', () => {})`,
      'file.test.js': `${IMPORTS}test('opens', () => { open_file() })`,
      'import.test.js': `${IMPORTS}overrun()\ntest('c', () => {})`,
    },
    "report: { json: 'report.json' }",
  )
  const { failed, files, output } = await runVitest(directory)
  expect([failed, files.map(({ status }) => status)]).toEqual([[], ['failed', 'failed', 'failed', 'failed']])
  expect(output).toContain('/dev/zero, opened in the test "opens"')
  expect(output).not.toContain('Serialized Error')
  const { findings } = JSON.parse(readText(directory, 'report.json'))
  expect(findings.map(({ kind, test: { file, name } }) => [kind, file, name])).toEqual([
    ['fd-leak', 'file.test.js', ''],
    ['invalid-write', 'import.test.js', ''],
    ['leak', 'suite.test.js', 'leaky suite'],
    ['leak', 'top.test.js', ''],
  ])
})

test("a worker fixture's leak fails its file", async () => {
  const text = `${IMPORTS}test.extend({ b: [async ({}, use) => use(box_new(1)), { scope: 'worker' }] })('a', ({ b }) => {})`
  const { exitCode, output } = await runVitest(createProject({ 'box.test.js': text }))
  expect([exitCode, output]).toEqual([1, expect.stringContaining('leaked 4 bytes')])
})

test('isolate starts every test from the process state after set-up', async () => {
  const text = `${IMPORTS}
let shared, escaped
beforeAll(() => { shared = box_new(7) })
afterAll(() => box_free(shared))
test('changes it', () => { box_set(shared, 8); escaped = $.keep(box_new(1)) })
test('bad leak', () => { box_new(1) })
test('bad crash', () => crash())
test('sees none of that', () => expect([box_get(shared), lib.boxes_made]).toEqual([7, 1]))
test('cannot use what another made', () => expect(() => box_get(escaped)).toThrow(/died with its process/))
test('can sweep', () => expect(() => box_free(box_new(1))).toSurviveAllocationFailure())
`
  const threads = `import { beforeAll, test } from 'vitest'
import { load } from 'memvet'
const lib = await load({ code: '#include <pthread.h>\\n#include <unistd.h>\\nvoid start(void) { pthread_t t; pthread_create(&t, 0, (void *(*)(void *))pause, 0); }' })
beforeAll(() => lib.start())
test('bad with threads', () => { try { lib.start() } catch {} })`
  const descriptor = `${IMPORTS}test('bad descriptor', () => { open_file() })`
  const result = await runVitest(
    createProject(
      { 'box.test.js': text, 'threads.test.js': threads, 'descriptor.test.js': descriptor },
      'isolate: true',
    ),
  )
  expectOnlyBadFail(result)
  expect(result.tests['bad with threads'].text).toContain('has threads running')
})

test.each([[[]], [['--no-isolate', '--maxWorkers=1']]])(
  'files never share a library’s state, with %j',
  async (args) => {
    const text = `${IMPORTS}test('first of its file', () => { box_free(box_new(1)); expect(lib.boxes_made).toBe(1) })\ntest('bad leak', () => { box_new(1) })`
    const { files, output } = await runVitest(
      createProject({ 'a.test.js': text, 'b.test.js': text, 'c.test.js': text }),
      args,
    )
    expect(
      files.map(({ assertionResults }) => assertionResults.map(({ status }) => status)),
      output,
    ).toEqual(Array(3).fill(['passed', 'failed']))
  },
)

test('the libraries option, the defaults beside a header, and functions in the config', async () => {
  const directory = createProject(
    {
      'inc/wrapped.h': '// $ wrapper plus *\nint base(void);\nint scaled(void);\nextern int seen;',
      'src/wrapped.c': '#include "wrapped.h"\nint seen;\nint scaled(void) { return ++seen * base() * SCALE; }',
      'built.h': 'int built(void);',
      'x.c': 'int built(void) { return 4; }',
      'box.test.js': `import { expect, test } from 'vitest'
import { scaled, seen } from './inc/wrapped.h'
import { built } from './built.h'
test('works', () => expect([scaled(), seen, built()]).toEqual([31, 1, 4]))`,
    },
    "defines: { SCALE: 10 }, libraries: { 'inc/wrapped.h': { sources: 'src/*.c', implement: { base() { return 3 } }, wrappers: { plus: (fn) => () => fn() + 1 } } }",
  )
  runCompiler(directory, ['-shared', '-fPIC', 'x.c', '-o', 'libbuilt.so'])
  expectOnlyBadFail(await runVitest(directory, ['--root', directory], { cwd: createDirectory() }))
  expect(readText(directory, 'inc/wrapped.d.h.ts')).toContain('export function scaled(): number')
})

test('projects run both checkers in one command, with one summary', async () => {
  const projects = ['memcheck', 'asan'].map(
    (checker) => `{ plugins: [memvet({ checker: '${checker}' })], test: { name: '${checker}' } }`,
  )
  const directory = createProject({
    'box.test.js': MAIN,
    'vitest.config.js': `import { memvet } from 'memvet/vitest'\nexport default { test: { projects: [${projects}] } }`,
  })
  const { failed, output } = await runVitest(directory)
  expect(failed, output).toHaveLength(8)
  expect(output.match(/^memvet: .*/gm)).toEqual([expect.stringContaining('20 calls checked by asan+memcheck')])
})

test("with checker 'none', the summary says that nothing was checked, and matchers fail", async () => {
  const text = `${IMPORTS}test('leaks unseen', () => { box_new(1) })\ntest('bad matcher', () => expect(() => box_free(box_new(1))).toBeMemoryClean())`
  const result = await runVitest(createProject({ 'box.test.js': text }), [], { env: { MEMVET_CHECKER: 'none' } })
  expectOnlyBadFail(result)
  expect(result.output).toContain('memvet: nothing was checked')
})

test("a slow call passes under vitest's default timeout, and the user's own timeout still counts", async () => {
  const text =
    "import { test } from 'vitest'\nimport { load } from 'memvet'\ntest('slow', async () => { (await load({ header: '<unistd.h>' })).usleep(5_200_000) })"
  const [patient, strict] = await Promise.all([
    runVitest(createProject({ 'a.test.js': text })),
    runVitest(createProject({ 'a.test.js': text }, '', 'testTimeout: 1000')),
  ])
  expect([patient.failed, strict.failed]).toEqual([[], ['slow']])
})

describe('errors', () => {
  test("a compile error shows as the compiler's message, and the report is incomplete", async () => {
    const directory = createProject(
      { 'box.test.js': MAIN, 'box.c': `${BOX['box.c']}oops` },
      "report: { json: 'report.json' }",
    )
    const { exitCode, output } = await runVitest(directory)
    expect([exitCode, output]).toEqual([
      1,
      expect.stringMatching(/MemvetError: .*box\.c does not compile[\s\S]*box\.c:24:\d+: error/),
    ])
    expect(JSON.parse(readText(directory, 'report.json')).complete).toBe(false)
    expect(JSON.parse(readText(directory, 'report.json')).unchecked).toEqual([expect.stringContaining('.test.')])
  })

  test('an unknown option aborts the run', async () => {
    const { exitCode, all } = await runNode(createDirectory(createConfigFile('isolated: true')), [vitestPath, 'run'])
    expect([exitCode, all]).toEqual([1, expect.stringContaining('Unknown option "isolated"')])
  })
})

test.each(['SIGINT', 'SIGKILL'])('no process outlives a %s of vitest during an infinite loop in C', async (signal) => {
  const text =
    "import { test } from 'vitest'\nimport { load } from 'memvet'\ntest('spins', async () => { (await load({ code: '#include <stdio.h>\\nvoid spin(void) { fclose(fopen(\"spinning\", \"w\")); for (;;); }' })).spin() })"
  const [directory, TMPDIR] = [createProject({ 'a.test.js': text }), createDirectory()]
  const child = runNode(directory, [vitestPath, 'run'], { env: { TMPDIR }, stdio: 'ignore', all: false })
  await vi.waitFor(() => expect(readdirSync(directory)).toContain('spinning'), 60_000)
  child.kill(signal)
  await child
  await vi.waitFor(
    () =>
      expect([
        findProcessesByCommandLine(TMPDIR),
        readdirSync(TMPDIR).filter((name) => name.startsWith('memvet')),
      ]).toEqual([[], []]),
    10_000,
  )
})
