// The tests that CTest and Meson register, and the programs that they start.
import { copyFileSync, existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { execaSync } from 'execa'
import { describe, expect, test, vi } from 'vitest'
import {
  createDirectory,
  findProcessesByCommandLine,
  readText,
  runCli,
  runCompiler,
  writeFiles,
} from '../helpers/index.js'
import { getTestStates, groupFindingsByTest, runMemvetTest } from './suite-reports.js'

/** The first argument selects a scenario. */
const DRIVER = `#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#define SCENE(name) if (!strcmp(argv[1], name))
static char *self;
void test_starts(void) { if (system(self)) abort(); }
void test_idles(void) {}
int main(int argc, char **argv) {
  void *volatile block = malloc(9);
  SCENE("leak") block = NULL;
  free(block);
  SCENE("status") return atoi(argv[2]);
  SCENE("abort") abort();
  SCENE("where") return strcmp(getenv("WORD"), argv[2]) || access("marker", F_OK);
  SCENE("cases") { self = argv[2]; test_starts(); test_idles(); }
  SCENE("linger") { fclose(fopen("ready", "w")); pause(); }
}
`
const CMAKE = `cmake_minimum_required(VERSION 3.22)
project(suite C)
enable_testing()
add_executable(driver driver.c)
add_executable(unbuilt EXCLUDE_FROM_ALL driver.c)
function(scene name)
  cmake_parse_arguments(PARSE_ARGV 1 GIVEN "" "" "RUN;WITH")
  add_test(NAME \${name} COMMAND \${GIVEN_RUN})
  set_tests_properties(\${name} PROPERTIES LABELS all \${GIVEN_WITH})
endfunction()
scene(own_leak RUN driver leak)
scene(own_leak_fixed RUN driver clean)
scene(own_script RUN sh -c "ls | sort > /dev/null && env -i $<TARGET_FILE:driver> leak")
scene(own_valgrind RUN valgrind -q $<TARGET_FILE:driver> leak)
scene(own_where RUN driver where a:b WITH WORKING_DIRECTORY \${CMAKE_SOURCE_DIR}/data
  ENVIRONMENT WORD=a ENVIRONMENT_MODIFICATION WORD=path_list_append:b)
scene(own_will_fail RUN driver status 3 WITH WILL_FAIL TRUE)
scene(rule_fails RUN sh -c "echo '::error::its words' && false")
scene(rule_should_have_failed RUN true WITH WILL_FAIL TRUE)
scene(rule_skip RUN sh -c "exit 7" WITH SKIP_RETURN_CODE 7)
scene(rule_pattern RUN sh -c "echo all good && false" WITH PASS_REGULAR_EXPRESSION "all g.*d")
scene(rule_forbidden RUN echo oops WITH FAIL_REGULAR_EXPRESSION oops)
scene(rule_disabled RUN false WITH DISABLED TRUE)
scene(rule_hang RUN sleep 100 WITH TIMEOUT 0.02)
scene(rule_unbuilt RUN unbuilt)
scene(rule_broken RUN false WITH FIXTURES_SETUP broken)
scene(rule_stranded RUN true WITH FIXTURES_REQUIRED broken)
scene(after RUN rm fixture WITH FIXTURES_CLEANUP file)
scene(needs RUN sh -c "sleep 0.2 && cat fixture" WITH FIXTURES_REQUIRED file)
scene(before RUN sh -c "sleep 0.2 && touch fixture" WITH FIXTURES_SETUP file)
foreach(n 1 2)
  scene(turn_lock_\${n} RUN sh -c "mkdir lock && sleep 0.2 && rmdir lock" WITH RESOURCE_LOCK it)
  scene(turn_serial_\${n} RUN sh -c "mkdir lock && sleep 0.2 && rmdir lock" WITH RUN_SERIAL TRUE)
endforeach()
`
const MESON = `project('suite', 'c')
driver = executable('driver', 'driver.c')
add_test_setup('usual', is_default: true, env: {'WORD': 'a'}, exclude_suites: 'flaky')
add_test_setup('other', env: {'WORD': 'c'}, exclude_suites: 'suite')
word = environment()
word.append('WORD', 'b')
test('leak', driver, args: 'leak')
test('where', driver, args: ['where', 'a:b'], env: word, workdir: meson.current_source_dir() / 'data')
test('flaky', driver, args: 'leak', suite: 'flaky')
test('aborts', driver, args: 'abort', should_fail: true)
test('skip', find_program('sh'), args: ['-c', 'exit 77'])
test('tap', find_program('echo'), args: 'not ok 1', protocol: 'tap')
`
const SOURCES = { 'driver.c': DRIVER, 'data/marker': '' }

function buildProject(files, ...commands) {
  const directory = createDirectory({ ...SOURCES, ...files })
  for (const [program, ...args] of commands) execaSync(program, args, { cwd: directory })
  return directory
}

const projectDirectory = buildProject(
  { 'CMakeLists.txt': CMAKE },
  ['cmake', '-B', 'build', '-DCMAKE_BUILD_TYPE=Debug'],
  ['cmake', '--build', 'build'],
)

describe('CTest', () => {
  test("the project's programs are checked however they start, and nothing else is", async () => {
    const { report, exitCode, stderr } = await runMemvetTest(projectDirectory, ['--filter', '^own_'])
    expect(groupFindingsByTest(report)).toEqual({
      own_leak: ['leak 9'],
      own_script: ['leak 9'],
      own_valgrind: ['leak 9'],
    })
    expect(getTestStates(report)).toMatchObject({
      own_leak_fixed: 'passed',
      own_where: 'passed',
      own_will_fail: 'passed',
    })
    expect(report.findings[0].test).toEqual({ file: 'build/driver', name: 'own_leak' })
    expect([exitCode, report.complete]).toEqual([1, true])
    expect(stderr).toContain('npx memvet test build --filter own_leak')
  })

  test("each test's result is CTest's, and its output is escaped", async () => {
    const { report, stderr } = await runMemvetTest(projectDirectory, ['build', '--filter', 'rule_*'])
    expect(getTestStates(report)).toEqual({
      rule_fails: 'failed',
      rule_should_have_failed: 'failed',
      rule_skip: 'skipped',
      rule_pattern: 'passed',
      rule_forbidden: 'failed',
      rule_disabled: 'skipped',
      rule_hang: 'failed',
      rule_unbuilt: 'not-run',
      rule_broken: 'failed',
      rule_stranded: 'not-run',
    })
    expect(report.findings.map(({ summary }) => summary)).toEqual(['timed out after 600 ms'])
    expect(report.unchecked.join()).toContain('cmake --build build')
    expect(stderr).toContain('its words')
    expect(stderr).not.toMatch(/^\s*::/m)
  })

  test('a test runs with its fixtures, in order, and resource locks and serial tests are mutually exclusive', async () => {
    const { report, exitCode } = await runMemvetTest(projectDirectory, [
      '--filter',
      'needs',
      '--filter',
      'turn_',
      '--jobs',
      '8',
    ])
    expect(report.tests.map(({ state }) => state)).toEqual(Array(7).fill('passed'))
    expect(existsSync(join(projectDirectory, 'build/fixture'))).toBe(false)
    // None of these tests ran the project's code.
    expect([exitCode, report.complete]).toEqual([2, false])
  })

  test('shards merge, and one that is missing makes the result incomplete', async () => {
    const chosen = ['--filter', 'own_leak_fixed', '--filter', 'needs']
    for (const index of [1, 2])
      await runCli(projectDirectory, ['test', ...chosen, '--shard', `${index}/2`, '-o', `${index}.json`])
    const whole = await runCli(projectDirectory, ['report', '1.json', '2.json', '-f', 'json'])
    expect(JSON.parse(whole.stdout).tests.map(({ name }) => name)).toEqual([
      'own_leak_fixed',
      'after',
      'needs',
      'before',
    ])
    expect(whole.exitCode).toBe(0)
    expect((await runCli(projectDirectory, ['report', '1.json'])).exitCode).toBe(2)
  })
})

test("Meson's tests keep their arguments, working directory, environment and results", async () => {
  const project = buildProject({ 'meson.build': MESON }, ['meson', 'setup', 'out'], ['ninja', '-C', 'out'])
  const { report } = await runMemvetTest(project, [])
  expect(getTestStates(report)).toEqual({
    leak: 'failed',
    where: 'passed',
    flaky: 'skipped',
    aborts: 'passed',
    skip: 'skipped',
    tap: 'failed',
  })
  expect(groupFindingsByTest(report)).toEqual({ leak: ['leak 9'] })
})

test.each([
  ['leak', { starts: ['leak 9'] }],
  ['clean', {}],
])('a program that a case starts belongs to that case: %s', async (scene, blames) => {
  const args = ['build/driver', '--cases', 'test_*', '--', 'cases', `build/driver ${scene}`]
  expect(groupFindingsByTest((await runMemvetTest(projectDirectory, args)).report)).toEqual(blames)
})

test.each([
  ['a static program', ['-static'], './odd leak', 'statically linked'],
  ['a sanitised one', ['-fsanitize=address'], './odd clean', 'without -fsanitize'],
  ["a script's own Valgrind", [], 'valgrind -q ./odd leak', 'Valgrind that the test started itself'],
  [
    'a library in an interpreter',
    ['-shared', '-fPIC'],
    `python3 -c 'import ctypes; ctypes.CDLL("./odd")'`,
    'memvet run',
  ],
])('%s is listed as unchecked, with a hint', async (_, flags, line, cure) => {
  const project = createDirectory(SOURCES)
  runCompiler(project, ['driver.c', '-o', 'odd', ...flags])
  writeFileSync(join(project, 'run.sh'), `#!/bin/sh\n${line}\n`, { mode: 0o755 })
  const { report, exitCode } = await runMemvetTest(project, ['run.sh'])
  expect([exitCode, report.tests[0].state]).toEqual([2, 'unchecked'])
  expect(report.unchecked).toEqual([expect.stringContaining(cure)])
})

test("memvet's cache and Valgrind may be inside the project", async () => {
  const env = { MEMVET_CACHE: join(projectDirectory, 'my cache'), MEMVET_VALGRIND: join(projectDirectory, 'valgrind') }
  // Debian's `valgrind` is only a script.
  copyFileSync(['/usr/bin/valgrind.bin', '/usr/bin/valgrind'].find(existsSync), env.MEMVET_VALGRIND)
  const { report } = await runMemvetTest(projectDirectory, ['--filter', 'own_script', '--timeout', '60000'], { env })
  expect([groupFindingsByTest(report), report.complete]).toEqual([{ own_script: ['leak 9'] }, true])
})

test.each(['SIGINT', 'SIGKILL'])('%s cleans up on exit, in a TMPDIR with a space', async (signal) => {
  const project = createDirectory()
  const temporary = join(project, 'my tmp')
  mkdirSync(temporary)
  const running = runCli(project, ['test', join(projectDirectory, 'build/driver'), '--', 'linger', project], {
    env: { TMPDIR: temporary },
  })
  await vi.waitFor(() => readText(project, 'ready'), { timeout: 60_000 })
  expect(findProcessesByCommandLine(project).length).toBeGreaterThan(2)
  running.kill(signal)
  expect((await running).exitCode).toBe(signal === 'SIGINT' ? 130 : undefined)
  await vi.waitFor(() => expect([...findProcessesByCommandLine(project), ...readdirSync(temporary)]).toEqual([]), {
    timeout: 10_000,
  })
})

test.each([
  [['data'], 'No tests were found in data'],
  [['nowhere'], 'nowhere does not exist'],
  [['driver.c'], 'driver.c is not executable'],
  [['--shard', '3/2'], 'like 2/3'],
  [['--jobs', '0'], 'whole number'],
  [['build', '--', 'word'], 'Arguments after --'],
])('memvet test %j is rejected', async (args, cause) => {
  const { exitCode, stderr } = await runCli(projectDirectory, ['test', ...args])
  expect([exitCode, stderr]).toEqual([2, expect.stringContaining(cause)])
})

test('memvet run suggests memvet test when it is given ctest', async () => {
  writeFileSync(join(projectDirectory, 'ctest'), '#!/bin/sh\n', { mode: 0o755 })
  expect((await runCli(projectDirectory, ['run', '--', './ctest'])).stderr).toContain('npx memvet test')
})

test('with --jobs, the test that took longest starts first, and otherwise the order is as listed', async () => {
  const names = ['a', 'b', 'c', 'slow']
  const lines = names.map(
    (name) => `add_test(${name} sh -c "echo ${name} >> started; sleep ${name === 'slow' ? 1 : 0.3}")`,
  )
  const project = createDirectory({ 'CTestTestfile.cmake': lines.join('\n') })
  const firstTwo = async (...flags) => {
    writeFiles(project, { started: '' })
    await runMemvetTest(project, flags)
    return readText(project, 'started').split('\n', 2)
  }
  expect(await firstTwo('--jobs', '2')).not.toContain('slow')
  expect(await firstTwo('--jobs', '2')).toContain('slow')
  expect(await firstTwo('--jobs', '1')).toEqual(['a', 'b'])
})
