import { readdirSync, symlinkSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { check, load } from 'memvet'
import { describe, expect, test, vi } from 'vitest'
import { findProgram } from '../../src/system/find-program.ts'
import { createDirectory, listKinds, openLibrary, readText, runCli, writeFiles } from '../helpers/index.js'
import { SHAPES } from './shapes.js'

const START = 'cmake_minimum_required(VERSION 3.13)\nproject(x C)\n'
const ONE = { 'one.h': 'int one(void);\n', 'one.c': 'int one(void) { return 1; }\n' }

function createProjectDirectory(files, name = 'project') {
  const dir = join(createDirectory(), name)
  writeFiles(dir, files)
  return dir
}

function openTallyLibrary(dir, args, options) {
  return openLibrary({ header: join(dir, 'include/tally.h'), project: { dir, target: 'tally', args }, ...options })
}

function openOneLibrary(dir, project) {
  return openLibrary({ header: join(dir, 'one.h'), project: { dir, ...project }, checker: 'none' })
}

describe.each([
  ['cmake', '-DKIND=STATIC'],
  ['cmake', '-DKIND=SHARED'],
  ['cmake', '-DKIND=OBJECT -G "Unix Makefiles"'],
  ['meson', '-Ddefault_library=static'],
  ['meson', '-Ddefault_library=shared'],
  ['autotools', undefined],
])('%s with %s', (system, args) => {
  const dir = createProjectDirectory(SHAPES[system], system === 'autotools' ? 'tally' : 'my tally')
  const listing = () => readdirSync(dir, { recursive: true }).sort()

  test("the library runs under Memcheck, a finding names the user's file, and the source tree is unchanged", async () => {
    const before = listing()
    const lib = await openTallyLibrary(dir, args)
    expect([lib.tally_value(), lib.TALLY_BASE, lib.tally_stack(1)]).toEqual([123, 100, 2])
    expect(check(() => lib.tally_heap(1))).toEqual([])
    const [finding] = check(() => lib.tally_heap(2))
    expect([finding.kind, finding.stack[0]]).toMatchObject([
      'invalid-read',
      { file: join(dir, 'src/tally.c'), line: 6 },
    ])
    expect(listing()).toEqual(before)
  })

  test("detects an edit to a generator's input, to a source with an older mtime, and to a build file", async () => {
    const edit = async (file, from, to) => {
      writeFiles(dir, { [file]: readText(dir, file).replace(from, to) })
      utimesSync(join(dir, file), 1, 1)
      return (await openTallyLibrary(dir, args)).tally_value()
    }
    expect(await edit('table.txt', '20', '30')).toBe(133)
    expect(await edit('src/tally.c', '+ STEP', '- STEP')).toBe(127)
    const buildFile = { cmake: 'CMakeLists.txt', meson: 'meson.build', autotools: 'configure.ac' }[system]
    expect(await edit(buildFile, '100', '200')).toBe(227)
  })
})

test.each([
  ['cmake', '-DKIND=SHARED'],
  ['meson', '-Ddefault_library=static'],
])("'asan' instruments what a %s target depends on", async (system, args) => {
  const lib = await openTallyLibrary(createProjectDirectory(SHAPES[system]), args, { checker: 'asan' })
  expect(check(() => lib.tally_stack(1))).toEqual([])
  expect(listKinds(check(() => lib.tally_stack(2)))).toEqual(['invalid-read'])
})

test('concurrent processes configure once, and a warm cache needs no build tool', async () => {
  const dir = createProjectDirectory({
    ...ONE,
    'one.c': 'int one(void) { return RANDOM; }\n',
    'CMakeLists.txt': `${START}string(RANDOM LENGTH 8 ALPHABET 123456789 random)
add_compile_definitions(RANDOM=\${random})
add_library(one one.c)`,
  })
  const call = (env) => runCli(dir, ['eval', 'one.h', '--project', '--checker=none', '-e', 'one()'], { env })
  const results = await Promise.all([call(), call(), call()])
  const [value, ...otherValues] = results.map(({ stdout }) => Number.parseInt(stdout, 10))
  expect(value, results[0].all).toBeGreaterThan(0)
  expect(otherValues).toEqual([value, value])
  const bin = createDirectory()
  for (const name of ['cc', 'valgrind']) symlinkSync(findProgram(name), join(bin, name))
  expect(Number.parseInt((await call({ PATH: bin })).stdout, 10)).toBe(value)
})

test("a glob matches a new file, and sources may be above the build file's directory", async () => {
  const root = createProjectDirectory({
    'one.h': 'int one(void), two(void);\n',
    'one.c': ONE['one.c'],
    'cmake/CMakeLists.txt': `${START}file(GLOB more *.c)\nadd_library(one ../one.c \${more})`,
  })
  const dir = join(root, 'cmake')
  expect((await openOneLibrary(root, { dir })).one()).toBe(1)
  writeFiles(root, { 'cmake/two.c': 'int two(void) { return 2; }\n' })
  expect((await openOneLibrary(root, { dir })).two()).toBe(2)
  writeFiles(root, { 'one.c': 'int one(void) { return 3; }\n' })
  utimesSync(join(root, 'one.c'), 1, 1)
  expect((await openOneLibrary(root, { dir })).one()).toBe(3)
})

test('an interface library contributes its flags, and a C++ archive its runtime', async () => {
  const dir = createProjectDirectory({
    'one.h': 'int one(void);\nstatic inline int both(void) { return one() + MORE; }\n',
    'one.cpp': '#include <string>\nextern "C" int one() { return std::string(40, 1).size(); }\n',
    'CMakeLists.txt': `${START}enable_language(CXX)
add_library(inner STATIC one.cpp)
add_library(outer INTERFACE)
target_link_libraries(outer INTERFACE inner)
target_compile_definitions(outer INTERFACE MORE=2)`,
  })
  expect((await openOneLibrary(dir, { target: 'outer' })).both()).toBe(42)
})

test("each failure shows the tool's own message or the choices, and is recovered from", async () => {
  const dir = createProjectDirectory({ ...ONE, 'CMakeLists.txt': `${START}message(FATAL_ERROR "needs libfrob")` })
  const failure = (project) => openOneLibrary(dir, project).catch(({ code, message }) => `${code} ${message}`)
  expect(await failure()).toMatch(/^BUILD_FAILED .*cannot be configured[\s\S]*CMakeLists.txt:3[\s\S]*needs libfrob/)
  writeFiles(dir, {
    'CMakeLists.txt': `${START}add_library(a one.c)\nadd_library(b one.c)`,
    'one.c': 'int one(void) { oops }',
  })
  expect(await failure()).toMatch(/^INVALID_OPTION .*several libraries.*one of: a, b\./)
  expect(await failure({ target: 'c' })).toMatch(/no library named "c".*one of: a, b\./)
  expect(await failure({ target: 'a' })).toContain(`\n${dir}/one.c:1:17: error`)
  writeFiles(dir, ONE)
  expect((await openOneLibrary(dir, { target: 'a' })).one()).toBe(1)
})

test('the error names a missing tool, build file or option', async () => {
  const dir = createProjectDirectory({ ...ONE, 'meson.build': "project('x', 'c')" })
  const attempt = (project) => load({ header: join(dir, 'one.h'), project, checker: 'none' })
  await expect(attempt({ dir: createDirectory() })).rejects.toThrow(
    /has no CMakeLists.txt, no meson.build.*compileCommands/,
  )
  await expect(attempt({ dir, system: 'cmake' })).rejects.toThrow(/has no CMakeLists.txt\./)
  await expect(attempt({ directory: dir })).rejects.toThrow('Unknown option "project.directory"')
  const bin = createDirectory()
  for (const name of ['cc', 'flock', 'cat']) symlinkSync(findProgram(name), join(bin, name))
  vi.stubEnv('PATH', bin)
  const error = await attempt({ dir }).catch((thrown) => thrown)
  vi.unstubAllEnvs()
  expect(error).toMatchObject({
    code: 'BUILD_TOOL_NOT_FOUND',
    message: expect.stringContaining('apt-get install meson'),
  })
})
