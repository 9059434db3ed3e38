import { cpSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { runNode, scratch, writeFiles } from '../../helpers/index.js'
import { BOX } from '../../helpers/project.js'

const TESTS = `import assert from 'node:assert/strict'
import { after, test } from 'node:test'
import { load } from 'memvet'
import * as memory from 'memvet/assert'
const lib = await load({ header: 'box.h', sources: 'box.c' })
after(() => lib.$.close())
const tidy = () => lib.box_free(lib.box_new(1))
const leaky = () => lib.box_new(1)

test('vitest is not there', () => assert.rejects(import('vitest')))
test('each passes', () => {
  assert.equal(memory.assertMemoryClean(tidy), undefined)
  assert.equal(memory.assertMemoryError(lib.overrun, 'invalid-write')[0].stack[0].line, 18)
  memory.assertLeaks(leaky, { bytes: 4 })
  memory.assertAllocatesAtMost(tidy, { blocks: 1 })
  memory.assertSteadyHeap(tidy)
  memory.assertSurvivesAllocationFailure(tidy)
})
test('each fails', async () => {
  const failure = { name: 'AssertionError' }
  assert.throws(() => memory.assertMemoryClean(leaky), /box\\.c:8/)
  assert.throws(() => memory.assertMemoryError(tidy), failure)
  assert.throws(() => memory.assertLeaks(leaky, { blocks: 2 }), failure)
  assert.throws(() => memory.assertAllocatesAtMost(tidy, { bytes: 3 }), failure)
  assert.throws(() => memory.assertSteadyHeap(leaky), failure)
  assert.throws(() => memory.assertSurvivesAllocationFailure(() => { const b = leaky(); lib.box_get(b); lib.box_free(b) }), failure)
  assert.throws(() => memory.assertMemoryClean(() => {}), { code: 'NOT_CHECKED' })
  await assert.rejects(memory.assertMemoryClean(async () => { await 0; leaky() }), failure)
})
`

test('the assertions work under node:test, with no vitest installed', async () => {
  const directory = await mkdtemp(join(tmpdir(), 'mv-plain-'))
  onTestFinished(() => rm(directory, { recursive: true }))
  mkdirSync(join(directory, 'node_modules'))
  for (const name of readdirSync(join(scratch, 'node_modules')).filter((entry) => entry !== 'vitest')) {
    const [from, to] = [scratch, directory].map((parent) => join(parent, 'node_modules', name))
    if (name === 'memvet') cpSync(from, to, { recursive: true })
    else symlinkSync(from, to)
  }
  writeFiles(directory, { ...BOX, 'box.test.mjs': TESTS })
  const { exitCode, all } = await runNode(directory, ['--test', '--test-reporter=tap', 'box.test.mjs'])
  expect([exitCode, all], all).toEqual([0, expect.stringContaining('# pass 3')])
})
