// The cases inside one unmodified program, in each framework.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { execa, execaSync } from 'execa'
import { describe, expect, test } from 'vitest'
import { cliPath, createDirectory, fixtures, nodePath, runCli, runCompiler, writeFiles } from '../helpers/index.js'
import { getTestStates, groupFindingsByTest, runMemvetTest } from './suite-reports.js'

const directory = createDirectory()
const getLinkerFlags = (name) => execaSync('pkg-config', ['--libs', name]).stdout.split(/\s+/).filter(Boolean)
const CATCH2_LIBRARIES = existsSync('/usr/include/catch2/catch_all.hpp') ? ['-lCatch2Main', '-lCatch2'] : []
const NAMED = ['--cases', 'test_*']

/** The attributions that every suite's buggy run has in common. */
const EXPECTED_ATTRIBUTIONS = {
  leaks_8: ['leak 8'],
  leaks_16: ['leak 16'],
  overruns: ['invalid-write'],
  overruns_again: ['invalid-write'],
  leaves_open: ['fd-leak'],
}
const WITH_FIXTURE = { ...EXPECTED_ATTRIBUTIONS, leaks_in_fixture: ['leak 24'] }

function buildProgram(source, flags) {
  const [program, extension] = source.split('.')
  const command = ['-g', '-w', join(fixtures, 'suites', source), '-o', program, ...flags]
  if (!existsSync(join(directory, program))) runCompiler(directory, command, extension === 'c' ? 'gcc' : 'g++')
  return `./${program}`
}

describe.each([
  {
    name: 'Unity',
    source: 'unity.c',
    flags: [],
    blames: { ...WITH_FIXTURE, leaks_behind_global: ['leak 32'] },
    end: 'exit',
    kind: 'exit',
  },
  { name: 'cmocka', source: 'cmocka.c', flags: ['-O2', '-lcmocka'], blames: WITH_FIXTURE },
  { name: 'Check', source: 'check.c', flags: getLinkerFlags('check'), blames: WITH_FIXTURE, goesOn: true },
  {
    name: 'Check with no forks',
    source: 'check.c',
    flags: getLinkerFlags('check'),
    blames: WITH_FIXTURE,
    env: { CK_FORK: 'no' },
  },
  { name: 'GoogleTest', source: 'gtest.cpp', flags: ['-lgtest', '-lgtest_main'], blames: WITH_FIXTURE },
  { name: 'Catch2', source: 'catch2.cpp', flags: ['-g0', ...CATCH2_LIBRARIES] },
  { name: 'doctest', source: 'doctest.cpp', flags: [] },
  { name: 'a hand-written main', source: 'named.c', flags: ['-O2'], args: NAMED },
])(
  '$name',
  ({
    source,
    flags,
    blames: attributions = EXPECTED_ATTRIBUTIONS,
    args = [],
    env,
    end = 'abort',
    kind = 'crash',
    goesOn,
  }) => {
    const run = (more) => runMemvetTest(directory, [buildProgram(source, flags), ...args], { env: { ...env, ...more } })

    test('each bug is attributed to its own case, a failure to none, and an early exit names its case', async () => {
      const { report, exitCode } = await run({ BUG: '1', END: end })
      // A program that crashes never closes its descriptors.
      const { leaves_open, ...whenDead } = attributions
      expect(groupFindingsByTest(report)).toEqual({
        ...(goesOn || end === 'exit' ? attributions : whenDead),
        ends: [kind],
      })
      expect(getTestStates(report)).toMatchObject({
        clean: 'passed',
        fails: 'failed',
        last: goesOn ? 'passed' : 'not-run',
      })
      expect(report.tests.filter(({ state }) => state === 'not-run')).toHaveLength(goesOn ? 0 : 1)
      expect([exitCode, report.complete]).toEqual([1, goesOn === true])
    })

    test('the fixed version is clean', async () => {
      const { report, exitCode } = await run()
      expect([exitCode, report.complete, report.findings]).toEqual([0, true, []])
      expect(getTestStates(report)).toMatchObject({ fails: 'passed', last: 'passed' })
    })
  },
)

