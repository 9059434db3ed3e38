import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { MemvetError } from '../../errors.ts'
import { packageRoot } from '../../package.ts'
import { findProgram } from '../../system/find-program.ts'

/** The directory of the scripts that memvet passes to build tools. */
export const HELPERS_DIRECTORY: string = join(packageRoot, 'worker/project')
/** Resolved through the tools' PATH, since some tools cannot handle a path that contains a space. */
export const COMPILER_LAUNCHER = 'memvet-launch'

export function requireTool(name: string, debianPackage: string = name): string {
  const path = findProgram(name)
  if (path) return path
  throw new MemvetError(
    'BUILD_TOOL_NOT_FOUND',
    `Building this project needs ${name}, which was not found on PATH. Install it (Debian and Ubuntu: sudo apt-get install ${debianPackage}).`,
  )
}

export function getJobsFlag(): string {
  return `-j${availableParallelism()}`
}
