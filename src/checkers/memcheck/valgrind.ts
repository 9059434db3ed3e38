import { join } from 'node:path'
import { MemvetError } from '../../errors.ts'
import { createOptionError } from '../../options.ts'
import { findProgram } from '../../system/find-program.ts'

/** memvet parses Valgrind's output and runs the leak checks, so users cannot override these flags. */
const RESERVED_FLAG =
  /^--(tool|xml|log-|leak-check=(no|summary)|leak-resolution|show-(leak-kinds|reachable|possibly-lost|error-list)|errors-for-leak-kinds|error-(exitcode|limit)|exit-on-first-error|child-silent|soname-synonyms(?!=somalloc=nouserintercepts$)|time-stamp|gen-suppressions|vgdb-error|demangle)/

export function findValgrind(): string {
  const configuredPath = process.env.MEMVET_VALGRIND
  const path = findProgram(configuredPath || 'valgrind')
  if (path) return path
  throw new MemvetError(
    'VALGRIND_NOT_FOUND',
    `${configuredPath ? `Valgrind was not found at "${configuredPath}", which MEMVET_VALGRIND names` : 'Valgrind was not found on PATH'}. ` +
      "Install it (Debian and Ubuntu: sudo apt-get install valgrind), set MEMVET_VALGRIND to its path, or use checker: 'asan'.",
  )
}

export function assertNoReservedFlags(valgrindArgs: string[]): void {
  const rejectedFlag = valgrindArgs.find((flag) => RESERVED_FLAG.test(flag) || !flag.startsWith('-'))
  if (rejectedFlag) {
    throw createOptionError(
      `"valgrindArgs" cannot hold ${rejectedFlag}: memvet sets that flag itself, and its checks depend on it. To choose which leaks fail, use "leakKinds".`,
    )
  }
}

/** The flags for every run. */
const CHECK_FLAGS: string[] = [
  // VALGRIND_OPTS or a .valgrindrc could disable checks.
  '--command-line-only=yes',
  '--tool=memcheck',
  '--quiet',
  '--vgdb=no',
  '--xml=yes',
  '--error-limit=no',
  '--track-fds=yes',
  '--num-callers=50',
  // Otherwise frames lose their symbols after dlclose.
  '--keep-debuginfo=yes',
  '--sigill-diagnostics=yes',
  // For the mangled names, which suppression files use.
  '--gen-suppressions=all',
  '--fullpath-after=',
  // Above 2^32, so that ordinary integers are not mistaken for pointers into a lost block.
  '--aspace-minaddr=0x200000000',
  // With the default of 16, a write a few elements past the end reaches the next block and is not detected.
  '--redzone-size=64',
]

export function getCheckFlags(tracksOrigins: boolean): string[] {
  return [...CHECK_FLAGS, `--track-origins=${tracksOrigins ? 'yes' : 'no'}`]
}

/** Stops Valgrind from mistaking a large local array for a stack switch, but allows the opposite mistake. */
export const MAX_STACK_FRAME_FLAG = '--max-stackframe=16777216'

/** The flags for every run, with logs written to `xml.<pid>` and `log` in `logDirectory`. */
export function getCommonFlags(logDirectory: string, tracksOrigins = true): string[] {
  const toPathPattern = (name: string): string => join(logDirectory, name).replaceAll('%', '%%')
  return [
    ...getCheckFlags(tracksOrigins),
    `--xml-file=${toPathPattern('xml')}.%p`,
    `--log-file=${toPathPattern('log')}`,
  ]
}