describe('in a cmocka program', () => {
  const program = () => buildProgram('cmocka.c', ['-O2', '-lcmocka'])

  test('a failure has its own output, a descriptor its line, and JUnit a test case for each case', async () => {
    const { report, stderr } = await runMemvetTest(directory, [program()], {
      env: { BUG: '1', GITHUB_ACTIONS: 'true' },
    })
    const { output } = report.tests.find(({ name }) => name === 'fails')
    expect(output).toContain('0x1267 != 0')
    expect(output).not.toContain('leaves_a_mock')
    expect(getTestStates(report)).toMatchObject({ leaves_a_mock: 'failed', skips: 'skipped' })
    const { stack } = report.findings.find(({ kind }) => kind === 'fd-leak')
    expect(stack.find(({ file }) => file).function).toBe('leave_open')
    expect(stderr).toMatch(/^::error file=.*subject\.h,line=\d+,title=cmocka > leaks_8::leaked 8 bytes/m)
    expect(stderr).toContain('To run one test again: npx memvet test ./cmocka')

    writeFiles(directory, { 'cmocka.json': JSON.stringify(report) })
    const { stdout: junit, exitCode } = await runCli(directory, ['report', 'cmocka.json', '-f', 'junit'])
    expect(junit).toContain('tests="12" failures="8" errors="0" skipped="1"')
    expect(junit).toMatch(/<testcase classname="cmocka" name="clean" time="[\d.]+"><\/testcase>/)
    expect(exitCode).toBe(1)
  })

  test('a hang names its case and its line', async () => {
    const { report } = await runMemvetTest(directory, [program(), '--timeout', '15000'], { env: { END: 'hang' } })
    expect(groupFindingsByTest(report)).toEqual({ ends: ['timeout'] })
    expect(report.findings[0].stack.map((frame) => frame.function)).toContain('maybe_end')
    expect(getTestStates(report).last).toBe('not-run')
  })

  test('--filter selects a case when it matches no test', async () => {
    const { report } = await runMemvetTest(directory, [program(), '--filter', 'overruns'], { env: { BUG: '1' } })
    expect(getTestStates(report)).toEqual({ overruns: 'failed' })
  })
})

test('a suppression that names one case does not suppress the same error in another', async () => {
  writeFiles(directory, { 'one.supp': '{\none\nMemcheck:Addr1\n...\nfun:overruns\n}\n' })
  const { report } = await runMemvetTest(directory, [buildProgram('unity.c', []), '--suppressions', 'one.supp'], {
    env: { BUG: '1' },
  })
  expect(getTestStates(report)).toMatchObject({ overruns: 'passed', overruns_again: 'failed' })
})

test('findings of a stripped program are attributed to the whole program, and the report says why', async () => {
  writeFiles(directory, {
    'bare.c': `#include "${fixtures}/suites/subject.h"\nvoid test_a(void) { lose(8); }\nint main(void) { test_a(); }`,
  })
  runCompiler(directory, ['-s', 'bare.c', '-o', 'bare'])
  const { report } = await runMemvetTest(directory, ['./bare', ...NAMED], { env: { BUG: '1' } })
  expect(groupFindingsByTest(report)).toEqual({ bare: ['leak 8'] })
  expect(report.notes.join()).toContain('is stripped')
})

describe('descriptors', () => {
  const program = (cases) => {
    const calls = Object.keys(cases).map((name) => `test_${name}();`)
    const functions = Object.entries(cases).map(([name, body]) => `void test_${name}(void) { ${body} }`)
    const project = createDirectory({
      'main.c': `#include <fcntl.h>\n#include <unistd.h>\nint kept;\n#define OPEN open("/dev/null", O_RDONLY)\n${functions.join('\n')}\nint main(void) { ${calls.join(' ')} }`,
    })
    runCompiler(project, ['-g', 'main.c', '-o', 'main'])
    return project
  }
  const collectAttributions = async (cases) =>
    groupFindingsByTest((await runMemvetTest(program(cases), ['./main', ...NAMED])).report)

  test.each([
    ['closed and opened again', 'close(kept); kept = -1; OPEN;', { second: ['fd-leak'] }],
    ['replaced with dup2', 'int other = OPEN; dup2(other, kept); close(other); kept = -1;', { second: ['fd-leak'] }],
    ['forgotten', 'kept = -1;', { first: ['fd-leak'] }],
    ['closed', 'close(kept);', {}],
  ])('a descriptor that a later case has %s', async (_, second, attributions) => {
    expect(await collectAttributions({ first: 'kept = OPEN;', second })).toEqual(attributions)
  })

  test('a descriptor with a high number is also tracked', async () => {
    const high = 'int low = OPEN; dup2(low, getdtablesize() - 1); close(low);'
    expect(await collectAttributions({ idle: '', high })).toEqual({ high: ['fd-leak'] })
  })

  test('each descriptor is attributed to the case that exhausts them', async () => {
    const project = program({ idle: '', greedy: 'while (OPEN >= 0) continue;' })
    const command = ['--nofile=128', nodePath, cliPath, 'test', './main', ...NAMED]
    const { exitCode, stdout } = await execa('prlimit', command, { cwd: project, reject: false })
    expect([exitCode, stdout]).toEqual([1, expect.stringMatching(/met \d\d times in 1 test: main > test_greedy/)])
  })
})
