import { existsSync, readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { buildErrorFiles, MemvetError } from '../errors.ts'

const MAX_EXCERPT_LINE_COUNT = 60

export function truncateOutput(output: string): string {
  const lines = output.trimEnd().split('\n')
  const omittedCount = lines.length - MAX_EXCERPT_LINE_COUNT
  return [
    ...lines.slice(0, MAX_EXCERPT_LINE_COUNT),
    ...(omittedCount > 0 ? [`… and ${omittedCount} more lines`] : []),
  ].join('\n')
}

/** Compilers read only ASCII supersets. Some skip a UTF-16 file's NULs and then misread it. */
export function rejectWideEncoding(path: string): void {
  if (!existsSync(path) || !readFileSync(path).subarray(0, 64).includes(0)) return
  throw new MemvetError(
    'COMPILE_FAILED',
    `${path} is saved as UTF-16 or UTF-32, or is not text, and C compilers cannot read that. Save it as UTF-8, for example with: iconv -f UTF-16 -t UTF-8`,
  )
}

export function createCompileError(subject: string, stderr: string, base: string): MemvetError {
  const error = classifyCompileError(subject, stderr, base)
  const locations = [...stderr.matchAll(/^(?:In file included from |\s+from )?(\S.*?):\d+[:,]/gm)]
  buildErrorFiles.set(
    error,
    locations.map(([, file]) => file as string),
  )
  return error
}

function classifyCompileError(subject: string, stderr: string, base: string): MemvetError {
  for (const [, file] of stderr.matchAll(/^(.+?):\d+:\d+: (?:fatal )?error/gm))
    rejectWideEncoding(resolve(base, file as string))
  const [, deniedToClang, deniedToGcc] =
    /fatal error: (?:cannot open file '(.+)'|(.+)): Permission denied/.exec(stderr) ?? []
  const denied = deniedToGcc ?? deniedToClang
  if (denied) {
    return new MemvetError(
      'HEADER_NOT_FOUND',
      `${denied} cannot be read: permission is denied. Give this user read access to it, and search access to each parent directory.\n${truncateOutput(stderr)}`,
    )
  }
  const [, gccName, clangName] =
    /fatal error: (?:(.+): No such file or directory|'(.+)' file not found)/.exec(stderr) ?? []
  const missing = gccName ?? clangName
  if (missing) {
    return new MemvetError(
      'HEADER_NOT_FOUND',
      `The header ${missing} was not found. Add its directory to "includeDirs", name its package in "pkgConfig", or install its development package.\n${truncateOutput(stderr)}`,
    )
  }
  return new MemvetError(
    'COMPILE_FAILED',
    `${subject} does not compile. Fix the error, or pass the "defines", "includeDirs" or "cflags" that it needs.\n${truncateOutput(stderr)}`,
  )
}
