import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { CHECKERS, createDirectory, runCli, runCompiler } from '../helpers/index.js'

const LEAK_SOURCE = '#include <stdlib.h>\nint lose(void) {\n  char *volatile p = malloc(9);\n  p = 0;\n  return 0;\n}\n'
/** Another file with the same name and enough lines, which calls the function on the real file's allocation line. */
const SAME_NAME_SOURCE = 'int lose(void);\nint other(void) {\n  if (lose()) { return 1; }\n  return 0;\n}\n'

function createLeakProject(files) {
  const directory = createDirectory({
    'src/lose.h': 'int lose(void);',
    'main.c': 'int lose(void);\nint main(void) { return lose(); }',
    ...files,
  })
  mkdirSync(join(directory, 'build'))
  return directory
}

async function findLeakSite(cwd, [command, ...args]) {
  const { findings } = JSON.parse((await runCli(cwd, [command, '--format', 'json', ...args])).stdout)
  const { file, line } = findings[0].stack.find((frame) => frame.file)
  return `${file}:${line}`
}

describe.each([
  ['a relative prefix map', (root) => `-ffile-prefix-map=${root}=.`],
  ['a prefix map to nowhere', (root) => `-fdebug-prefix-map=${root}=/nowhere/pkg-1.0`],
])('with %s', (_, flagFor) => {
  const directory = createLeakProject({ 'src/lose.c': LEAK_SOURCE, 'lose.c': SAME_NAME_SOURCE })
  const build = join(directory, 'build')
  const expected = `${join(directory, 'src/lose.c')}:3`
  runCompiler(build, ['-g', flagFor(directory), '-shared', '-fPIC', join(directory, 'src/lose.c'), '-o', 'liblose.so'])
  runCompiler(build, ['-g', flagFor(directory), '../src/lose.c', '../main.c', '-o', 'main'])

  test.each(CHECKERS)('%s finds the file', async (checker) => {
    const args = ['eval', 'src/lose.h', 'build/liblose.so', '--checker', checker, '-e', 'lose()']
    expect(await findLeakSite(directory, args)).toBe(expected)
  })

  test('run finds the file from another directory', async () => {
    expect(await findLeakSite(createDirectory(), ['run', join(build, 'main')])).toBe(expected)
  })
})

test('rejects a file that only shares the name, and an ambiguous match between two files', async () => {
  const log = '==1== Invalid write of size 1\n==1==    at 0x109177: lose (lose.c:3)\n'
  const site = (files) => findLeakSite(createLeakProject({ log, ...files }), ['report', 'log'])
  expect(await site({ 'src/lose.c': SAME_NAME_SOURCE })).toBe('lose.c:3')
  expect(await site({ 'a/lose.c': LEAK_SOURCE, 'b/lose.c': LEAK_SOURCE })).toBe('lose.c:3')
  expect(await site({ 'lose.c': `\n\n\n\n${LEAK_SOURCE}` })).toBe('.../lose.c:3')
  expect(await site({ 'a/lose.c': SAME_NAME_SOURCE, 'b/lose.c': LEAK_SOURCE })).toMatch(/\/b\/lose\.c:3$/)
})

test('the file in the project takes precedence over a copy in a parent directory', async () => {
  const log = '==1== Invalid write of size 1\n==1==    at 0x109177: lose (lose.c:3)\n'
  const inner = join(createDirectory({ 'lose.c': LEAK_SOURCE, 'inner/lose.c': LEAK_SOURCE, 'inner/log': log }), 'inner')
  expect(await findLeakSite(inner, ['report', 'log'])).toBe(`${join(inner, 'lose.c')}:3`)
})

test.each([
  [
    'g++',
    'cup.cpp',
    '#include <memory>\nextern "C" void *cup_new() { return std::make_unique<int>(7).release(); }',
    ['-shared', '-fPIC'],
  ],
  [
    'rustc',
    'cup.rs',
    '\n#[no_mangle] pub extern "C" fn cup_new() -> *mut u64 { Box::into_raw(Box::new(7)) }',
    ['--crate-type', 'cdylib'],
  ],
])("the standard library of %s does not hide the user's line", async (compiler, name, code, flags) => {
  const directory = createDirectory({ [name]: code, 'cup.h': 'void *cup_new(void);' })
  runCompiler(directory, ['-g', ...flags, name, '-o', 'libcup.so'], compiler)
  expect(await findLeakSite(directory, ['eval', 'cup.h', 'libcup.so', '-e', 'void cup_new()'])).toBe(
    `${join(directory, name)}:2`,
  )
})
