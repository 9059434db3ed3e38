import { mkdtempSync, realpathSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { getErrorMessage, MemvetError } from '../errors.ts'

export function createRunDirectory(): string {
  try {
    return mkdtempSync(join(realpathSync(tmpdir()), 'memvet-'))
  } catch (error) {
    throw new MemvetError(
      'CHECKER_FAILED',
      `Cannot make a temporary directory: ${getErrorMessage(error)}. Set TMPDIR to a directory that you can write to.`,
    )
  }
}
