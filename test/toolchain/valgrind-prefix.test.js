// conda-forge's gcc does not search the prefix in which its Valgrind has its headers.
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { findProgram } from '../../src/system/find-program.ts'
import { createDirectory, listKinds, runCli, runCompiler } from '../helpers/index.js'

const prefix = dirname(dirname(findProgram('valgrind')))
const env = { CPATH: undefined, C_INCLUDE_PATH: undefined }

test('doctor uses the headers in the prefix of a Valgrind outside /usr', async () => {
  expect(prefix).not.toBe('/usr')
  const { exitCode, all } = await runCli(createDirectory(), ['doctor'], { env })
  expect([exitCode, all]).toEqual([0, expect.stringContaining(join(prefix, 'include/valgrind'))])
})

test('the helpers for whole programs compile with those headers', async () => {
  const directory = createDirectory({
    'main.c': '#include <stdlib.h>\nint main(int argc, char **argv) { char *p = malloc(2); p[argc] = 0; free(p); }',
  })
  runCompiler(directory, ['-g', 'main.c', '-o', 'main'])
  const getKinds = async (...args) => {
    const { stdout } = await runCli(directory, ['test', '--format', 'json', './main', '--', ...args], { env })
    const { findings, complete } = JSON.parse(stdout)
    return [listKinds(findings), complete]
  }
  expect(await getKinds('bug')).toEqual([['invalid-write'], true])
  expect(await getKinds()).toEqual([[], true])
})
