import { join } from 'node:path'
import { load } from 'memvet'
import { expect, test, vi } from 'vitest'
import { COMPILERS } from '../helpers/compilers.js'
import { createDirectory, openLibrary, readText, runCompiler } from '../helpers/index.js'
import { createProject, runVitest } from '../helpers/project.js'

const TALLY = {
  'tally.h': 'int tally_add(int n);\nint add_twice(int n);\n',
  'tally.c': `#include "tally.h"
#include "part.c"
static int total;
static int helper(void) { return total + part(); }
int tally_add(int n) { return total += n; }
int main(void) { return 7; }
`,
  'part.c': 'int part(void) { return 100; }\n',
  'other.c': `#include "tally.h"
int add_twice(int n) { tally_add(n); return tally_add(n); }
int main(void) { return 8; }
`,
}

test.each(COMPILERS)('a C file exposes its statics, and is linked only once, with $name', async ({ name }) => {
  const directory = createDirectory(TALLY)
  vi.stubEnv('CC', name)
  const lib = await openLibrary({ header: join(directory, 'tally.c'), sources: join(directory, '*.c') }).finally(
    vi.unstubAllEnvs,
  )
  expect([lib.add_twice(2), lib.tally_add(1), lib.helper(), lib.total, lib.main()]).toEqual([4, 5, 105, 5, 7])
})

test('a C file replaces its compiled version in the library', async () => {
  const directory = createDirectory(TALLY)
  runCompiler(directory, ['-fPIC', '-c', 'tally.c', 'other.c'])
  const library = ['tally.o', 'other.o'].map((object) => join(directory, object))
  const lib = await openLibrary({ header: join(directory, 'tally.c'), library, checker: 'none' })
  expect([lib.add_twice(2), lib.helper()]).toEqual([4, 104])
})

test('a test imports the static functions of a C file, with the rest of its library', async () => {
  const directory = createProject(
    {
      'lib/all.h': 'int slack(void);\n',
      'lib/slack.c': 'int slack(void) { return SLACK; }\n',
      'lib/fill.c': `#include <stdlib.h>
#include "all.h"
#define LAST(n) ((n) - slack())
static void fill(int at) { char *p = malloc(4); p[at] = 1; free(p); }
`,
      'shelf.hpp': 'class Shelf {};\n',
      'fill.test.js': `import { test } from 'vitest'
import { fill, LAST } from './lib/fill.c'
test('inside', () => fill(LAST(4)))
test('outside', () => fill(4))
`,
      'shelf.test.js': "import { Shelf } from './shelf.hpp'\nShelf\n",
    },
    "libraries: { 'lib/all.h': { sources: 'lib/*.c', defines: { SLACK: 1 } } }",
  )
  const { failed, tests, output } = await runVitest(directory)
  expect([failed, tests.inside.status]).toEqual([['outside'], 'passed'])
  expect(tests.outside.text).toMatch(/invalid write.*fill\.c:4/s)
  expect(output).toContain('shelf.hpp is C++')
  expect(readText(directory, 'lib/fill.d.c.ts')).toContain('export function LAST(n: unknown): any')
})

test.each([
  ['#define TWICE(x) (2 * (x))', ['TWICE']],
  ['enum { ONLY };', ['ONLY']],
])("a library that is only %s exposes none of libc's symbols", async (text, names) => {
  const header = join(createDirectory({ 'x.h': `#include <string.h>\n${text}\n` }), 'x.h')
  expect(Object.keys(await openLibrary({ header, checker: 'none' }))).toEqual(names)
})

test.each([
  ['#include <vector>', /x\.h is C\+\+.*extern "C"/],
  ['namespace shelf { int count(); }', /x\.h is C\+\+.*extern "C"/],
  ['void swap(int &a, int &b);', /x\.h compiles as C\+\+ but not as C.*extern "C"/],
  ['#include <missing.h>', /^The header missing\.h was not found/],
  ['int broken(;', /^The header does not compile/],
])('a header with %s gets a specific error message', async (text, message) => {
  const header = join(createDirectory({ 'x.h': `${text}\n` }), 'x.h')
  await expect(load({ header, checker: 'none' })).rejects.toThrow(message)
})
