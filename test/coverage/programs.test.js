import { join } from 'node:path'
import { execaSync } from 'execa'
import { expect, test } from 'vitest'
import { COMPILERS } from '../helpers/compilers.js'
import { createDirectory, runCli, runCompiler } from '../helpers/index.js'
import { createConfigFile, runVitest } from '../helpers/project.js'
import { readLcov, runGcov } from './gcov.js'
import { findLineNumber, listGcovFiles, WORDS } from './shared.js'

const MAIN = `#include <stdlib.h>
#include "words.h"
int main(int argc, char **argv) {
  words *w = argc > 1 ? NULL : words_split(argv[0] ? "a b c" : "");
  words_score(w, 0);
  words_free(w);
  return words_in_child(0) != 1;
}
`

test.each(COMPILERS)("memvet run matches gcov's counts for a program that $name built", async ({ name }) => {
  const directory = createDirectory({ ...WORDS, 'main.c': MAIN })
  runCompiler(directory, ['-gdwarf-4', '--coverage', '-fno-pie', '-c', 'words.c', 'main.c'], name)
  runCompiler(directory, ['--coverage', '-no-pie', '-pthread', 'words.o', 'main.o', '-o', 'main'], name)
  // A program that only a script invokes is handled by its own coverage runtime.
  const commands = { 'direct.info': ['./main'], 'script.info': ['sh', '-c', 'exec ./main'] }
  for (const [file, command] of Object.entries(commands)) {
    const { stderr, exitCode } = await runCli(directory, ['run', '--lcov', file, '--', ...command], {
      env: { TMPDIR: join(createDirectory({ 'a b/keep': '' }), 'a b') },
    })
    expect(stderr).toMatch(/no findings\n coverage: [\d.]+% of lines/)
    expect(exitCode).toBe(0)
  }
  expect(listGcovFiles(directory).sort()).toEqual(['main.gcno', 'words.gcno'])
  execaSync('./main', { cwd: directory })
  for (const file of Object.keys(commands))
    expect(readLcov(join(directory, file))).toEqual(runGcov(name, ['words.gcno', 'main.gcno'], directory))
})

test('memvet test and cTests count a test that crashes, and their shards add up', async () => {
  const directory = createDirectory({
    ...WORDS,
    ...createConfigFile("cTests: 'build', report: { lcov: 'vitest.info' }"),
    'package.json': '{ "type": "module" }',
    'main.c': MAIN,
    'CMakeLists.txt': `cmake_minimum_required(VERSION 3.16)
project(w C)
enable_testing()
add_library(w SHARED words.c)
add_executable(main main.c)
target_link_libraries(main w)
add_test(NAME passes COMMAND main)
add_test(NAME crashes COMMAND main null)`,
  })
  execaSync('cmake', ['-B', 'build', '-DCMAKE_C_COMPILER=gcc', '-DCMAKE_C_FLAGS=-g --coverage'], { cwd: directory })
  execaSync('cmake', ['--build', 'build'], { cwd: directory })
  for (const shard of [1, 2])
    await runCli(directory, ['test', '--shard', `${shard}/2`, '--lcov', 'part.info', '-o', `${shard}.json`])
  const merged = await runCli(directory, ['report', '1.json', '2.json', '--lcov', 'merged.info'])
  await runVitest(directory)
  const files = readLcov(join(directory, 'merged.info'))
  expect(merged.exitCode).toBe(1)
  expect(files['words.c'].functions).toMatchObject({ begin: 2, words_split: 1, words_score: 2, work_in_child: 1 })
  expect(files['words.c'].lines[findLineNumber(WORDS['words.c'], 'return w->count;')]).toBe(2)
  expect(files['main.c'].lines).toMatchObject({ 5: 2, 6: 1 })
  expect(readLcov(join(directory, 'vitest.info'))).toEqual(files)
  expect(listGcovFiles(directory).filter((name) => name.endsWith('.gcda'))).toEqual([])
})
