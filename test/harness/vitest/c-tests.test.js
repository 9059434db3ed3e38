import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { execaSync } from 'execa'
import { expect, test } from 'vitest'
import { fixtures, readText } from '../../helpers/index.js'
import { createProject, runVitest } from '../../helpers/project.js'
import { startWatchMode } from '../../helpers/watch.js'

const directory = createProject(
  {
    'CMakeLists.txt': `cmake_minimum_required(VERSION 3.14)
project(suite C)
enable_testing()
add_executable(cases ${join(fixtures, 'suites/cmocka.c')})
target_link_libraries(cases cmocka)
add_test(NAME unit COMMAND cases)
foreach(n 1 2)
  add_test(NAME serial_\${n} COMMAND sh -c "mkdir lock && sleep 1 && rmdir lock")
  set_tests_properties(serial_\${n} PROPERTIES RUN_SERIAL TRUE)
endforeach()
`,
    'own.test.js': "import { test } from 'vitest'\ntest('in JavaScript', () => {})\n",
  },
  "cTests: true, report: { json: 'memvet.json' }",
  'maxWorkers: 2',
)
execaSync('cmake', ['-B', 'build', '-DCMAKE_BUILD_TYPE=Debug'], { cwd: directory })
execaSync('cmake', ['--build', 'build'], { cwd: directory })

test("one run covers a project's C cases and its own tests", async () => {
  const { tests, failed, output, exitCode } = await runVitest(directory, [], { env: { BUG: '1' } })
  const buggy = ['leaks_8', 'leaks_16', 'overruns', 'overruns_again', 'leaves_open', 'leaks_in_fixture']
  expect(failed).toEqual([...buggy, 'fails', 'leaves_a_mock', 'skips'])
  expect(Object.keys(tests)).toEqual(expect.arrayContaining(['in JavaScript', 'serial_1', 'serial_2', 'clean']))
  expect(tests.skips.status).toBe('skipped')
  expect(tests.leaks_16.text).toContain('leaked 16 bytes')
  expect(tests.fails.text).toContain('0x1267 != 0')
  expect(output).toMatch(/subject\.h:\d+/)
  const report = JSON.parse(readText(directory, 'memvet.json'))
  expect(report.findings[0].test).toEqual({ file: 'build/cases', name: 'unit > leaks_8' })
  expect([exitCode, report.complete, report.tests.length]).toEqual([1, true, 14])
})

test("the fixed version passes, under vitest's filters", async () => {
  const { tests, output, exitCode } = await runVitest(directory, ['unit', '-t', 'leaks', '--pool=threads'])
  const passed = Object.keys(tests).filter((name) => tests[name].status === 'passed')
  expect(passed).toEqual(['leaks_8', 'leaks_16', 'leaks_in_fixture'])
  expect([exitCode, output]).toEqual([0, expect.stringContaining('3 C tests (3 passed)')])
})

test('rejects a project that has not been built, with a hint', async () => {
  await expect(runVitest(createProject({ 'CMakeLists.txt': '' }, 'cTests: true'))).rejects.toThrow('cmake -B build')
})

test('watch mode does not treat the files that it writes at first start as changes', async () => {
  const own = (name) => ({ 'own.test.js': `import { test } from 'vitest'\ntest('${name}', () => {})\n` })
  const fresh = createProject({ 'build/CTestTestfile.cmake': 'add_test(idle true)', ...own('one') }, 'cTests: true')
  const save = startWatchMode(fresh)
  expect(await save({})).toContain('idle.c-test.mjs')
  await setTimeout(500)
  expect(await save(own('two'))).not.toContain('idle.c-test.mjs')
})
