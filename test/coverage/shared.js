import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { execaSync } from 'execa'
import { expect } from 'vitest'
import { createDirectory, fixtures, readText, runCompiler } from '../helpers/index.js'
import { runGcov } from './gcov.js'

export function readFixtures(...names) {
  return Object.fromEntries(names.map((name) => [name, readText(fixtures, 'coverage', name)]))
}

export const WORDS = readFixtures('words.h', 'words.c')

export function findLineNumber(text, part) {
  return text.split('\n').findIndex((line) => line.includes(part)) + 1
}

export function listGcovFiles(directory) {
  return readdirSync(directory, { recursive: true }).filter((name) => /\.gc(da|no|ov)$/.test(name))
}

/** Returns gcov's counts for words.c after a C `main` with `body` has run. */
export function computeExpectedCoverage(compiler, body, flags = []) {
  const directory = createDirectory({ ...WORDS, 'main.c': `#include "words.h"\nint main(void) {\n${body}\n}\n` })
  const all = ['--coverage', '-fprofile-update=atomic', '-pthread', ...flags]
  runCompiler(directory, [...all, '-c', 'words.c', 'main.c'], compiler)
  runCompiler(directory, [...all, 'words.o', 'main.o', '-o', 'main'], compiler)
  execaSync(join(directory, 'main'))
  return runGcov(compiler, ['words.gcno', 'main.gcno'], directory)
}

/** For any file in the older format, lcov 2 warns that it has to derive function end lines. */
export function expectGenhtmlToAccept(cwd, file) {
  const { stderr } = execaSync('genhtml', ['--branch-coverage', '-o', 'genhtml', file], { cwd })
  expect(stderr.replace(/^.*unsupported.*$/gm, '').trim()).toBe('')
}
