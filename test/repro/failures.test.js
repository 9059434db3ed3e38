import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { check, getCurrentScope } from '../../src/entries/checks.ts'
import { getCurrentRecording, startRecording } from '../../src/entries/repro.ts'
import { createDirectory, openLibrary, runCompiler } from '../helpers/index.js'
import { buildProgram, createReproducer, runValgrind, runWithAsan } from './programs.js'

const SOURCE = `#include <cstdio>
#include <cstdlib>
#include <new>
static void tell(const char *name, void *block) { if (!block) std::fprintf(stderr, "failed: %s\\n", name); std::free(block); }
extern "C" void allocate(void) {
  tell("malloc", std::malloc(1));
  try { delete new int; } catch (std::bad_alloc &) { tell("new", nullptr); }
  tell("calloc", std::calloc(1, 1));
  if (int *numbers = new (std::nothrow) int[2]) delete[] numbers; else tell("nothrow", nullptr);
}
`

startRecording()

describe('an injected failure that the trace records', async () => {
  const directory = createDirectory({ 'all.cpp': SOURCE })
  const lib = await openLibrary({ code: 'void allocate(void);', sources: join(directory, 'all.cpp') })
  runCompiler(directory, ['-g', '-c', 'all.cpp'])
  const library = [join(directory, 'all.o'), '-lstdc++']

  function programAfter(tell) {
    let recording
    check(() => {
      lib.$.free(lib.$.malloc('int'))
      const [session] = getCurrentScope().participants
      tell(session.runningHost.trace)
      lib.allocate()
      recording = getCurrentRecording(session)
    })
    return createReproducer({ recording })
  }

  test.for([
    [{ ordinal: 2 }, ['calloc']],
    [{ ordinal: 1, among: ['calloc'] }, ['calloc']],
    [{ ordinal: 2, among: ['malloc', 'calloc', 'new'], persistent: true }, ['new', 'calloc', 'nothrow']],
  ])('%j fails %j', async ([failure, failed]) => {
    const { path } = await programAfter((trace) => trace.add({ kind: 'fail', ...failure }))
    const checked = await runValgrind(await buildProgram(path, library))
    expect(checked).toMatchObject({ errors: [], exitCode: 0 })
    for (const { stderr } of [checked, await runWithAsan(path, library)])
      expect(stderr.match(/(?<=failed: )\w+/g)).toEqual(failed)
  })

  test('is noted in the file if no program can reproduce it', async () => {
    const { text, notes } = await programAfter((trace) => {
      trace.add({ kind: 'fail', ordinal: 3, among: ['read'] })
      trace.markUnreplayable('The clock was stopped.')
    })
    expect(notes).toEqual(['Not replayed: Call 3 of read() was made to fail.', 'Not replayed: The clock was stopped.'])
    expect(text).toContain('/* Not replayed: The clock was stopped. */\n  allocate();')
  })
})
