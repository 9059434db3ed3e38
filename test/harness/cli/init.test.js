import { join } from 'node:path'
import { expect, test } from 'vitest'
import { createDirectory, readText, runCli, runCompiler, runTsc, writeFiles } from '../../helpers/index.js'
import { runVitest } from '../../helpers/project.js'

/** Runs init, which runs the test that it generated. */
async function runInit(files, name, prepare) {
  const directory = join(createDirectory(), 'a/b/clone')
  writeFiles(directory, files)
  prepare?.(directory)
  const { exitCode, all } = await runCli(directory, ['init'])
  const written = (file) => {
    try {
      return readText(directory, file)
    } catch {
      throw new Error(`init wrote no ${file}:\n${all}`)
    }
  }
  return { directory, exitCode, output: all, config: written('vitest.config.ts'), test: written(`${name}.test.ts`) }
}

function createPassingResult(config, test) {
  const output = expect.stringContaining('and it passed')
  return { output, exitCode: 0, config: expect.stringContaining(config), test: expect.stringContaining(test) }
}

const TALLY = {
  'include/tally.h': 'int tally_version(void);\n',
  'src/tally.c': '#include "tally.h"\nint tally_version(void) { return STEP; }\n',
  'src/internal.h': 'int tally_version(void);\n',
}

test('init sets up a C project with a passing, typed test, and overwrites nothing', async () => {
  const own = createDirectory({
    'include/list/list.h': 'typedef struct list list;\nlist *list_new(void);\nvoid list_free(list *l);\n',
    'src/list.c':
      '#include <stdlib.h>\n#include "list/list.h"\nvoid *zeroed(void);\nlist *list_new(void) { return zeroed(); }\nvoid list_free(list *l) { free(l); }\n',
    'src/util.c': '#include <stdlib.h>\nvoid *zeroed(void) { return calloc(1, 8); }\n',
    'src/main.c': 'int main(void) { return 0; }\n',
  })
  expect((await runCli(own, ['init'])).exitCode).toBe(0)
  const { tests, output } = await runVitest(own)
  expect([tests, output]).toMatchObject([
    { 'list_free frees what list_new made': { status: 'passed' } },
    expect.stringContaining('2 calls checked'),
  ])
  expect((await runTsc(own)).all).toBe('')
  const mine = { 'vitest.config.ts': 'a', 'tsconfig.json': 'b', 'list.test.ts': 'c', 'package.json': '{}' }
  writeFiles(own, mine)
  expect((await runCli(own, ['init'])).stdout).toContain('Kept vitest.config.ts as it is. It needs')
  expect(Object.keys(mine).map((name) => readText(join(own, name)))).toEqual(Object.values(mine))
  expect(await runCli(createDirectory(), ['init'])).toMatchObject({
    exitCode: 2,
    stderr: expect.stringContaining('No C header'),
  })
})

test("init queries CMake, disables tests that cannot be configured, selects a target, and excludes CMake's files from tsc", async () => {
  const lists = `cmake_minimum_required(VERSION 3.13)
project(tally C)
include_directories(include)
add_compile_definitions(STEP=2)
add_library(extra src/tally.c)
add_library(tally src/tally.c)
enable_testing()
option(TALLY_TESTS "" ON)
if(TALLY_TESTS)
  add_subdirectory(absent)
endif()
`
  const built = {
    'build/CMakeCache.txt': '',
    'build/include/tally.h': TALLY['include/tally.h'],
    'build/CMakeFiles/tally.dir/compiler_depend.ts': '# CMAKE generated file: DO NOT EDIT!\n',
  }
  const result = await runInit({ ...TALLY, ...built, 'CMakeLists.txt': lists }, 'tally')
  expect(result).toMatchObject(createPassingResult("'-DTALLY_TESTS=OFF'], target: 'tally' }", 'tally_version()'))
  expect(result.test).toContain("from './include/tally.h'")
  expect(result.output).toMatch(
    /CMake Error[\s\S]*Other targets.*extra[\s\S]*Passed over.*src\/internal\.h[\s\S]*npx memvet test build/,
  )
  expect((await runTsc(result.directory)).all).toBe('')
})

test('init shows why CMake failed, queries Meson, and loads a header that the build generates', async () => {
  const meson = `project('tally', 'c')
configure_file(input: 'tally.h.in', output: 'tally.h', copy: true, install_dir: 'include')
library('tally', 'src/tally.c', c_args: '-DSTEP=2')
`
  const { 'include/tally.h': template, ...rest } = TALLY
  const result = await runInit(
    { ...rest, 'tally.h.in': template, 'CMakeLists.txt': 'oops(', 'meson.build': meson },
    'tally',
  )
  expect(result).toMatchObject(createPassingResult("system: 'meson'", "await load({ header: ['<tally.h>'] })"))
  expect(result.output).toContain('CMake Error')
})

