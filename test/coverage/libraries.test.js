import { readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { execaSync } from 'execa'
import { describe, expect, test } from 'vitest'
import { CHECKERS as DESCRIPTORS } from '../../src/checkers/descriptors.ts'
import { COMPILERS } from '../helpers/compilers.js'
import {
  CHECKERS,
  createDirectory,
  getSourceLine,
  readText,
  runCli,
  runCompiler,
  runNode,
  writeFiles,
} from '../helpers/index.js'
import { readLcov, runGcov } from './gcov.js'
import { computeExpectedCoverage, findLineNumber, listGcovFiles, readFixtures, WORDS } from './shared.js'

const IN_C = `words *w = words_split("a b  c");
for (int mode = 0; mode < 4; mode++) words_score(w, mode);
words_free(w); words_in_threads(20000); words_in_child(0); words_in_child(1);
words_clamp(3); WORDS_CLAMP_TWICE(12);`
const IN_JS = IN_C.replace('words *', 'const ').replace('int ', 'let ')
const SETUPS = COMPILERS.flatMap(({ name }) => CHECKERS.map((checker) => [name, checker]))

async function measureCoverage(directory, args, env) {
  const result = await runCli(directory, [...args, '--lcov', 'out/c.info'], { env })
  return { ...result, files: readLcov(join(directory, 'out/c.info')) }
}

/** clang has no counter that could record a child's call that never returns. */
function listCoveredCode({ 'words.c': { lines, functions } }) {
  const returning = Object.entries(lines).filter(([line]) => +line !== findLineNumber(WORDS['words.c'], 'exit(0)'))
  return { functions, ...Object.fromEntries(returning.map(([line, times]) => [line, times > 0])) }
}

function buildLibrary(compiler, flags = []) {
  const directory = createDirectory(WORDS)
  runCompiler(
    directory,
    ['-gdwarf-4', '--coverage', '-fprofile-update=atomic', '-fPIC', ...flags, '-c', 'words.c'],
    compiler,
  )
  runCompiler(directory, ['--coverage', '-shared', '-pthread', 'words.o', '-o', 'libwords.so'], compiler)
  return directory
}

describe.each(SETUPS)('%s under %s', (CC, checker) => {
  test("the counts of sources and their header match gcov's for a C main", async () => {
    const directory = createDirectory(WORDS)
    const { files, exitCode, all } = await measureCoverage(
      directory,
      ['eval', 'words.h', 'words.c', '--checker', checker, '-e', IN_JS],
      { CC },
    )
    expect(exitCode, all).toBe(0)
    expect(all).not.toContain('not measured')
    // Sanitizer checks add code. With clang's, llvm-cov itself shows 0 for some lines that ran.
    const isMiscounted = checker === 'asan' && CC.includes('clang')
    const { 'main.c': _, ...expected } = computeExpectedCoverage(
      CC,
      IN_C,
      isMiscounted ? [] : DESCRIPTORS[checker].cflags,
    )
    if (isMiscounted) expect(listCoveredCode(files)).toMatchObject(listCoveredCode(expected))
    else expect(files).toEqual(expected)
    expect(listGcovFiles(directory)).toEqual([])
  })

  test('a call that crashes is counted up to the crash, and a child keeps its counts and its variables', async () => {
    const files = readFixtures('endings.h', 'endings.c')
    const calls = `const calls = [() => write_to(null), () => write_to([0]), () => sum(null, 3), () => give_up(1), () => give_up(2), () => give_up(0), spin]
      for (const call of calls) try { call() } catch {}
      ;[0, 1, 2, 3].map((how) => fork_by(how))`
    const args = ['eval', 'endings.h', 'endings.c', '--checker', checker, '--timeout', '1500', '-e', calls]
    const result = await measureCoverage(createDirectory(files), args, { CC })
    const marks = files['endings.c']
      .split('\n')
      .map((text, index) => [index + 1, Number(/\/\* (\d+) \*\//.exec(text)?.[1])])
    expect(result.stdout).toContain('[ 5, 5, 5, 5 ]')
    expect(result.files['endings.c'].lines).toMatchObject(Object.fromEntries(marks.filter(([, times]) => times >= 0)))
  })
})

describe.each(COMPILERS)('a library that $name built with --coverage', ({ name }) => {
  const args = ['eval', 'words.h', './libwords.so', '-e', IN_JS]

  test('is measured when optimised, and leaves no .gcda files', async () => {
    const directory = buildLibrary(name, ['-O2'])
    writeFiles(directory, WORDS)
    const { files, exitCode, all } = await measureCoverage(directory, args)
    expect(all).toContain('words.c is newer than its build')
    expect(exitCode, all).toBe(0)
    expect(files['words.c']).toEqual(computeExpectedCoverage(name, IN_C, ['-g', '-O2', '-fPIC'])['words.c'])
    expect(listGcovFiles(directory)).toEqual(['words.gcno'])
  })

  test("updates its own .gcda file when memvet's coverage is off, as its runtime does", async () => {
    const directory = buildLibrary(name)
    writeFiles(directory, { 'main.c': `#include "words.h"\nint main(void) { ${IN_C} }` })
    runCompiler(directory, ['main.c', './libwords.so', '-o', 'main'])
    const runMain = () => execaSync('./main', { cwd: directory }).stderr
    const counts = () => runGcov(name, ['words.gcno'], directory)
    for (let run = 0; run < 3; run++) runMain()
    const expected = counts()
    rmSync(join(directory, 'words.gcda'))
    await runCli(directory, args)
    expect(runMain()).toBe('')
    const options = "{ header: 'words.h', library: './libwords.so' }"
    const names =
      'words_split, words_score, words_free, words_in_threads, words_in_child, words_clamp, WORDS_CLAMP_TWICE'
    writeFiles(directory, {
      'left-open.mjs': `import { load } from 'memvet'\nconst { ${names} } = await load(${options})\n${IN_JS}`,
    })
    expect((await runNode(directory, ['left-open.mjs'])).all).toBe('')
    expect(counts()).toEqual(expected)
  })
})

test('a sweep counts each failure once, and reports the same findings as without coverage', async () => {
  const leaky = WORDS['words.c'].replace('    free(w);\n    return NULL', '    return NULL')
  const directory = createDirectory({ ...WORDS, 'words.c': leaky })
  const args = [
    'hunt',
    'words.h',
    'words.c',
    '-f',
    'json',
    '--rounds',
    '4',
    '-e',
    'const w = words_split("a"); if (w) words_free(w)',
  ]
  const plain = await runCli(directory, args)
  const measured = await measureCoverage(directory, args)
  const verdict = ({ stdout }) =>
    JSON.parse(stdout).findings.map(({ message, stack }) => [message, getSourceLine({ stack })])
  const { lines, functions } = measured.files['words.c']
  expect(verdict(plain)).toHaveLength(1)
  expect(verdict(measured)).toEqual(verdict(plain))
  expect(measured.stderr).toContain('the calls make 2 allocations')
  // hunt fails each allocation twice: once alone, and once with all later allocations.
  expect([lines[findLineNumber(leaky, 'if (!w)') + 1], lines[findLineNumber(leaky, 'if (!w->text)') + 1]]).toEqual([
    2, 2,
  ])
  expect(functions).toMatchObject({ begin: 1, end: 1, words_free: functions.words_split - 4 })
})

test.each([
  [
    'cmake',
    'CMakeLists.txt',
    'cmake_minimum_required(VERSION 3.16)\nproject(w C)\nadd_library(w SHARED src/words.c src/spare.c)',
  ],
  ['meson', 'meson.build', "project('w', 'c')\nstatic_library('w', 'src/words.c', 'src/spare.c')"],
])('a %s project is measured under its own paths, with the files that nothing calls', async (_, name, text) => {
  const sources = {
    'src/words.h': WORDS['words.h'],
    'src/words.c': WORDS['words.c'],
    'src/spare.c': 'int spare(void) {\n  return 1;\n}\n',
  }
  const directory = createDirectory({ ...sources, [name]: text })
  const { files, all } = await measureCoverage(directory, ['eval', 'src/words.h', '--project', '-e', IN_JS], {
    CC: 'gcc',
  })
  expect(files['words.c'], all).toEqual(computeExpectedCoverage('gcc', IN_C)['words.c'])
  expect(files['spare.c'].functions).toEqual({ spare: 0 })
  expect(readText(directory, 'out/c.info').match(/(?<=^SF:).*/gm)).toEqual(
    Object.keys(sources)
      .sort()
      .map((path) => join(directory, path)),
  )
  expect(listGcovFiles(directory)).toEqual([])
})

test('reports code that cannot be measured, without changing the exit status', async () => {
  const directory = buildLibrary('gcc')
  const temporary = createDirectory()
  runCompiler(directory, ['-g', '-shared', '-fPIC', '-x', 'c', '/dev/null', '-o', 'libbare.so'])
  rmSync(join(directory, 'words.gcno'))
  const args = ['eval', 'words.h', './libwords.so', './libbare.so', '-e', 'words_in_child(0)']
  const { stdout, exitCode } = await measureCoverage(directory, args, { TMPDIR: temporary })
  expect(stdout).toContain('not measured: libbare.so has no counters. Build it with --coverage')
  expect(stdout).toContain("not measured: the compiler's notes in words.gcno are missing")
  expect(stdout.match(/not measured/g)).toHaveLength(2)
  expect(exitCode).toBe(0)
  expect(listGcovFiles(directory)).toEqual([])
  expect(readdirSync(temporary, { recursive: true }).filter((name) => name.includes('tally'))).toEqual([])
})
