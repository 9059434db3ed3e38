import { expect, test } from 'vitest'
import { createDirectory, runCli, runCompiler, writeFiles } from '../helpers/index.js'
import { runMemvetTest } from './suite-reports.js'

const program = (name, index) => `#include <stdlib.h>
void ${name}(void) { char *volatile block = malloc(1); block[${index}] = 0; free(block); }
int main(void) { ${name}(); return 0; }`

const directory = createDirectory({ 'clean.c': program('test_parse', 0), 'overrun.c': program('test_parse', 1) })
writeFiles(directory, { 'other.c': program('test_print', 1) })
for (const name of ['clean', 'overrun', 'other']) runCompiler(directory, ['-g', `${name}.c`, '-o', name])
runCompiler(directory, ['-g', '-static', 'overrun.c', '-o', 'static'])
runCompiler(directory, ['-s', 'overrun.c', '-o', 'stripped'])
const CASES = ['--cases', 'test_*']

test.each([
  ['static', 2],
  ['stripped', 1],
  ['other', 0],
])('a case filter beside the program %s gives status %i', async (name, expected) => {
  const { exitCode, stderr } = await runMemvetTest(directory, [
    './clean',
    `./${name}`,
    ...CASES,
    '--filter',
    'test_parse',
  ])
  expect(exitCode, stderr).toBe(expected)
})

test('a pattern for a test does not drop a pattern for a case', async () => {
  const filters = ['--filter', 'clean', '--filter', 'test_print']
  const { exitCode, report } = await runMemvetTest(directory, ['./clean', './overrun', './other', ...CASES, ...filters])
  expect([exitCode, report.tests.map(({ name, state }) => `${name} ${state}`)]).toEqual([
    1,
    ['test_parse passed', 'test_print failed'],
  ])
})

test('one unmatched pattern among several makes the run incomplete', async () => {
  const { exitCode, report } = await runMemvetTest(directory, ['./clean', '--filter', 'clean', '--filter', 'misspelt'])
  expect([exitCode, report.unchecked]).toEqual([2, ['No test or case matches --filter misspelt.']])
})

async function mergeShards(...argsOfShards) {
  const outputDirectory = createDirectory()
  const paths = argsOfShards.map((_, index) => `${outputDirectory}/${index}.json`)
  for (const [index, args] of argsOfShards.entries())
    await runCli(directory, ['test', ...args, '--shard', `${index + 1}/${paths.length}`, '-o', paths[index]])
  const { exitCode, stdout } = await runCli(directory, ['report', ...paths, '--format', 'json'])
  return [exitCode, JSON.parse(stdout).unchecked]
}

test('a merge fails if no shard matched a pattern, and passes if one did', async () => {
  const withFilter = (pattern) => ['./clean', './other', ...CASES, '--filter', pattern]
  expect(await mergeShards(withFilter('test_parse'), withFilter('test_parse'))).toEqual([0, undefined])
  expect(await mergeShards(withFilter('misspelt'), withFilter('misspelt'))).toEqual([
    2,
    ['No test or case matches --filter misspelt.'],
  ])
  expect(await mergeShards(withFilter('test_parse'), withFilter('misspelt'))).toEqual([
    2,
    [expect.stringContaining('a shard is missing')],
  ])
})

test('a merge fails if no shard ran a program of the project', async () => {
  const build = createDirectory({ 'CTestTestfile.cmake': 'add_test(first /bin/true)\nadd_test(second /bin/true)\n' })
  expect(await mergeShards([build], [build])).toEqual([2, [expect.stringContaining('No test ran a program')]])
})
