import { join } from 'node:path'
import { assertSurvivesAllocationFailure, assertSurvivesIoFailure } from 'memvet/assert'
import { describe, expect, test } from 'vitest'
import { findOperatorNewUser } from '../../src/session/custom-allocators.ts'
import { captureError, createDirectory, listKinds, openLibrary, runCli, runCompiler } from '../helpers/index.js'

const SOURCE = `#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
static void *run_thread(void *unused) { return unused; }
int initialise_once(const char *path, int is_buggy) {
  pthread_t thread;
  if (pthread_create(&thread, NULL, run_thread, NULL) == 0) pthread_join(thread, NULL);
  if (mkdir(path, 0700) != 0) return 0;
  char *block = malloc(8);
  if (block || is_buggy) block[0] = 1;
  free(block);
  FILE *file = fopen("/dev/null", "r");
  return file || is_buggy ? fclose(file) : -1;
}
void churn(int count) { while (count--) free(malloc(1)); }`

describe.each([
  ['allocation', assertSurvivesAllocationFailure],
  ['I/O', assertSurvivesIoFailure],
])('an %s sweep', async (_, assertSurvives) => {
  const lib = await openLibrary({ code: SOURCE, checker: 'asan' })
  const createMarkerPath = () => join(createDirectory(), 'marker')

  test('tries the calls that are made only until a file exists', () => {
    const [buggyPath, fixedPath] = [createMarkerPath(), createMarkerPath()]
    expect(captureError(() => assertSurvives(() => lib.initialise_once(buggyPath, 1))).findings).not.toHaveLength(0)
    const { total, tried } = assertSurvives(() => lib.initialise_once(fixedPath, 0))
    expect(tried).toBe(total)
  })

  test('fails if later runs leave calls out, even where the library starts threads', () => {
    const path = createMarkerPath()
    let runCount = 0
    expect(captureError(() => assertSurvives(() => lib.initialise_once(runCount++ ? '/' : path, 1)))).toMatchObject({
      code: 'NOT_CHECKED',
      message: expect.stringMatching(/of \d+ could not be tried/),
    })
  })

  test('repeats a run that missed its call', () => {
    const path = createMarkerPath()
    let runCount = 0
    const { total, tried } = assertSurvives(() => lib.initialise_once(runCount++ % 3 ? '/' : path, 0))
    expect(tried).toBe(total)
  })
})

describe('hunt', () => {
  const directory = createDirectory({ 'once.c': SOURCE })
  async function hunt(script, ...flags) {
    const args = ['hunt', 'once.c', '-e', script, '--rounds', '4', '--no-persistent', '--checker', 'asan']
    const { exitCode, stdout } = await runCli(directory, [...args, '--format', 'json', ...flags])
    const { complete, unchecked } = JSON.parse(stdout)
    return [exitCode, complete, unchecked]
  }

  test.each([
    ['a run misses its call', ['churn(globalThis.count ??= 2); count = 1'], '1 allocation of 2 could not be tried'],
    ['--fail names a function that is not called', ['churn(1)', '--fail', 'calloc'], 'no call of calloc'],
    [
      '--fail names an I/O function that is not called',
      ['churn(1)', '--fail', 'malloc', '--fail', 'fopen'],
      'no call of fopen',
    ],
    ['--fail names an allocator that is not called', ['churn(1)', '--fail', 'run_thread'], 'never called'],
  ])('is incomplete if %s', async (_, args, reason) => {
    expect(await hunt(...args)).toEqual([2, false, [expect.stringContaining(reason)]])
  })

  test('is complete if the calls allocate nothing, and no function is named', async () => {
    expect(await hunt('churn(0)')).toEqual([0, true, undefined])
  })
})

describe('a prebuilt C++ library', () => {
  const directory = createDirectory({
    'pair.cc': `#include <stdlib.h>
      #include <unistd.h>
      extern "C" int get_pid(void) { return getpid(); }
      extern "C" int allocate_pair(int is_buggy) {
        void *block = malloc(9);
        if (!block) return -1;
        try { delete new int(1); } catch (...) { if (is_buggy) return -1; }
        free(block);
        return 0;
      }`,
  })
  function openWith(name, flags, checker) {
    runCompiler(directory, ['-g', '-shared', ...flags, 'pair.cc', '-o', name], 'g++')
    return openLibrary({ code: 'int allocate_pair(int), get_pid(void);', library: join(directory, name), checker })
  }

  test('with text relocations is incomplete', async () => {
    const lib = await openWith('libtext.so', ['-fno-pic', '-mcmodel=large', '-Wl,-z,notext'], 'asan')
    expect(() => assertSurvivesAllocationFailure(() => lib.allocate_pair(0))).toThrow(/libtext.so.*text relocations/)
  })

  test('with the runtime linked in has operator new failed', async () => {
    const lib = await openWith('libstatic.so', ['-fPIC', '-static-libstdc++'], 'memcheck')
    expect(listKinds(captureError(() => assertSurvivesAllocationFailure(() => lib.allocate_pair(1))).findings)).toEqual(
      ['leak'],
    )
    expect(assertSurvivesAllocationFailure(() => lib.allocate_pair(0)).tried).toBe(2)
    // On other architectures, this makes the sweep incomplete.
    expect(findOperatorNewUser(lib.get_pid())).toMatch(/libstatic.so$/)
  })
})
