// Runs CTest beside memvet. test/toolchain/ runs this file again with a newer CMake.
import { chmodSync, existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { execa } from 'execa'
import * as fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { CTestEvaluator } from '../../../src/programs/suites/ctest-outcome.ts'
import { findUnsupportedReason } from '../../../src/programs/suites/ctest-properties.ts'
import { discoverTests } from '../../../src/programs/suites/discover.ts'
import { isVersionAtLeast } from '../../../src/programs/suites/version.ts'
import { createDirectory, readText, runCli, writeFiles } from '../../helpers/index.js'
import { getTestStates, groupFindingsByTest, runMemvetTest } from '../suite-reports.js'
import { buildWithCMake, formatShellTest, formatTest, getToolVersion, runCTest } from './oracles.js'

const PASS = 'PASS_REGULAR_EXPRESSION'
const FAIL = 'FAIL_REGULAR_EXPRESSION'
const SKIP = 'SKIP_REGULAR_EXPRESSION'
const cmakeVersion = await getToolVersion('ctest')

/** Runs each tool in a directory of its own. Both must give the same states, and leave the same file `trace`. */
async function compareWithCTest(testFile, files = {}, env = {}) {
  const [expectedDirectory, actualDirectory] = [0, 1].map(() => {
    const directory = createDirectory({ 'CTestTestfile.cmake': testFile, trace: '', ...files })
    for (const name of Object.keys(files)) if (name.endsWith('.sh')) chmodSync(join(directory, name), 0o755)
    return directory
  })
  const [expected, { report }] = await Promise.all([
    runCTest(expectedDirectory, [], env),
    runMemvetTest(actualDirectory, ['--jobs', '1', '--timeout-scale', '1'], { env }),
  ])
  expect(getTestStates(report)).toEqual(expected)
  expect(readText(actualDirectory, 'trace')).toBe(readText(expectedDirectory, 'trace'))
  return { states: expected, trace: readText(expectedDirectory, 'trace') }
}

describe('agreement with ctest', () => {
  test('every combination of exit status and verdict properties', async () => {
    const properties = [
      { WILL_FAIL: 'ON' },
      { SKIP_RETURN_CODE: 3 },
      { [PASS]: 'no;out' },
      { [FAIL]: 'err' },
      { [SKIP]: 'skip' },
    ]
    const subsets = Array.from({ length: 2 ** properties.length }, (_, mask) =>
      Object.assign({}, ...properties.filter((_, bit) => mask & (1 << bit))),
    )
    const scripts = [
      'true',
      'echo out; exit 3',
      'echo out; echo err >&2',
      'echo skip; exit 1',
      'echo out skip; kill $$',
    ]
    const tests = subsets.flatMap((subset, index) =>
      scripts.map((script, scriptIndex) => formatShellTest(`t${index}_${scriptIndex}`, script, subset)),
    )
    const { states } = await compareWithCTest(tests.join(''))
    expect(new Set(Object.values(states))).toEqual(new Set(['passed', 'failed', 'skipped']))
  })

  test('how output is collected, normalised and searched', async () => {
    const largeOutput = 'echo ERROR; head -c 73400320 /dev/zero | tr "\\0" x'
    const { states } = await compareWithCTest(
      [
        formatShellTest('negated_bracket', 'echo "[ERROR] disk"', { [FAIL]: '\\[[^]]*\\] disk' }),
        formatShellTest('backslash_in_set', 'echo a/b', { [PASS]: 'a[/\\]b' }),
        formatShellTest('literal_braces', 'echo "row{2}"', { [PASS]: 'row{2}' }),
        formatShellTest('no_digit_class', 'echo item 1', { [FAIL]: 'item \\d' }),
        formatShellTest('invalid_pattern', 'echo "*** done"', { [PASS]: '*** done' }),
        formatShellTest('ten_groups', 'echo aaaaaaaaaa', { [PASS]: '(a)'.repeat(10) }),
        formatShellTest('too_many_groups', 'echo', { [PASS]: '(a)?'.repeat(32) }),
        formatShellTest('carriage_returns', 'printf "a\\r\\r\\nb"', { [PASS]: '^a\nb\n$' }),
        formatShellTest('details', 'echo "<CTestDetails>ERROR</CTestDetails>"', { [FAIL]: 'ERROR' }),
        formatShellTest('reopened_stream', 'echo ERROR; echo a > /dev/stderr; echo b > /dev/stdout', {
          [FAIL]: 'ERROR',
        }),
        formatShellTest('background_child', '(sleep 0.2; echo late) &', { [PASS]: 'late' }),
        formatShellTest('large_output', largeOutput, { [FAIL]: 'ERROR' }),
        formatShellTest('large_clean_output', largeOutput, { [FAIL]: '.*WARNING' }),
      ].join(''),
    )
    expect(states).toMatchObject({ large_output: 'failed', large_clean_output: 'passed', reopened_stream: 'failed' })
  })

  test('commands, environments, fixtures and order', async () => {
    const traceVariables = 'env | grep -E "^(VAR_|CTEST_|CMAKE_CONFIG)" | sort >> trace'
    const modifications = [
      'VAR_A=string_append:2;VAR_A=string_prepend:0;VAR_B=set:x;VAR_B=reset:;VAR_INHERITED=unset:',
      'VAR_EMPTY=path_list_append:p;VAR_C=cmake_list_append:1;VAR_C=cmake_list_prepend:0;VAR_D=set:a=b:c',
    ]
    const { states, trace } = await compareWithCTest(
      [
        formatShellTest('variables', traceVariables, {
          ENVIRONMENT: 'VAR_A=1;VAR_B=kept;VAR_EMPTY=;VAR_REMOVED',
          ENVIRONMENT_MODIFICATION: modifications.join(';'),
        }),
        formatShellTest('bad_modification', 'true', { ENVIRONMENT_MODIFICATION: 'A=double:1' }),
        formatShellTest('costly', 'echo costly >> trace', { COST: 5 }),
        formatShellTest('directory', 'test -f marker', { WORKING_DIRECTORY: 'data', REQUIRED_FILES: 'marker' }),
        formatShellTest('missing_directory', 'true', { WORKING_DIRECTORY: 'absent' }),
        formatShellTest('missing_file', 'true', { REQUIRED_FILES: 'absent' }),
        formatTest('missing_program', ['./absent'], { WILL_FAIL: 'ON' }),
        formatTest('relative_program', ['../exit.sh'], { WORKING_DIRECTORY: 'data' }),
        formatTest('no_shebang', ['./plain.sh']),
        formatShellTest('custom_property', 'true', { OWNER: 'me', LABELS: 'a', MEASUREMENT: 'a=1' }),
        ...Object.entries({
          skipping: ['exit 3', { SKIP_RETURN_CODE: 3 }],
          failing: ['false', {}],
          disabled: ['false', { DISABLED: 'ON' }],
        }).flatMap(([name, [script, properties]]) => [
          formatShellTest(`${name}_setup`, script, { FIXTURES_SETUP: name, ...properties }),
          formatShellTest(`${name}_user`, `echo ${name} >> trace`, { FIXTURES_REQUIRED: name }),
          formatShellTest(`${name}_cleanup`, 'echo cleanup >> trace', { FIXTURES_CLEANUP: name }),
        ]),
        formatTest('builder', ['cp', 'plain.sh', 'built.sh'], { FIXTURES_SETUP: 'program' }),
        formatTest('built_by_fixture', ['./built.sh', 'argument'], { FIXTURES_REQUIRED: 'program' }),
      ].join(''),
      { 'data/marker': '', 'exit.sh': '#!/bin/sh\n', 'plain.sh': 'echo script "$@" >> trace\n' },
      { VAR_INHERITED: '1', VAR_REMOVED: '1', CTEST_RESOURCE_GROUP_COUNT: '9' },
    )
    expect(states).toMatchObject({ skipping_user: 'passed', failing_user: 'not-run', built_by_fixture: 'passed' })
    expect(trace).toContain('VAR_A=012')
  })

  test('timeouts', async () => {
    const handler = 'trap "echo SIGUSR1 >> trace; kill $!; exit" USR1'
    const { states, trace } = await compareWithCTest(
      [
        formatShellTest('extended', 'echo ready; sleep 2.5', { TIMEOUT: 2, TIMEOUT_AFTER_MATCH: '100;ready' }),
        formatShellTest('shortened', 'echo ready; exec sleep 100', { TIMEOUT: 200, TIMEOUT_AFTER_MATCH: '0.1;ready' }),
        formatShellTest('unmatched', 'exec sleep 100', { TIMEOUT: 0.1, TIMEOUT_AFTER_MATCH: '200;ready' }),
        formatShellTest('expected_failure', 'exec sleep 100', { TIMEOUT: 0.1, WILL_FAIL: 'ON' }),
        formatShellTest('build_default', 'exec sleep 100'),
        formatShellTest('unlimited', 'sleep 1.2', { TIMEOUT: 0 }),
        // An earlier CTest does not list the property.
        isVersionAtLeast(cmakeVersion, '4.0')
          ? formatShellTest('signal', `sleep 100 & ${handler}; wait`, { TIMEOUT: 2, TIMEOUT_SIGNAL_NAME: 'SIGUSR1' })
          : '',
      ].join(''),
      { 'DartConfiguration.tcl': 'TimeOut: 1\n' },
    )
    expect(states).toMatchObject({ extended: 'passed', shortened: 'failed', build_default: 'failed' })
    expect(trace).toBe(states.signal ? 'SIGUSR1\n' : '')
  })

  const TRACE_RESOURCES = 'env | grep ^CTEST_RESOURCE | sort >> trace'
  const SPECIFICATION = JSON.stringify({
    version: { major: 1, minor: 0 },
    local: [{ ports: [{ id: 'b' }, { id: 'a' }], gpus: [4, 3, 4].map((slots, id) => ({ id: String(id), slots })) }],
  })

  test('resource groups', async () => {
    const requests = ['ports:1', '2,ports:1,gpus:2', 'gpus:1,gpus:4;gpus:2', 'gpus:3;4,gpus:2', 'gpus:5', 'disks:1']
    const tests = requests.map((groups, index) =>
      formatShellTest(`t${index}`, TRACE_RESOURCES, { RESOURCE_GROUPS: groups }),
    )
    const { states, trace } = await compareWithCTest(
      `set(CTEST_RESOURCE_SPEC_FILE resources.json)\n${tests.join('')}${formatShellTest('none', TRACE_RESOURCES)}`,
      { 'resources.json': SPECIFICATION },
    )
    expect(states).toMatchObject({ t3: 'passed', t4: 'not-run', t5: 'not-run' })
    expect(trace).toContain('CTEST_RESOURCE_GROUP_0_PORTS=id:a,slots:1')
    expect((await compareWithCTest(tests[0])).trace).toBe('')
  })

  test('a resource specification that a fixture generates', async () => {
    const cwd = await buildWithCMake(
      `enable_testing()
      add_test(NAME generator COMMAND cp \${CMAKE_SOURCE_DIR}/resources.json generated.json)
      set_tests_properties(generator PROPERTIES FIXTURES_SETUP spec GENERATED_RESOURCE_SPEC_FILE \${CMAKE_BINARY_DIR}/generated.json)
      add_test(NAME user COMMAND printenv CTEST_RESOURCE_GROUP_0_PORTS)
      set_tests_properties(user PROPERTIES FIXTURES_REQUIRED spec RESOURCE_GROUPS ports:1)`,
      { 'resources.json': SPECIFICATION },
    )
    const states = getTestStates((await runMemvetTest(cwd, [])).report)
    expect(states).toEqual(await runCTest(join(cwd, 'build')))
    expect(states.user).toBe(isVersionAtLeast(cmakeVersion, '3.28') ? 'passed' : 'failed')
  })

  test('the commands of CTestCustom.cmake run once, around the tests', async () => {
    const custom = `set(CTEST_CUSTOM_PRE_TEST "sh -c 'echo pre >> trace'" "cp /bin/true a\\\\ program")
      include(more.cmake)`
    const { trace } = await compareWithCTest(
      formatShellTest('first', 'echo first >> trace') + formatTest('built_by_command', ['./a program']),
      { 'CTestCustom.cmake': custom, 'more.cmake': 'set(CTEST_CUSTOM_POST_TEST "sh -c \\"echo post >> trace\\"")' },
    )
    expect(trace).toBe('pre\nfirst\npost\n')
  })

  test('random patterns on random output', async () => {
    const joinOf = (items, constraints) => fc.array(items, constraints).map((parts) => parts.join(''))
    const literal = fc.constantFrom(...'aaabbc-é{}\n', '\\d', '\\.', '\\\\', '\\]', '.', '.', '^', '$')
    const set = joinOf(fc.constantFrom(...'abc^]--\\\né'), { minLength: 1, maxLength: 4 }).map((body) => `[${body}]`)
    const { pattern: wellFormed } = fc.letrec((tie) => ({
      atom: fc.oneof(
        { maxDepth: 2 },
        { arbitrary: literal, weight: 4 },
        set,
        tie('pattern').map((body) => `(${body})`),
      ),
      piece: fc.tuple(tie('atom'), fc.constantFrom('', '', '', '', '*', '+', '?')).map((parts) => parts.join('')),
      pattern: fc
        .array(joinOf(tie('piece'), { minLength: 1, maxLength: 3 }), { minLength: 1, maxLength: 2 })
        .map((branches) => branches.join('|')),
    }))
    const arbitrary = joinOf(fc.constantFrom(...'aab()[]|*+?^$-\\.'), { minLength: 1, maxLength: 6 })
    const output = joinOf(fc.constantFrom(...'aaabbcd-]\\.é{\n\r\0'), { maxLength: 8 })
    const samples = await fc.sample(fc.tuple(fc.oneof(wellFormed, wellFormed, arbitrary), output), {
      seed: 22,
      numRuns: 1500,
    })
    const directory = createDirectory({
      ...Object.fromEntries(samples.map(([, text], index) => [`output${index}`, text])),
      'CTestTestfile.cmake': samples
        .map(([pattern], index) => formatTest(`t${index}`, ['/bin/cat', `output${index}`], { [PASS]: pattern }))
        .join(''),
    })
    const expected = await runCTest(directory)
    const tests = await discoverTests({ base: directory, paths: [] })
    const disagreements = samples.filter(([, text], index) => {
      const evaluator = new CTestEvaluator(tests[index].expectation, () => {})
      for (const byte of Buffer.from(text).toString('latin1')) evaluator.appendOutput(byte)
      return evaluator.getOutcome({ status: 0, wasSignalled: false }).state !== expected[`t${index}`]
    })
    expect(disagreements).toEqual([])
    const byState = Object.groupBy(Object.values(expected), (state) => state)
    expect(Math.min(byState.passed.length, byState.failed.length)).toBeGreaterThan(400)
  })
})

test('memvet knows every test property that CMake documents, and rejects an unknown one by name', async () => {
  const cwd = await buildWithCMake('enable_testing()\nadd_test(NAME probe COMMAND probe)')
  const cache = readText(cwd, 'build/CMakeCache.txt')
  const cmakeRoot = /^CMAKE_ROOT:\w+=(.*)$/m.exec(cache)[1]
  const names = readdirSync(join(cmakeRoot, 'Help/prop_test')).map((file) => file.replace('.rst', ''))
  expect(names).toContain('WILL_FAIL')
  expect(names.filter((name) => findUnsupportedReason({ [name]: [] }, cmakeRoot))).toEqual([])

  const filter = `sed 's/"WORKING_DIRECTORY"/"SANDBOX"/'`
  writeFiles(cwd, {
    'future/ctest': `#!/bin/sh\nctest "$@" | ${filter}\n`,
    'future/Help/prop_test/SANDBOX.rst': '',
    'build/CMakeCache.txt': `CMAKE_CTEST_COMMAND:INTERNAL=${cwd}/future/ctest\nCMAKE_ROOT:INTERNAL=${cwd}/future\n${cache}`,
  })
  chmodSync(join(cwd, 'future/ctest'), 0o755)
  const { exitCode, report } = await runMemvetTest(cwd, [])
  expect([exitCode, report.unchecked]).toEqual([2, [expect.stringContaining('CTest property SANDBOX')]])
})

test('a multi-config build uses the configuration that was built, whatever launches the program', async () => {
  const cwd = await buildWithCMake(
    'enable_testing()\nadd_test(NAME leaks COMMAND sh -c "test $CMAKE_CONFIG_TYPE = Debug && $<TARGET_FILE:probe> leak 9")',
    {},
    ['-G', 'Ninja Multi-Config', '-DCMAKE_CONFIGURATION_TYPES=Release;Debug;RelWithDebInfo'],
  )
  expect(groupFindingsByTest((await runMemvetTest(cwd, [])).report)).toEqual({ leaks: ['leak 9'] })
  expect(existsSync(join(cwd, 'build/Testing'))).toBe(false)
  expect(await runCli(cwd, ['test', '--config', 'Debgu'])).toMatchObject({
    exitCode: 2,
    stderr: expect.stringContaining('no configuration "Debgu"'),
  })
})

describe('the commands of CTestCustom.cmake', async () => {
  const cwd = await buildWithCMake('enable_testing()\nadd_test(NAME probe COMMAND probe)')

  test.each([
    ['set(CTEST_CUSTOM_PRE_TEST false)', 2, 'the command "false" of CTEST_CUSTOM_PRE_TEST exited with status 1'],
    ['set(CTEST_CUSTOM_PRE_MEMCHECK absent)', 2, '"absent" of CTEST_CUSTOM_PRE_MEMCHECK'],
    ['set(CTEST_CUSTOM_POST_TEST false)', 1, '"false" of CTEST_CUSTOM_POST_TEST'],
    ['set(CTEST_CUSTOM_POST_MEMCHECK false)', 0, '"false" of CTEST_CUSTOM_POST_MEMCHECK'],
    ['set(CTEST_CUSTOM_PRE_TEST', 2, 'CTestCustom.cmake'],
    [
      `set(CTEST_CUSTOM_PRE_TEST "sed -i '$aadd_test(added true)' CTestTestfile.cmake")`,
      2,
      'changed the list of tests',
    ],
  ])('%s gives status %i', async (custom, status, text) => {
    writeFiles(cwd, { 'build/CTestCustom.cmake': custom })
    const { exitCode, all } = await runCli(cwd, ['test'])
    expect([exitCode, all]).toEqual([status, expect.stringContaining(text)])
  })
})

describe("the project's Valgrind settings", async () => {
  const cwd = await buildWithCMake(
    `set(MEMORYCHECK_SUPPRESSIONS_FILE \${CMAKE_SOURCE_DIR}/vendor.supp CACHE FILEPATH "")
    set(MEMORYCHECK_COMMAND_OPTIONS "--leak-check=full --error-exitcode=1 --alignment=4096")
    include(CTest)
    add_test(NAME vendor COMMAND probe vendor 1)
    add_test(NAME own_leak COMMAND probe vendor 1 leak 9)
    add_test(NAME aligned COMMAND probe aligned 4096)
    add_test(NAME not_memchecked COMMAND probe leak 3)`,
    { 'build/CTestCustom.cmake': 'set(CTEST_CUSTOM_MEMCHECK_IGNORE not_memchecked)' },
  )

  test('apply as under ctest -T memcheck', async () => {
    const { stdout } = await execa('ctest', ['-T', 'memcheck'], { cwd: join(cwd, 'build'), reject: false })
    const results = [...stdout.matchAll(/MemCheck +#\d+: (\w+) \.*\W+(\w+)/g)]
    const expected = Object.fromEntries(results.map(([, name, result]) => [name, result.toLowerCase()]))
    expect(expected).toEqual({ vendor: 'passed', own_leak: 'failed', aligned: 'passed' })

    const { report } = await runMemvetTest(cwd, [])
    expect(getTestStates(report)).toEqual({ ...expected, not_memchecked: 'skipped' })
    expect(groupFindingsByTest(report)).toEqual({ own_leak: ['leak 9'] })
    expect(report.tests.at(-1).message).toBe('CTEST_CUSTOM_MEMCHECK_IGNORE lists it')
    expect(report.suppressions).toMatchObject([{ name: 'vendor state', matchCount: 2 }])
  })

  test("are not taken from a sanitizer's configuration, and CTEST_CUSTOM_TESTS_IGNORE is visible", async () => {
    writeFiles(cwd, {
      'build/CTestConfiguration.ini': `MemoryCheckType: LeakSanitizer\nMemoryCheckSuppressionFile: ${cwd}/vendor.supp\n`,
      'build/CTestCustom.cmake': 'set(CTEST_CUSTOM_TESTS_IGNORE own_leak aligned not_memchecked)',
    })
    const { report } = await runMemvetTest(cwd, [])
    expect(groupFindingsByTest(report)).toEqual({ vendor: ['leak 7'] })
    expect(report.tests[1]).toMatchObject({ state: 'skipped', message: 'CTEST_CUSTOM_TESTS_IGNORE lists it' })
  })
})
