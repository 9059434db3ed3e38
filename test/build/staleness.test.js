import { mkdirSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { execaSync } from 'execa'
import { check, load } from 'memvet'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { buildLibrary } from '../../src/build/library.ts'
import { toSettings } from '../../src/options.ts'
import { createDirectory, listKinds, runCompiler, writeFiles } from '../helpers/index.js'

const start = process.cwd()
afterEach(() => {
  process.chdir(start)
  vi.unstubAllEnvs()
})

function enterNewDirectory(files) {
  const directory = createDirectory(files)
  process.chdir(directory)
  return directory
}

async function loadValue(options) {
  const lib = await load({ code: 'int value(void);', checker: 'none', ...options })
  try {
    return lib.value()
  } finally {
    lib.$.close()
  }
}

function retargetSymlink(target, path) {
  rmSync(path, { force: true })
  symlinkSync(target, path)
}

const ONE = '#define K 1\n'
const TWO = '#define K 2\n'
const createValueSource = (lines) => `${lines}\nint value(void) { return K; }\n`

test('a header that newly shadows another turns clean code into an overrun', async () => {
  const directory = enterNewDirectory({
    'first/pkg/other.h': '',
    'second/pkg/config.h': '#define SIZE 8\n',
    'a.c':
      '#include <stdlib.h>\n#include <pkg/config.h>\nvoid f(void) { char *p = malloc(SIZE); p[7] = 1; free(p); }\n',
  })
  const findings = async () => {
    const lib = await load({ code: 'void f(void);', sources: 'a.c', includeDirs: ['first', 'second'] })
    const found = listKinds(check(() => lib.f()))
    lib.$.close()
    return found
  }
  expect(await findings()).toEqual([])
  writeFiles(directory, { 'first/pkg/config.h': '#define SIZE 4\n' })
  expect(await findings()).toEqual(['invalid-write'])
})

describe.each(['gcc', 'clang'])('with %s, the cache detects', (compiler) => {
  const optional = (test) => `#if ${test}\n${TWO}#else\n${ONE}#endif`
  test.each([
    ['a deep name in a missing -I directory', '#include <x/y/k.def>', '-Inew -Iold', 'x/y/k.def', 'new/x/y/k.def'],
    ['-iquote', '#include "k"', '-iquote new -Iold', 'k', 'new/k'],
    ['-isystem', '#include <k.h>', '-isystem new -idirafter old', 'k.h', 'new/k.h'],
    ['-include', '', '-include k.h -Iold', 'k.h', 'k.h'],
    ['CPATH', '#include <k.h>', '-idirafter old', 'k.h', 'variable/k.h'],
    ['a file beside the includer', '#define NAME "x/k.h"\n#include NAME', '-Iold', 'x/k.h', 'src/x/k.h'],
    ['a name with ..', '#include "../k.h"', '-Iold/x', 'x/../k.h', 'k.h'],
    ['__has_include', optional('__has_include(<x/k.h>)'), '-Iold', 'unused', 'old/x/k.h'],
    ['__has_include of a macro', `#define N <k.h>\n${optional('__has_include(N)')}`, '-Iold', 'unused', 'old/k.h'],
  ])('%s', async (_, lines, cflags, old, added) => {
    const directory = enterNewDirectory({ 'src/a.c': createValueSource(lines), 'old/x/.keep': '', [`old/${old}`]: ONE })
    vi.stubEnv('CC', compiler)
    if (added.startsWith('variable')) vi.stubEnv('CPATH', 'variable')
    expect(await loadValue({ sources: 'src/a.c', cflags })).toBe(1)
    writeFiles(directory, { [added]: TWO })
    expect(await loadValue({ sources: 'src/a.c', cflags })).toBe(2)
  })
})

describe('the cache detects', () => {
  test('a file that shadows an include of the header, but not an unrelated file', async () => {
    const directory = enterNewDirectory({
      'a.h': '#include <x/k.h>\nenum { k = K };',
      'old/x/k.h': ONE,
      'new/x/other.h': '',
    })
    const build = () => buildLibrary(toSettings({ header: 'a.h', includeDirs: ['new', 'old'] }), [])
    const { path } = await build()
    writeFiles(directory, { 'new/x/more.h': '', 'notes.txt': '' })
    expect((await build()).path).toBe(path)
    writeFiles(directory, { 'new/x/k.h': TWO })
    expect((await build()).path).not.toBe(path)
  })

  test('a precompiled header that is added, changed and removed', async () => {
    const directory = enterNewDirectory({ 'a.c': createValueSource('#include "k.h"'), 'k.h': ONE })
    const results = [await loadValue({ sources: 'a.c' })]
    for (const number of [2, 3]) {
      writeFiles(directory, { 'other.h': `#define K ${number}\n` })
      runCompiler(directory, ['-g', '-gdwarf-4', '-fPIC', 'other.h', '-o', 'k.h.gch'])
      results.push(await loadValue({ sources: 'a.c' }))
    }
    rmSync('k.h.gch')
    expect([...results, await loadValue({ sources: 'a.c' })]).toEqual([1, 2, 3, 1])
  })

  test('a nested response file', async () => {
    const directory = enterNewDirectory({ 'a.c': createValueSource(''), outer: '"@in ner"', 'in ner': '-DK=1' })
    expect(await loadValue({ sources: 'a.c', cflags: '@outer' })).toBe(1)
    writeFiles(directory, { 'in ner': '-DK=2' })
    expect(await loadValue({ sources: 'a.c', cflags: '@outer' })).toBe(2)
  })

  test.each([
    ['a directory', '-isystem link', '', 'link'],
    ['a header', '-isystem .', '/k.h', 'k.h'],
  ])('a symlink to %s that is retargeted', async (_, cflags, rest, link) => {
    enterNewDirectory({ 'a.c': createValueSource('#include <k.h>'), '1/k.h': ONE, '2/k.h': TWO })
    retargetSymlink(`1${rest}`, 'hop')
    retargetSymlink('hop', link)
    expect(await loadValue({ sources: 'a.c', cflags })).toBe(1)
    retargetSymlink(`2${rest}`, 'hop')
    expect(await loadValue({ sources: 'a.c', cflags })).toBe(2)
  })

  function makeLibrary(path, number, mode = 'rcs') {
    mkdirSync(join(path, '..'), { recursive: true })
    writeFiles('.', { 'v.c': `int value(void) { return ${number}; }` })
    runCompiler('.', ['-fPIC', ...(path.endsWith('.so') ? ['-shared', '-o', path] : ['-c']), 'v.c'])
    if (path.endsWith('.a')) execaSync('ar', [mode, path, 'v.o'])
  }

  test.each([
    ['an earlier -L directory', '-Lnew -Lold', 'new/libv.a'],
    ['a .so beside a .a', '-Lold', 'old/libv.so'],
    ['a directory in a response file', '@flags', 'new/libv.a'],
    ['LIBRARY_PATH', [], 'new/libv.a'],
  ])('a library in %s', async (name, ldflags, added) => {
    enterNewDirectory({ flags: '-L new -Lold' })
    if (name === 'LIBRARY_PATH') vi.stubEnv('LIBRARY_PATH', 'new:old')
    makeLibrary('old/libv.a', 1)
    expect(await loadValue({ library: 'v', ldflags })).toBe(1)
    makeLibrary(added, 2)
    expect(await loadValue({ library: 'v', ldflags })).toBe(2)
  })

  test("a thin archive's member", async () => {
    enterNewDirectory({})
    makeLibrary('libv.a', 1, 'rcsT')
    expect(await loadValue({ library: './libv.a' })).toBe(1)
    makeLibrary('v.o', 2)
    expect(await loadValue({ library: './libv.a' })).toBe(2)
  })

  test.each([
    ['-Wl,@file', '-Wl,@inner', (name) => `--defsym=chosen=${name}`],
    ['a linker script, and what it includes', 'outer.ld', (name) => `chosen = ${name};`],
  ])('%s', async (_, ldflags, text) => {
    const directory = enterNewDirectory({
      'a.c':
        'int one(void) { return 1; }\nint two(void) { return 2; }\nint chosen(void);\nint value(void) { return chosen(); }',
      'outer.ld': 'INCLUDE inner\n',
      inner: text('one'),
    })
    expect(await loadValue({ sources: 'a.c', ldflags })).toBe(1)
    writeFiles(directory, { inner: text('two') })
    expect(await loadValue({ sources: 'a.c', ldflags })).toBe(2)
  })

  test('a version script', async () => {
    const directory = enterNewDirectory({ 'a.c': createValueSource(ONE), map: '{ global: *; };' })
    const options = { sources: 'a.c', ldflags: '-Wl,--version-script=map' }
    expect(await loadValue(options)).toBe(1)
    writeFiles(directory, { map: 'nonsense' })
    await expect(loadValue(options)).rejects.toMatchObject({ code: 'LINK_FAILED' })
  })
})
