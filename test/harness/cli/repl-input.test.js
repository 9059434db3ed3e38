import { expect, test } from 'vitest'
import { createDirectory, runCli } from '../../helpers/index.js'

const SOURCE = `#include <stdlib.h>
void write_cell(int index) { char *volatile cells = malloc(4); cells[index] = 1; free(cells); }`

test.each([
  '.repro first.c',
  '.reload',
  'await new Promise((resolve) => setTimeout(resolve, 50))',
  'function twice(value) {\n  return 2 * value\n}',
  'throw new Error("expected")',
  '.clear',
  '.unknown',
  '',
])('the REPL runs the piped line that follows %j', async (line) => {
  const directory = createDirectory({ 'cell.c': SOURCE })
  const { exitCode, all } = await runCli(directory, ['repl', 'cell.c'], {
    input: `write_cell(0)\n${line}\nwrite_cell(4)`,
  })
  expect([exitCode, all]).toEqual([1, expect.stringContaining('invalid write')])
})

test('the REPL runs no line after .exit', async () => {
  const input = 'write_cell(0)\n.exit\nwrite_cell(4)\n'
  expect((await runCli(createDirectory({ 'cell.c': SOURCE }), ['repl', 'cell.c'], { input })).exitCode).toBe(0)
})
