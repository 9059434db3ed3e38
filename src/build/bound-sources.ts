import { realpathSync } from 'node:fs'
import { resolve } from 'node:path'
import { requireLazily } from '../package.ts'
import type { BuildInputs } from './inputs.ts'

/**
 * A bound source is a C file given as a header. It is compiled into the shim, which makes its static functions
 * callable. That must be its only copy, or its functions would not all share the same static variables.
 */

export function hasBoundSource({ headers }: BuildInputs): boolean {
  return headers.some(isCFile)
}

function isCFile(path: string): boolean {
  return path.endsWith('.c')
}

/** Whether `file` matches one of the paths or globs of a `sources` option. */
export function matchesSourcePatterns(file: string, patterns: string[]): boolean {
  const { isMatch } = requireLazily('picomatch') as typeof import('picomatch')
  return patterns.some((pattern) => resolve(pattern) === file || isMatch(file, resolve(pattern), { dot: true }))
}

/** Whether `source` has the same real path as one of the C files in `files`. */
export function isSourceInList(source: string, files: string[]): boolean {
  return files.filter(isCFile).some((file) => realpathSync(file) === realpathSync(source))
}
