import { join } from 'node:path'
import { execaSync } from 'execa'
import { expect, vi } from 'vitest'
import { captureError, createDirectory, openLibrary } from './index.js'

function getMajorVersion(compiler) {
  const { failed, stdout } = execaSync(compiler, ['-dumpversion'], { reject: false })
  return failed ? undefined : Number.parseInt(stdout, 10)
}

/** gcc, and the newest clang that is installed, with their major versions. */
export const COMPILERS = [['gcc'], ['clang-19', 'clang']].flatMap((names) => {
  const name = names.find(getMajorVersion)
  return name ? [{ name, isClang: name !== 'gcc', version: getMajorVersion(name) }] : []
})

/** Loads `header` as x.h, with `source` after an include of it. */
export function openWithCompiler(compiler, { header, source = '', ...options }) {
  const directory = createDirectory({ 'x.h': header, 'x.c': `#include "x.h"\n${source}` })
  vi.stubEnv('CC', compiler)
  return openLibrary({ header: join(directory, 'x.h'), sources: join(directory, 'x.c'), ...options }).finally(
    vi.unstubAllEnvs,
  )
}

export function expectRejection(action, message, code = 'UNSUPPORTED') {
  const error = captureError(action)
  expect(error.message).toMatch(message)
  expect(error.code).toBe(code)
}
