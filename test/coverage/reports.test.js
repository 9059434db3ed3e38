import { join } from 'node:path'
import { expect, test } from 'vitest'
import { formatPercentage, hashSourceFile } from '../../src/report/coverage.ts'
import { findUnreachedHeapCalls } from '../../src/report/heap-calls.ts'
import { createDirectory, readText, runCli, writeFiles } from '../helpers/index.js'
import { expectGenhtmlToAccept } from './shared.js'

function createReport(directory, changes) {
  const path = join(directory, 'a.c')
  const file = { path, digest: hashSourceFile(path), lines: { 1: 1 }, branches: {}, functions: [], ...changes }
  const coverage = changes && { root: directory, files: [file], unbuilt: [], gaps: [] }
  return JSON.stringify({ version: 1, checker: 'memcheck', complete: true, findings: [], coverage })
}

test('rounds to 100% only for full coverage, and to 0% only for none', () => {
  const shown = [0, 1, 5000, 9999, 10_000].map((reached) => formatPercentage({ covered: reached, total: 10_000 }))
  expect(shown).toEqual(['0%', '0.1%', '50.0%', '99.9%', '100%'])
})

test("a library's own wrappers are heap calls, and comments, predicates and definitions are not", () => {
  const source = `void list_free(list *l) {
  p = XML_Realloc(p, 1); hooks->deallocate(p); (*z->zfree)(p); q = g_strdup(s); r = new Node; delete[] r;
  is_free(p); freeze(p); puts("free(p)"); /* malloc(1) */ dup(1);
  free(p);`
  const calls = findUnreachedHeapCalls(source, { lines: { 1: 0, 2: 0, 3: 0, 4: 1 }, functions: [{ line: 1 }] })
  expect(calls.map(({ kind, name }) => `${kind} ${name}`)).toEqual([
    ...['allocation XML_Realloc', 'free deallocate', 'free zfree'],
    ...['allocation g_strdup', 'allocation new', 'free delete'],
  ])
})

test('a merge keeps incompatible counts separate, and reports it', async () => {
  const directory = createDirectory({ 'a.c': 'int a;\n' })
  writeFiles(directory, {
    '1.json': createReport(directory, {
      branches: { 1: [[1, 0]] },
      functions: [{ name: 'f\nSF:x', line: 1, count: 1 }],
    }),
    '2.json': createReport(directory, { branches: { 1: [[0, 0, 1]] } }),
    '3.json': createReport(directory, { digest: 'another text' }),
    '4.json': createReport(directory),
  })
  const { stdout } = await runCli(directory, ['report', '1.json', '2.json', '3.json', '4.json', '--lcov', 'c.info'])
  expect(stdout).toContain('not measured: a.c differs between the merged runs')
  expect(stdout).toContain('not measured: some of the merged reports were made without coverage')
  expect(readText(directory, 'c.info')).toMatch(/BRDA:1,0,0,1\n.*\nBRDA:1,1,0,0\n.*\nBRDA:1,1,2,1\n[\s\S]*\nDA:1,2\n/)
  expect(readText(directory, 'c.info').match(/^SF:/gm)).toHaveLength(1)
})

test('genhtml accepts a crash in a condition, and an uncalled function inside another', async () => {
  const directory = createDirectory({ 'a.c': 'line\n'.repeat(4) })
  const functions = [
    ['outer', 1, 1],
    ['inner', 2, 0],
    ['uncalled', 4, 0],
  ].map(([name, line, count]) => ({ name, line, count }))
  const branches = { 3: [[0, 0]], 4: [[0, 0]] }
  writeFiles(directory, {
    'a.json': createReport(directory, { lines: { 1: 1, 2: 0, 3: 1, 4: 0 }, branches, functions }),
  })
  await runCli(directory, ['report', 'a.json', '--lcov', 'c.info'])
  expect(readText(directory, 'c.info').match(/^(FN|BRDA):.*/gm)).toEqual([
    'FN:1,outer',
    'FN:4,uncalled',
    'BRDA:4,0,0,-',
    'BRDA:4,0,1,-',
  ])
  expectGenhtmlToAccept(directory, 'c.info')
})

test('the page shows no source that has changed since', async () => {
  const directory = createDirectory({ 'a.c': 'int before;\n' })
  writeFiles(directory, { 'a.json': createReport(directory, {}), 'a.c': 'int after;\n' })
  const { stdout } = await runCli(directory, ['report', 'a.json', '-f', 'html'])
  expect(stdout).toContain('a.c is not on this machine as it was when it was measured')
  expect(stdout).not.toContain('int after')
})

test.each([
  [undefined, 'These files hold no coverage'],
  [{ lines: { 1: '<b>' } }, 'its "coverage" is damaged'],
])('rejects a report with no well-formed coverage', async (changes, message) => {
  const directory = createDirectory({ 'a.c': '' })
  writeFiles(directory, { 'a.json': createReport(directory, changes) })
  const { stderr, exitCode } = await runCli(directory, ['report', 'a.json', '--lcov', 'c.info'])
  expect([exitCode, stderr]).toEqual([2, expect.stringContaining(message)])
})
