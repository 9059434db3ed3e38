import { symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { findProgram } from '../system/find-program.ts'
import { getFileStamp, tryRealPath, tryStat } from './file-stamps.ts'

/** The client request headers of the selected Valgrind, which the compiler may not search, or may shadow with others. */

/** Absent if there is no Valgrind, or if its prefix has no headers. The compiler's own search path then applies. */
export function findValgrindHeaders(): string | undefined {
  // MEMVET_VALGRIND may be a wrapper script, which most likely runs the one on PATH.
  for (const name of [process.env.MEMVET_VALGRIND, 'valgrind']) {
    const program = name && findProgram(name)
    if (!program) continue
    const directories = [tryRealPath(program) ?? program, program].map((path) =>
      join(dirname(path), '../include/valgrind'),
    )
    const directory = directories.find((path) => tryStat(join(path, 'memcheck.h')))
    if (directory) return directory
  }
  return undefined
}

/** A cache key that changes when another Valgrind is selected, or the selected one is upgraded. */
export function getValgrindHeadersStamp(): string {
  const directory = findValgrindHeaders()
  return getFileStamp(directory ? tryStat(join(directory, 'valgrind.h')) : undefined)
}

/** Returns flags for a build in `outputDirectory` that expose only `valgrind/`. Other headers could shadow libc's. */
export function exposeValgrindHeaders(outputDirectory: string): string[] {
  const headers = findValgrindHeaders()
  if (!headers) return []
  symlinkSync(headers, join(outputDirectory, 'valgrind'))
  return ['-isystem', outputDirectory]
}
