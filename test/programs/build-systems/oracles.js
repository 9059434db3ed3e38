// Runs the real build systems, and gives each test's state in memvet's terms.
import { execa } from 'execa'
import { createDirectory, readText } from '../../helpers/index.js'

const CTEST_STATES = { Passed: 'passed', Skipped: 'skipped', 'Not Run (Disabled)': 'skipped', 'Not Run': 'not-run' }
const MESON_STATES = { OK: 'passed', EXPECTEDFAIL: 'passed', SKIP: 'skipped' }

/** Runs each pair of arguments as an action and its operand. */
export const PROBE = {
  'probe.c': `#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define ACTION(name) if (!strcmp(argv[index], name))
static void *volatile block;
static void leak_vendor_state(void) { block = malloc(7); block = NULL; }
static void test_idle(void) {}
int main(int argc, char **argv) {
  for (int index = 1; index + 1 < argc; index += 2) {
    const char *operand = argv[index + 1];
    ACTION("print") puts(operand);
    ACTION("keep") block = malloc(atoi(operand));
    ACTION("leak") { block = malloc(atoi(operand)); block = NULL; }
    ACTION("idle") test_idle();
    ACTION("vendor") leak_vendor_state();
    ACTION("uninitialised") { block = malloc(4); if (*(int *)block == 7) puts(operand); free(block); }
    ACTION("aligned") { block = malloc(1); size_t offset = (size_t)block % atoi(operand); free(block); if (offset) return 1; }
    ACTION("exit") return atoi(operand);
  }
  return 0;
}
`,
  'vendor.supp': '{\n  vendor state\n  Memcheck:Leak\n  ...\n  fun:leak_vendor_state\n}\n',
}

export async function getToolVersion(tool) {
  return /\d+\.\d+\.\d+/.exec((await execa(tool, ['--version'])).stdout)[0]
}

/** A CMake bracket argument, in which nothing is special. Its first line break is dropped. */
export function quoteForCMake(text) {
  return `[====[\n${text}]====]`
}

export function formatTest(name, command, properties = {}) {
  const pairs = Object.entries(properties).map(([key, value]) => `${key} ${quoteForCMake(value)}`)
  const declaration = `add_test(${name} ${command.map(quoteForCMake).join(' ')})\n`
  return pairs.length > 0 ? `${declaration}set_tests_properties(${name} PROPERTIES ${pairs.join(' ')})\n` : declaration
}

export function formatShellTest(name, script, properties) {
  return formatTest(name, ['sh', '-c', script], properties)
}

/** Returns the source directory. The build directory is `build` in it. */
export async function buildWithCMake(listFile, files = {}, configureArgs = []) {
  const header = 'cmake_minimum_required(VERSION 3.22)\nproject(probe C)\nadd_executable(probe probe.c)\n'
  const cwd = createDirectory({ ...PROBE, ...files, 'CMakeLists.txt': header + listFile })
  await execa('cmake', ['-B', 'build', '-DCMAKE_BUILD_TYPE=Debug', ...configureArgs], { cwd })
  await execa('cmake', ['--build', 'build', '--config', 'Debug'], { cwd })
  return cwd
}

/** Returns the source directory. The build directory is `build` in it. */
export async function buildWithMeson(buildFile, files = {}, setupArgs = []) {
  const header = "project('probe', 'c')\nprobe = executable('probe', 'probe.c')\nsh = find_program('sh')\n"
  const cwd = createDirectory({ ...PROBE, ...files, 'meson.build': header + buildFile })
  await execa('meson', ['setup', 'build', ...setupArgs], { cwd })
  await execa('ninja', ['-C', 'build'], { cwd })
  return cwd
}

export async function runCTest(cwd, args = [], env = {}) {
  const { stdout } = await execa('ctest', args, { cwd, env, reject: false, stdin: 'ignore' })
  const lines = stdout.matchAll(/Test +#\d+: (\S+) \.*(?:.*\*\*\*| +)(Not Run(?: \(Disabled\))?|\w+)/g)
  return Object.fromEntries([...lines].map(([, name, result]) => [name, CTEST_STATES[result] ?? 'failed']))
}

export async function runMesonTest(cwd, env = {}) {
  const { stdout } = await execa('meson', ['test', '--no-rebuild', '-C', 'build'], { cwd, env, reject: false })
  const logPath = /^Full log written to (.*)\.txt$/m.exec(stdout)[1]
  const results = readText(`${logPath}.json`).trim().split('\n').map(JSON.parse)
  return Object.fromEntries(results.map(({ name, result }) => [/\w+$/.exec(name)[0], MESON_STATES[result] ?? 'failed']))
}
