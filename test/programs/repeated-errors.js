// Valgrind describes an error once. Each case that repeats it must fail, from a log that grows linearly.
import { execa } from 'execa'
import { expect, test } from 'vitest'
import { cliPath, nodePath, writeFiles } from '../helpers/index.js'
import { buildProgram, formatNamedCases, NAMED_CASES } from './program-builder.js'

const CASE_COUNT = 400
const MAX_FILE_BYTES = 12 * 1024 * 1024

/** Valgrind compares four frames, so `overrun` is a new error in each case, and `read_deep` is always the same one. */
const GLOBALS = `
void overrun(int count) { char *block = malloc(1); for (int i = 1; i <= count; i++) block[i] = 0; free(block); }
void read_deep(int depth, int size) {
  if (depth > 0) return read_deep(depth - 1, size);
  char *block = malloc(8);
  for (int i = 0; i < 2; i++) size == 1 ? *(volatile char *)(block + 8) : *(volatile int *)(block + 8);
  free(block);
}`

async function runCases(getBody, suppressions = '') {
  const bodies = Object.fromEntries(Array.from({ length: CASE_COUNT }, (_, index) => [index, getBody(index)]))
  const directory = buildProgram(formatNamedCases(bodies, { globals: GLOBALS }))
  writeFiles(directory, { 'main.supp': suppressions })
  const command = [nodePath, cliPath, 'test', './main', ...NAMED_CASES, '--suppressions=main.supp', '--format=json']
  const options = { cwd: directory, env: { BUG: '1' }, reject: false }
  const report = JSON.parse((await execa('prlimit', [`--fsize=${MAX_FILE_BYTES}`, ...command], options)).stdout)
  const byCase = Map.groupBy(report.findings, (finding) => finding.test.name)
  return { report, kinds: report.tests.map(({ name }) => (byCase.get(name) ?? []).map(({ kind }) => kind).join()) }
}

export function defineRepeatedErrorTests() {
  test.each([
    ['one bug once', () => 'overrun(1);', () => 'invalid-write'],
    ['one leak', () => 'lose(8);', () => 'leak'],
    [
      'its own error in a loop, and every third an earlier one too',
      (index) => `${index % 3 ? '' : 'read_deep(5, 1);'} ${index % 7 ? 'overrun(4);' : ''}`,
      (index) => [index % 7 && 'invalid-write', index % 3 === 0 && 'invalid-read'].filter(Boolean).sort().join(),
    ],
  ])('each of many cases meets %s', async (_, getBody, getExpected) => {
    const { report, kinds } = await runCases(getBody)
    expect(report.unchecked).toBeUndefined()
    expect(kinds.map((list) => list.split(',').sort().join())).toEqual(
      Array.from({ length: CASE_COUNT }, (_, index) => getExpected(index)),
    )
  })

  test('a case does not pass if it may have repeated an error that is not suppressed', async () => {
    const isMixed = (index) => index >= CASE_COUNT - 3
    const { report } = await runCases(
      (index) => (isMixed(index) ? 'read_deep(5, 4); read_deep(5, 1);' : 'overrun(2);'),
      '{\nbyte\nMemcheck:Addr1\n...\nfun:read_deep\n}\n',
    )
    expect(report.tests.slice(-3).map(({ state }) => state)).toEqual(['failed', 'unchecked', 'unchecked'])
    expect(report.complete).toBe(false)
  })
}
