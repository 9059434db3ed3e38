// Runs `meson test` beside memvet. test/toolchain/ runs this file again with a newer Meson.
import { existsSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { execa } from 'execa'
import * as fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { discoverTests } from '../../../src/programs/suites/discover.ts'
import { MesonEvaluator } from '../../../src/programs/suites/meson-outcome.ts'
import { isVersionAtLeast } from '../../../src/programs/suites/version.ts'
import { readText, runCli, writeFiles } from '../../helpers/index.js'
import { getTestStates, groupFindingsByTest, runMemvetTest } from '../suite-reports.js'
import { buildWithMeson, getToolVersion, runMesonTest } from './oracles.js'

const mesonVersion = await getToolVersion('meson')

function formatShellTest(name, script, keywords = '') {
  return `test('${name}', sh, args: ['-c', '''${script}''', 'sh'], ${keywords})\n`
}

/** Both tools must give the same states, and leave the same file `trace`. */
async function compareWithMeson(cwd, env = {}) {
  writeFiles(cwd, { 'build/trace': '' })
  const expected = await runMesonTest(cwd, env)
  const trace = readText(cwd, 'build/trace')
  writeFiles(cwd, { 'build/trace': '' })
  const { report } = await runMemvetTest(cwd, ['--jobs', '4', '--timeout-scale', '1'], { env })
  expect(getTestStates(report)).toEqual(expected)
  expect(readText(cwd, 'build/trace')).toBe(trace)
  return { states: expected, trace }
}

describe('agreement with meson test', () => {
  test('every combination of exit status, protocol and expectation', async () => {
    const statuses = isVersionAtLeast(mesonVersion, '1.11') ? [3, 77, 99] : []
    const keywords = [
      '',
      "protocol: 'tap',",
      "protocol: 'rust',",
      ...statuses.map((code) => `expected_exitcode: ${code},`),
    ]
    const scripts = [
      ...[0, 3, 77, 99].map((status) => `echo ok; echo "test a ... ok"; exit ${status}`),
      'echo ok; kill $$',
      'true',
      'echo 1..3; echo ok 1',
      'echo 1..1; echo "ok 1 # TODO"',
      'echo 1..1; echo not ok 1; echo "test a ... FAILED"; exit 77',
      'echo 1..1; echo ok 1; echo not ok to retry > /dev/stderr',
      'echo not ok > /dev/stdout; echo "test a ... ignored" > /dev/stdout; echo "test b ... odd"',
    ]
    const tests = keywords
      .flatMap((keyword) => [keyword, `${keyword} should_fail: true`])
      .flatMap((keyword, index) =>
        scripts.map((script, scriptIndex) => formatShellTest(`t${index}_${scriptIndex}`, script, keyword)),
      )
    const { states } = await compareWithMeson(await buildWithMeson(tests.join('')))
    expect(new Set(Object.values(states))).toEqual(new Set(['passed', 'failed', 'skipped']))
  })

  test('the default setup, environments, arguments, order and timeouts', async () => {
    const traceVariables = 'env | grep -E "^(VAR_|[UM]B?SAN_)" | sort >> trace; test -n "$MALLOC_PERTURB_"'
    const canUnset = isVersionAtLeast(mesonVersion, '1.4')
    const cwd = await buildWithMeson(`shared = environment({'VAR_A': '1'})
      own = environment()
      own.append('VAR_A', '2', '3', separator: ',')
      own.prepend('VAR_EMPTY', 'p')
      own.append('VAR_NEW', 'n')
      ${canUnset ? "shared.unset('VAR_SETUP')\nown.unset('VAR_OWN')" : ''}
      add_test_setup('usual', is_default: true, env: shared, exe_wrapper: ['env', 'VAR_WRAPPED=1'], timeout_multiplier: 2)
      add_test_setup('other', env: {'VAR_OTHER': '1'}, exclude_suites: 'probe')
      ${formatShellTest('variables', traceVariables, 'env: own')}
      ${formatShellTest('serial', 'echo serial >> trace', 'is_parallel: false')}
      ${formatShellTest('gtest', 'echo "$@" >> trace', "protocol: 'gtest'")}
      ${formatShellTest('first', 'echo first >> trace', 'is_parallel: false, priority: 5')}
      ${formatShellTest('slow', 'exec sleep 100', 'timeout: 1, should_fail: true')}`)
    const { states, trace } = await compareWithMeson(cwd, { VAR_EMPTY: '', VAR_SETUP: '1', VAR_OWN: '1' })
    expect(states).toMatchObject({ variables: 'passed', slow: 'failed' })
    expect(trace).toMatch(/^first\n.*VAR_A=1,2,3\n.*VAR_WRAPPED=1\nserial\n--gtest_output=xml:gtest.xml\n$/s)
  })

  test.each([
    ["exe_wrapper = ['env', 'WRAPPED=1']", 'passed'],
    ['', 'skipped'],
  ])('a cross build with %j', async (wrapperLine, state) => {
    const machine = "system = 'linux'\ncpu_family = 'x86_64'\ncpu = 'x86_64'\nendian = 'little'"
    const cwd = await buildWithMeson(
      `test('program', executable('wrapped', 'wrapped.c'))\n${formatShellTest('script', 'true')}`,
      {
        'wrapped.c':
          '#include <stdlib.h>\nint main(void) { return !getenv("WRAPPED") || !getenv("MESON_EXE_WRAPPER"); }',
        'cross.ini': `[binaries]\nc = 'gcc'\n${wrapperLine}\n[properties]\nneeds_exe_wrapper = true\n[host_machine]\n${machine}\n`,
      },
      ['--cross-file', 'cross.ini'],
    )
    expect((await compareWithMeson(cwd)).states.program).toBe(state)
  })

  test('random TAP output', async () => {
    const common = fc.constantFrom('ok', 'ok', 'ok - name', 'ok # SKIP why', 'not ok # todo', '# comment', '', 'text')
    const rare = fc.constantFrom(
      ...[
        'ok 1',
        'ok 2',
        'ok 3',
        'okay',
        'not ok',
        'not ok 2 # skip',
        'ok # TODO',
        'ok # TODOS',
        'ok #skipped:',
        'ok\r',
      ],
      ...['1..0', '1..1', '1..2', '1..3', '1..0 # SKIP', '1..2 # skip', '1..1 # TODO', 'Bail out! why', ' not ok'],
      ...['ok\n  ---\n  not ok\n  ...', 'ok\n  ---\n\n  ...', 'ok\n  ---\n  \n  ...', 'ok\n  ---', 'TAP version 13'],
    )
    const sample = fc.record({
      header: fc.constantFrom('', '', 'TAP version 13\n', 'TAP version 14\n', 'TAP version 12\n'),
      lines: fc.array(fc.oneof(common, rare), { maxLength: 4 }),
      status: fc.constantFrom(0, 0, 0, 0, 0, 1),
      shouldFail: fc.constantFrom(false, false, true),
    })
    const samples = await fc.sample(sample, { seed: 22, numRuns: 500 })
    const outputs = samples.map(({ header, lines }) => header + lines.join('\n'))
    const tests = samples.map(({ status, shouldFail }, index) =>
      formatShellTest(
        `t${index}`,
        `cat ../output${index}; exit ${status}`,
        `protocol: 'tap', should_fail: ${shouldFail}`,
      ),
    )
    const cwd = await buildWithMeson(
      tests.join(''),
      Object.fromEntries(outputs.map((text, index) => [`output${index}`, text])),
    )
    const expected = await runMesonTest(cwd)
    const registered = await discoverTests({ base: cwd, paths: [] })
    const disagreements = samples.filter(({ status }, index) => {
      const evaluator = new MesonEvaluator(registered[index].expectation)
      for (const character of outputs[index]) evaluator.appendOutput(character)
      return evaluator.getOutcome({ status, wasSignalled: false }).state !== expected[`t${index}`]
    })
    expect(disagreements).toEqual([])
    expect(new Set(Object.values(expected))).toEqual(new Set(['passed', 'failed', 'skipped']))
  })
})

test.each([true, false])(
  'a Valgrind setup with is_default: %s gives its flags, variables and suites',
  async (isDefault) => {
    const cwd =
      await buildWithMeson(`add_test_setup('helgrind', exe_wrapper: ['valgrind', '--tool=helgrind'], exclude_suites: 'probe')
    add_test_setup('memory', is_default: ${isDefault}, env: {'CHECKED': '1'}, exclude_suites: ':slow', exe_wrapper: [
      find_program('valgrind'), '--suppressions=../vendor.supp', '--alignment=4096', '--log-file=own.log'])
    test('vendor', probe, args: ['vendor', '1', 'aligned', '4096'])
    test('own_leak', probe, args: ['vendor', '1', 'leak', '9'])
    test('excluded', probe, args: ['leak', '3'], suite: 'slow')
    ${formatShellTest('variable', 'printenv CHECKED')}`)
    const { report } = await runMemvetTest(cwd, [])
    expect(getTestStates(report)).toEqual({
      vendor: 'passed',
      own_leak: 'failed',
      excluded: 'skipped',
      variable: 'passed',
    })
    expect([groupFindingsByTest(report), report.complete]).toEqual([{ own_leak: ['leak 9'] }, true])
    expect(report.tests[2].message).toBe('the test setup probe:memory excludes its suite')
    expect(existsSync(join(cwd, 'build/own.log'))).toBe(false)
  },
)

test('serial tests with a priority stay in one shard with the tests that they surround', async () => {
  const cwd = await buildWithMeson(`test('user', probe)
    ${formatShellTest('prepare', 'true', 'is_parallel: false, priority: 1')}
    ${formatShellTest('finish', 'true', 'is_parallel: false, priority: -1')}`)
  const { report } = await runMemvetTest(cwd, ['--shard', '1/2'])
  expect(report.tests.map(({ name }) => name)).toEqual(['prepare', 'user', 'finish'])
})

describe('serialised data that memvet cannot use', async () => {
  const cwd = await buildWithMeson("test('probe', probe)")

  test('an unknown field of a test is rejected by name', async () => {
    // The same length keeps the pickle well formed.
    await execa('sed', ['-i', 's/cmd_is_built/needs_device/', 'build/meson-private/meson_test_setup.dat'], { cwd })
    const { exitCode, report } = await runMemvetTest(cwd, [])
    expect([exitCode, report.unchecked]).toEqual([2, [expect.stringContaining("Meson's needs_device")]])
  })

  test.each([
    ['empty', () => writeFiles(cwd, { 'build/meson-private/build.dat': '' })],
    ['missing', () => rmSync(join(cwd, 'build/meson-private/build.dat'))],
  ])('test setups in a file that is %s are an error', async (_, damageFile) => {
    damageFile()
    const { exitCode, stderr } = await runCli(cwd, ['test'])
    expect([exitCode, stderr]).toEqual([2, expect.stringContaining('build.dat cannot be read')])
  })
})
