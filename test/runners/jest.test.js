import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { createDirectory, root, runNode } from '../helpers/index.js'

const jestPath = join(root, 'node_modules/jest/bin/jest.js')

const LIBRARY = {
  'package.json': '{ "private": true }',
  'lose.h': 'int lose(void);\nvoid *make(void);\nvoid drop(void *block);\nvoid fill(int *to, int (*from)(void));\n',
  'lose.c': `#include <stdlib.h>
int lose(void) {
  char *volatile p = malloc(9);
  p = 0;
  return 0;
}
void *make(void) { return malloc(5); }
void drop(void *block) { free(block); }
void fill(int *to, int (*from)(void)) { *to = from(); }
`,
}
const OPTIONS = "const options = { header: 'lose.h', sources: 'lose.c' }"
const BODIES = {
  checks: `test.each(['memcheck', 'asan'])('sees the leak under %s', async (checker) => {
  const lib = await load({ ...options, checker })
  expect(check(() => lib.lose())).toHaveLength(1)
  assertMemoryClean(() => lib.drop(lib.make()))
  const numbers = new Int32Array(1)
  lib.fill(numbers, () => 7)
  expect(numbers[0]).toBe(7)
  lib.$.mock('malloc', (size) => lib.malloc(size))
  expect(assertSurvivesAllocationFailure(() => lib.drop(lib.make()))).toEqual({ total: 1, tried: 1 })
  lib.$.close()
})
test('throws its own errors', async () => {
  await expect(load({ header: 'absent.h' })).rejects.toBeInstanceOf(MemvetError)
  await expect(load({ ...options, suppressions: 'absent.supp' })).rejects.toBeInstanceOf(MemvetError)
})`,
  leaks: "test('leaks', async () => void (await load(options)).lose())",
  tidy: `let lib, block
beforeAll(async () => { lib = await load(options) })
afterAll(() => lib.drop(block))
test('frees in a hook', () => { block = lib.make() })`,
}
const KINDS = {
  mjs: "import { check, load, MemvetError } from 'memvet'\nimport { assertMemoryClean, assertSurvivesAllocationFailure } from 'memvet/assert'",
  cjs: "const { check, load, MemvetError } = require('memvet')\nconst { assertMemoryClean, assertSurvivesAllocationFailure } = require('memvet/assert')",
}

describe('under Jest', () => {
  test.each([
    ['mjs', '--runInBand'],
    ['cjs', '--maxWorkers=2'],
  ])('%s tests run (%s), and a library that is left open fails its file if it leaks', async (kind, mode) => {
    const files = Object.entries(BODIES).map(([name, body]) => [
      `${name}.test.${kind}`,
      [KINDS[kind], OPTIONS, body].join('\n'),
    ])
    const config = JSON.stringify({ testMatch: [`**/*.test.${kind}`], testTimeout: 120_000, transform: {} })
    const flags = kind === 'mjs' ? ['--experimental-vm-modules'] : []
    const directory = createDirectory({ ...LIBRARY, ...Object.fromEntries(files) })
    const { all, exitCode } = await runNode(directory, [...flags, jestPath, '--config', config, '--no-cache', mode])
    const verdicts = [...all.matchAll(/^(PASS|FAIL) \W*(\w+)\.test/gm)].map(([, verdict, name]) => `${name} ${verdict}`)
    expect([exitCode, ...verdicts.sort()], all).toEqual([1, 'checks PASS', 'leaks FAIL', 'tidy PASS'])
    expect(all).toMatch(/leaked 9 bytes[\s\S]*lose\.c:3/)
  })

  test('a first import inside a test fails its file if it leaks', async () => {
    const body = "test('leaks', async () => void (await require('memvet').load(options)).lose(), 120000)"
    const directory = createDirectory({ ...LIBRARY, 'late.test.js': `${OPTIONS}\n${body}` })
    const { all, exitCode } = await runNode(directory, [jestPath, '--config', '{ "transform": {} }'])
    expect(all).toMatch(/FAIL \W*late\.test[\s\S]*leaked 9 bytes/)
    expect(exitCode).toBe(1)
  })
})
