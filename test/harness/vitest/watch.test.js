import { expect, test } from 'vitest'
import { readText, runNode, writeFiles } from '../../helpers/index.js'
import { createProject, runVitest, vitestPath } from '../../helpers/project.js'
import { startWatchMode } from '../../helpers/watch.js'

const createSource = (value) =>
  `#include "value.h"\n#include "private.h"\nint value(void) { return ${value} + EXTRA; }\n`
const FILES = {
  'value.h': '#include "more.h"\nint value(void);\n',
  'more.h': '',
  'private.h': '#define EXTRA 0\n',
  'value.c': createSource(1),
  'imports.test.js':
    "import { test } from 'vitest'\nimport { value } from './value.h'\ntest('a', () => console.log('imported', value()))",
  'loads.test.js':
    "import { test } from 'vitest'\nimport { load } from 'memvet'\ntest('b', async () => console.log('loaded', (await load({ header: 'value.h', sources: 'value.c' })).value()))",
  'other.test.js': "import { test } from 'vitest'\ntest('c', () => console.log('unrelated'))",
}

const parseResults = (text) => text.match(/^(imported \d+|loaded \d+|unrelated)$/gm)?.sort()

test('saving a source or a header rebuilds and re-runs its tests, and a compile error is recovered from', async () => {
  const directory = createProject(FILES)
  const afterSaving = startWatchMode(directory)
  expect(parseResults(await afterSaving({}))).toEqual(['imported 1', 'loaded 1', 'unrelated'])
  expect(parseResults(await afterSaving({ 'value.c': createSource(2) }))).toEqual(['imported 2', 'loaded 2'])
  expect(parseResults(await afterSaving({ 'private.h': '#define EXTRA 10\n' }))).toEqual(['imported 12', 'loaded 12'])
  expect(await afterSaving({ 'private.h': '#define EXTRA )\n' })).toMatch(/value\.c does not compile[\s\S]*error/)
  expect(parseResults(await afterSaving({ 'private.h': '#define EXTRA 20\n' }))).toEqual(['imported 22', 'loaded 22'])
  await afterSaving({ 'more.h': 'int added(void);\n' })
  expect(readText(directory, 'value.d.h.ts')).toContain('function added()')
})

test('a header that newly shadows another, and a response file, re-run their tests', async () => {
  const { 'private.h': _, ...rest } = FILES
  const files = { ...rest, 'old/private.h': '#define EXTRA MORE\n', flags: '-DMORE=0' }
  const afterSaving = startWatchMode(createProject(files, "cflags: '@flags -Inew -Iold'"))
  expect(parseResults(await afterSaving({}))).toEqual(['imported 1', 'loaded 1', 'unrelated'])
  expect(parseResults(await afterSaving({ flags: '-DMORE=10' }))).toEqual(['imported 11', 'loaded 11'])
  expect(parseResults(await afterSaving({ 'new/private.h': '#define EXTRA 20\n' }))).toEqual([
    'imported 21',
    'loaded 21',
  ])
})

test('no cache serves stale code between runs, and `vitest related` follows C files', async () => {
  const directory = createProject(FILES, '', 'fsModuleCache: true, experimental: { fsModuleCache: true }')
  expect((await runVitest(directory)).output).toContain('imported 1')
  writeFiles(directory, { 'value.c': createSource(2), 'more.h': 'int added(void);\n' })
  expect([(await runVitest(directory)).output, readText(directory, 'value.d.h.ts')]).toEqual([
    expect.stringContaining('imported 2'),
    expect.stringContaining('added'),
  ])
  const { all } = await runNode(directory, [vitestPath, 'related', '--run', '--reporter=default', 'private.h'])
  expect([all.includes('imported 2'), all.includes('unrelated')], all).toEqual([true, false])
})
