// Checks which chunks each front end loads at start-up.
import { basename, dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { readText, scratch } from '../helpers/index.js'

/** Returns the names of the chunks that importing the bundle file `entry` loads. */
function listChunks(entry) {
  const files = new Set([join(scratch, 'node_modules/memvet/dist', entry)])
  for (const file of files)
    for (const [, path] of readText(file).matchAll(/^(?:im|ex)port .*"(\.[^"]+)";$/gm))
      files.add(join(dirname(file), path))
  return [...files]
    .slice(1)
    .map((file) => basename(file, '.js'))
    .sort()
}

test.each([
  ['the plugin', 'harness/vitest/index.js', ['basics', 'start']],
  ['a test file', 'harness/vitest/worker.js', ['basics', 'core', 'findings', 'start', 'worker']],
  ['memvet test', 'chunks/test.js', ['basics', 'commands', 'findings', 'programs', 'reports']],
])('%s loads only what it needs', (_, entry, chunks) => {
  expect(listChunks(entry)).toEqual(chunks)
})
