import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { createDirectory, root, runNode } from '../helpers/index.js'
import { runVitest } from '../helpers/project.js'

function copyExample(example) {
  const directory = createDirectory({ 'package.json': '{ "type": "module" }' })
  cpSync(join(root, 'examples', example), directory, { recursive: true })
  return directory
}

test.each(['property', 'classes', 'arrays', 'mock', 'token', 'io', 'cmake'])('examples/%s passes', async (example) => {
  const { exitCode, output } = await runVitest(copyExample(example))
  expect([exitCode, output], output).toEqual([0, expect.stringMatching(/\d+ calls checked by memcheck, no findings/)])
})

test('the demo passes its tests, and catches its leak and its overrun', async () => {
  const { exitCode, all } = await runNode(root, ['ci/demo.js'])
  expect([exitCode, all], all).toEqual([0, expect.stringMatching(/2 passed[\s\S]*settings\.c:36[\s\S]*settings\.c:67/)])
})
