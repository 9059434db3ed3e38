import { join } from 'node:path'
import { check, load } from 'memvet'
import { expect, test } from 'vitest'
import { createDirectory, listKinds, openLibrary, runCli, writeFiles } from '../helpers/index.js'

const FILES = {
  'pair.h': '#include "width.h"\nint first(void);\nconst char *second(void);\nint cell(int index);\n',
  'my include/width.h': '#define WIDTH (2 * VALUE)\n',
  'src/pair.c': `#include <stdlib.h>
#include "../pair.h"
int first(void) { int unused; return VALUE; }
int cell(int index) {
  int *cells = calloc(2, sizeof *cells), value = cells[index];
  free(cells);
  return value;
}
`,
  'src/second.c': 'const char *second(void) { return VALUE; }\n',
  'src/windows.c': '#include <windows.h>\n',
}

function createCompileCommands(projectDirectory, value) {
  const flags = [
    '-I',
    '../my include',
    '-D',
    `VALUE=${value}`,
    '-O2',
    '-Wall',
    '-Werror',
    '-fsanitize=address',
    '-MD',
    '-MF',
    'x.d',
  ]
  const directory = join(projectDirectory, 'build')
  const list = [
    { directory, file: '../src/pair.c', arguments: ['ccache', 'cc', ...flags, '-c', '../src/pair.c', '-o', 'x.o'] },
    {
      directory: projectDirectory,
      file: join(projectDirectory, 'src/second.c'),
      command: String.raw`cc -DVALUE="\"a b\"" -c src/second.c`,
    },
  ]
  writeFiles(projectDirectory, { 'build/compile_commands.json': JSON.stringify(list) })
}

function createLoadOptions(directory, sources = 'src/*.c') {
  const compileCommands = join(directory, 'build/compile_commands.json')
  return { header: join(directory, 'pair.h'), sources: join(directory, sources), compileCommands }
}

test('each source gets its own flags, in either format, and a change to them is detected', async () => {
  const directory = createDirectory(FILES)
  createCompileCommands(directory, 7)
  const lib = await openLibrary(createLoadOptions(directory))
  expect([lib.first(), lib.second(), lib.WIDTH]).toEqual([7, 'a b', 14])
  expect(check(() => lib.cell(1))).toEqual([])
  expect(listKinds(check(() => lib.cell(2)))).toEqual(['invalid-read'])
  createCompileCommands(directory, 8)
  const args = [
    'eval',
    'pair.h',
    'src/pair.c',
    '--compile-commands',
    'build',
    '--checker=none',
    '-e',
    'first() + WIDTH',
  ]
  expect((await runCli(directory, args)).stdout).toMatch(/^24$/m)
})

test('the error names a source with no compile command', async () => {
  const directory = createDirectory(FILES)
  createCompileCommands(directory, 7)
  await expect(load(createLoadOptions(directory, 'src/windows.c'))).rejects.toThrow(/has no command for .*windows\.c/)
})

test.each([
  [undefined, 'does not exist'],
  ['[{', 'JSON'],
  ['{}', 'it is not a list'],
  ['[]', 'it is empty'],
  ['[null]', 'entry 1 needs'],
  ['[{ "directory": "/", "file": "a.c", "arguments": [1] }]', 'entry 1 needs'],
])('the file %s is rejected', async (text, reason) => {
  const directory = createDirectory({ ...FILES, ...(text && { 'build/compile_commands.json': text }) })
  await expect(load(createLoadOptions(directory))).rejects.toMatchObject({
    code: 'INVALID_OPTION',
    message: expect.stringContaining(reason),
  })
})