test("init reads a Makefile's sources and flags without letting make write files", async () => {
  const makefile = 'X := $(shell touch made)\nCFLAGS = -O2 -Iinclude -DSTEP=2\nlibtally.a: src/tally.o\n\tar rc $@ $^\n'
  const result = await runInit({ ...TALLY, 'src/unused.c': 'oops', Makefile: makefile }, 'tally')
  expect(result).toMatchObject(createPassingResult("defines: { STEP: '2' }", 'tally_version()'))
  expect(() => readText(result.directory, 'made')).toThrow('ENOENT')
})

test('init uses compile commands, or else a built library', async () => {
  const commands = [{ directory: '.', file: 'src/tally.c', command: 'cc -Iinclude -DSTEP=2 -c src/tally.c' }]
  expect(await runInit({ ...TALLY, 'compile_commands.json': JSON.stringify(commands) }, 'tally')).toMatchObject(
    createPassingResult("compileCommands: 'compile_commands.json'", 'tally_version()'),
  )
  const build = (directory) =>
    runCompiler(directory, ['-shared', '-fPIC', '-Iinclude', '-DSTEP=2', 'src/tally.c', '-o', 'libtally.so'])
  expect(await runInit(TALLY, 'tally', build)).toMatchObject(
    createPassingResult("library: ['libtally.so']", 'tally_version()'),
  )
})

test('detection excludes other platforms, old code and wrong include directories, and frees owned strings', async () => {
  const result = await runInit(
    {
      'include/tick.h': `#include "tick/edition.h"
typedef struct { char *text; } tick;
int tick_init(tick *t);
void tick_destroy(tick *t);
/** The caller must free the result. */
char *tick_print(void);
__attribute__((malloc)) char *tick_copy(void);
/** Do not free the result. */
char *tick_peek(void);
`,
      'include/tick/edition.h': '#define TICK_EDITION 3\n',
      'compat/string.h': '#error not for Linux\n',
      'src/posix/tick.c': `#include <stdlib.h>
#include <string.h>
#include "tick.h"
int tick_init(tick *t) { return (t->text = tick_copy()) != NULL; }
void tick_destroy(tick *t) { free(t->text); }
char *tick_print(void) { return tick_copy(); }
char *tick_copy(void) { return strdup("x"); }
char *tick_peek(void) { return "x"; }
`,
      'src/windows/tick.c': 'oops',
      'src/clock.c': '#include <windows.h>\n',
      'deprecated/tick.c': 'oops',
    },
    'tick',
  )
  expect(result).toMatchObject(createPassingResult("includeDirs: ['include'],", 'tick_destroy(state)'))
  expect(result.config).toContain("functions: { tick_print: { free: 'free' }, tick_copy: { free: 'free' } }")
  expect((await runTsc(result.directory)).all).toBe('')
})

test('a single-header library gets its implementation macro, and with no safe call the test checks the definitions', async () => {
  const header = 'int twice(int n);\n#ifdef TWICE_IMPLEMENTATION\nint twice(int n) { return 2 * n; }\n#endif\n'
  const result = await runInit({ 'twice.h': header }, 'twice')
  expect(result).toMatchObject(createPassingResult('TWICE_IMPLEMENTATION: true', '// int twice(int n);'))
  expect((await runTsc(result.directory)).all).toBe('')
  writeFiles(result.directory, { 'vitest.config.ts': result.config.replace('true', 'false') })
  expect((await runVitest(result.directory)).output).toContain('no library defines that symbol')
})

test('init still selects a library that has only macros', async () => {
  const files = {
    'clone.h': '#define CLONE_MAX(a, b) ((a) > (b) ? (a) : (b))\n',
    'other.h': 'static int other(void) { return 1; }\n',
  }
  expect(await runInit(files, 'clone')).toMatchObject(createPassingResult('memvet()', '// CLONE_MAX(a, b);'))
})

test('init reports a leak in the function pair that it would have called', async () => {
  const files = {
    'box.h': 'struct box *box_new(void);\nvoid box_free(struct box *b);\nint box_version(void);\n',
    'box.c': `#include <stdlib.h>
struct box *box_new(void) { return malloc(4); }
void box_free(struct box *b) {}
int box_version(void) { return 1; }
`,
  }
  expect((await runInit(files, 'box')).output).toMatch(/seems to be a bug, in box_new\(\).*leaked 4 bytes/)
})

test('if nothing builds, init writes a config, shows the error and exits with status 2', async () => {
  expect(await runInit(TALLY, 'tally')).toMatchObject({
    exitCode: 2,
    output: expect.stringMatching(/does not pass yet[\s\S]*STEP.* undeclared/),
    config: expect.stringContaining("sources: ['src/tally.c']"),
  })
})
