import { expect, test } from 'vitest'
import { readText, runNode } from '../../helpers/index.js'
import { createProject, IMPORTS, runVitest, vitestPath } from '../../helpers/project.js'

const REPORT = "report: { json: 'report.json' }"
const CLEAN = `${IMPORTS}test('frees', () => box_free(box_new(1)))`
const readReport = (directory) => JSON.parse(readText(directory, 'report.json'))

test.each([
  ['frees', 0],
  ['misspelt', 2],
])('-t %s gives status %i, alone and in a merge of shards', async (pattern, expected) => {
  const directory = createProject({ 'a.test.js': CLEAN, 'b.test.js': CLEAN }, REPORT)
  const { exitCode } = await runVitest(directory, ['-t', pattern])
  expect([exitCode, readReport(directory).complete]).toEqual([expected, expected === 0])
  for (const index of [1, 2]) {
    const flags = [`--shard=${index}/2`, '--reporter=blob', `--outputFile.blob=blobs/${index}.json`]
    expect((await runNode(directory, [vitestPath, 'run', '-t', pattern, ...flags])).exitCode).toBe(0)
  }
  const merged = await runNode(directory, [vitestPath, '--merge-reports=blobs'])
  expect([merged.exitCode, readReport(directory).complete], merged.all).toEqual([expected, expected === 0])
})

test('a run with no C call passes, but its report is not complete', async () => {
  const directory = createProject({ 'a.test.js': "import { test } from 'vitest'\ntest('a', () => {})" }, REPORT)
  expect([(await runVitest(directory)).exitCode, readReport(directory).complete]).toEqual([0, false])
})

test('cTests that run no program of the project are incomplete', async () => {
  const directory = createProject(
    { 'build/CTestTestfile.cmake': 'add_test(idle /bin/true)\n' },
    `cTests: true, ${REPORT}`,
  )
  const { exitCode } = await runVitest(directory)
  expect([exitCode, readReport(directory).unchecked]).toEqual([2, [expect.stringContaining('No test ran a program')]])
})

const useFixture = (teardown) => `const it = test.extend({ box: [async ({}, use) => {
  const box = lib.box_new(1)
  await use(box)
  ${teardown}
}, { scope: 'worker' }] })
it('reads', ({ box }) => void lib.box_get(box))`

test.each([
  ['', 1, ['leak']],
  ['lib.box_free(box)', 0, []],
])(
  "under isolate: false, a worker's fixture that ends with '%s' gives status %i",
  async (teardown, expected, kinds) => {
    const directory = createProject({ 'a.test.js': IMPORTS + useFixture(teardown) }, REPORT, 'isolate: false')
    const { exitCode, output } = await runVitest(directory)
    expect([exitCode, readReport(directory).findings.map(({ kind }) => kind)], output).toEqual([expected, kinds])
  },
)

test('a matcher that could not check makes the report incomplete', async () => {
  const body =
    'let runCount = 0\ntest("sweeps", () => expect(() => runCount++ || box_free(box_new(1))).toSurviveAllocationFailure())'
  const directory = createProject({ 'a.test.js': IMPORTS + body }, REPORT)
  expect([(await runVitest(directory)).exitCode, readReport(directory).complete]).toEqual([1, false])
})
