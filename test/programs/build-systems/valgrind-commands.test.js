// Tests that are themselves "valgrind <flags> <program>", and a project's settings in the vitest plugin.
import { expect, test } from 'vitest'
import { createDirectory, readText, runCompiler } from '../../helpers/index.js'
import { createConfigFile, runVitest } from '../../helpers/project.js'
import { getTestStates, groupFindingsByTest, runMemvetTest } from '../suite-reports.js'
import { formatTest, PROBE } from './oracles.js'

function createProject(tests, files = {}) {
  const cwd = createDirectory({ ...PROBE, 'CTestTestfile.cmake': tests.join(''), ...files })
  runCompiler(cwd, ['-g', 'probe.c', '-o', 'probe'])
  return cwd
}

function formatValgrindTest(name, words, properties) {
  return formatTest(name, words.split(' '), properties)
}

test("a test's own suppressions apply to that test only", async () => {
  const cwd = createProject([
    formatValgrindTest('suppressed', 'valgrind -q --suppressions=vendor.supp ./probe vendor 1'),
    formatValgrindTest('launched', 'cmake -E env A=1 valgrind --suppressions=vendor.supp -- ./probe vendor 1'),
    formatValgrindTest('variable', 'valgrind ./probe vendor 1', {
      ENVIRONMENT: 'VALGRIND_OPTS=--suppressions=vendor.supp',
    }),
    formatValgrindTest('unsuppressed', 'valgrind ./probe vendor 1'),
    formatValgrindTest('missing_file', 'valgrind --suppressions=absent.supp ./probe'),
  ])
  const { report } = await runMemvetTest(cwd, [])
  expect(groupFindingsByTest(report)).toEqual({ unsuppressed: ['leak 7'] })
  expect(report.suppressions).toMatchObject([{ name: 'vendor state', matchCount: 3 }])
  expect(report.unchecked).toEqual([expect.stringMatching(/^missing_file did not run.*absent\.supp/)])
})

test('flags that would hide findings or redirect the logs are not applied', async () => {
  const hiding = ['--undef-value-errors=no', '--leak-check=no', '--ignore-ranges=0x1-0xffffffffff', '--freelist-vol=0']
  const flags = [...hiding, '--log-fd=1', '--xml=no', '--exit-on-first-error=yes', '--show-leak-kinds=none'].join(' ')
  const cwd = createProject([
    formatValgrindTest('buggy', `valgrind ${flags} ./probe uninitialised 1 leak 9`),
    formatValgrindTest('fixed', `valgrind ${flags} ./probe`),
  ])
  const { report } = await runMemvetTest(cwd, [])
  expect([groupFindingsByTest(report), report.complete]).toEqual([
    { buggy: [expect.stringMatching(/^uninit/), 'leak 9'] },
    true,
  ])
  const rejected = report.notes.flatMap((note) => /flag (\S+) was not applied/.exec(note)?.[1] ?? [])
  expect(rejected).toEqual(hiding)
})

test('the kinds of leak that the project counts as errors fail, unless the user chooses the kinds', async () => {
  const cwd = createProject([
    formatValgrindTest('strict', 'valgrind --leak-check=full --errors-for-leak-kinds=all ./probe idle 1 keep 5'),
    formatValgrindTest('usual', 'valgrind --leak-check=full --show-leak-kinds=all ./probe keep 5'),
  ])
  expect(getTestStates((await runMemvetTest(cwd, ['--cases', 'test_*'])).report)).toEqual({
    strict: 'failed',
    'strict > test_idle': 'passed',
    usual: 'passed',
  })
  expect((await runMemvetTest(cwd, ['--leak-kinds', 'definite', '--filter', 'strict'])).exitCode).toBe(0)
})

test('a named program that exits with 77 is skipped, and one that exits with 78 fails', async () => {
  const cwd = createProject([])
  const getState = async (status) => (await runMemvetTest(cwd, ['probe', '--', 'exit', status])).report.tests[0].state
  expect([await getState('77'), await getState('78')]).toEqual(['skipped', 'failed'])
})

test("the plugin's cTests applies the project's settings, commands and patterns", async () => {
  const cwd = createProject(
    [
      formatValgrindTest('vendor', './probe vendor 1', { REQUIRED_FILES: 'lock' }),
      formatValgrindTest('pattern', './probe print [ERROR]', { FAIL_REGULAR_EXPRESSION: '\\[[^]]*\\]' }),
      formatValgrindTest('ignored', './probe leak 3'),
    ],
    {
      ...createConfigFile("cTests: true, report: { json: 'report.json' }"),
      'package.json': '{ "type": "module" }',
      'DartConfiguration.tcl': 'MemoryCheckSuppressionFile: vendor.supp\n',
      'CTestCustom.cmake': `set(CTEST_CUSTOM_MEMCHECK_IGNORE ignored)
        set(CTEST_CUSTOM_PRE_TEST "mkdir lock")
        set(CTEST_CUSTOM_POST_TEST "rmdir lock")`,
    },
  )
  await runVitest(cwd, ['--maxWorkers=3'])
  const report = JSON.parse(readText(cwd, 'report.json'))
  expect(getTestStates(report)).toEqual({ vendor: 'passed', pattern: 'failed', ignored: 'skipped' })
  expect(report.suppressions).toMatchObject([{ name: 'vendor state', matchCount: 1 }])
})
