import { join } from 'node:path'
import { assertSurvivesAllocationFailure } from 'memvet/assert'
import { expect, test } from 'vitest'
import { buildOverlayServer } from '../../src/overlay/builds.ts'
import { createDirectory, fixtures, openLibrary, readText } from '../helpers/index.js'

test("the overlay's server compiles without a warning", () => {
  expect(buildOverlayServer(['-Werror'])).toMatch(/memvet-overlay$/)
})

// From 3.23, Valgrind reports the use of a descriptor that it did not see being opened.
test('Memcheck reports no error for descriptors that an overlay has replaced', async () => {
  const cwd = createDirectory({ data: 'user data', other: 'other text', 'directory/inner': 'inner text' })
  const code = 'const char *run_scenario(const char *); void open_held_files(void), close_held_files(void);'
  const lib = await openLibrary({ code, sources: join(fixtures, 'sweeps/files.c'), cwd })
  lib.open_held_files()
  const transcripts = []
  assertSurvivesAllocationFailure(() => transcripts.push(lib.run_scenario('held')), { functions: ['calloc'] })
  expect(readText(cwd, 'data')).toBe('user data')
  const expected = lib.run_scenario('held')
  expect(transcripts).toEqual([expected, expected])
  lib.close_held_files()
})
