// `memvet test` against plain Valgrind on one program, and against CTest's own memory check on a suite.
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import {
  buildValgrindArgs,
  compareWithBaseline,
  directory,
  measureDuration,
  runProgram,
  writeProjectFile,
} from './workbench.js'

const CASE_COUNT = 200
const FAILING_CASE_COUNT = 1000
const PROGRAM_COUNT = 8
const LEAK_FLAGS = ['--leak-check=full', '--show-leak-kinds=definite']
const timeMemvetTest = (...args) =>
  measureDuration(() => runProgram(process.execPath, ['node_modules/memvet/dist/harness/cli/main.js', 'test', ...args]))
const timePlainValgrind = (program) =>
  measureDuration(() => runProgram('valgrind', buildValgrindArgs(...LEAK_FLAGS, program)))

const BODY = `{
  stack *s = stack_new();
  for (int i = 0; i < 4; i++) stack_push(s, i);
  for (int i = 4; i--;) if (stack_pop(s) != i) abort();
  stack_free(s);
}`

export function buildCmocka(program = 'cmocka', ...flags) {
  return runProgram('cc', ['-g', '-O0', ...flags, 'cmocka.c', './plain.so', '-lcmocka', '-o', program])
}

export async function measureCmockaCases() {
  await buildCmocka()
  return compareWithBaseline(
    () => timeMemvetTest('./cmocka'),
    () => timePlainValgrind('./cmocka'),
  )
}

/** The lower bound for a Node tool: Node only spawns Valgrind, and each case runs its own leak check. */
export async function measureCmockaLowerBound() {
  await buildCmocka()
  await buildCmocka('checking', '-DCHECKS_LEAKS')
  const args = JSON.stringify(buildValgrindArgs(...LEAK_FLAGS, './checking'))
  writeProjectFile('floor.cjs', `require('node:child_process').execFileSync('valgrind', ${args})`)
  return compareWithBaseline(
    () => measureDuration(() => runProgram(process.execPath, ['floor.cjs'])),
    () => timePlainValgrind('./cmocka'),
  )
}

function buildNamedCases(program, caseCount, body, globals = '') {
  const names = Array.from({ length: caseCount }, (_, number) => `test_${number}`)
  const functions = names.map((name) => `static void ${name}(void) ${body}\n`).join('')
  const main = `int main(void) { ${names.join('(); ')}(); }\n`
  writeProjectFile(`${program}.c`, `#include <stdlib.h>\n#include "stack.h"\n${globals}\n${functions}${main}`)
  return runProgram('cc', ['-g', '-O0', `${program}.c`, './plain.so', '-o', program])
}

export async function measureNamedCases() {
  await buildNamedCases('named', CASE_COUNT, BODY)
  return compareWithBaseline(
    () => timeMemvetTest('./named', '--cases', 'test_*'),
    () => timePlainValgrind('./named'),
  )
}

/** Every case triggers the same overrun, which Valgrind reports as a new error each time. */
export async function measureFailingCases() {
  const overrun = 'void overrun_block(void) { char *block = malloc(1); block[1] = 0; free(block); }'
  await buildNamedCases('failing', FAILING_CASE_COUNT, '{ overrun_block(); }', overrun)
  const allowFindings = (error) => {
    if (error.exitCode !== 1) throw error
  }
  return compareWithBaseline(
    () => measureDuration(() => timeMemvetTest('./failing', '--cases', 'test_*').catch(allowFindings)),
    () => timePlainValgrind('./failing'),
  )
}

export async function measureCtestSuite() {
  writeProjectFile(
    'suite/CMakeLists.txt',
    `cmake_minimum_required(VERSION 3.14)
project(suite C)
include(CTest)
add_executable(cases ../cmocka.c ../stack.c)
target_link_libraries(cases cmocka)
foreach(number RANGE 1 ${PROGRAM_COUNT})
  add_test(NAME cases_\${number} COMMAND cases)
endforeach()
`,
  )
  // CTest sets the log path itself, and parses the log as text.
  const flags = buildValgrindArgs(...LEAK_FLAGS).filter((flag) => !/^--(xml|log-file)/.test(flag))
  await runProgram('cmake', [
    '-S',
    'suite',
    '-B',
    'suite/build',
    '-DCMAKE_BUILD_TYPE=Debug',
    `-DMEMORYCHECK_COMMAND_OPTIONS=${flags.join(' ')}`,
  ])
  await runProgram('cmake', ['--build', 'suite/build'])
  const jobs = String(availableParallelism())
  return compareWithBaseline(
    () => timeMemvetTest('suite/build', '--jobs', jobs),
    () =>
      measureDuration(() =>
        runProgram('ctest', ['-T', 'memcheck', '-j', jobs], { cwd: join(directory, 'suite/build') }),
      ),
  )
}
