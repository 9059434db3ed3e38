import { chmodSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { buildHelper } from '../../src/build/build-helper.ts'
import { createDirectory, readText, writeFiles } from '../helpers/index.js'

test("a helper is compiled with the selected Valgrind's headers, and with no other header of its prefix", async () => {
  const prefix = createDirectory({
    'bin/valgrind': '#!/bin/sh\n',
    'include/stdio.h': '#error This header shadows the one of libc.',
    'include/valgrind/memcheck.h': '#include "valgrind.h"',
    'include/valgrind/valgrind.h': '#define RELEASE "first release"',
  })
  chmodSync(join(prefix, 'bin/valgrind'), 0o755)
  vi.stubEnv('MEMVET_VALGRIND', join(prefix, 'bin/valgrind'))
  onTestFinished(() => vi.unstubAllEnvs())
  const text = '#include <stdio.h>\n#include <valgrind/memcheck.h>\nint main(void) { return puts(RELEASE); }'
  const recipe = { product: 'release', args: [], text }
  expect(readText(await buildHelper(recipe))).toContain('first release')

  writeFiles(prefix, { 'include/valgrind/valgrind.h': '#define RELEASE "upgraded release"' })
  expect(readText(await buildHelper(recipe))).toContain('upgraded release')
})
