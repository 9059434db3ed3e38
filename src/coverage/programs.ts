import { openSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { hasGcdaPath } from '../build/coverage-detection.ts'
import { tryRealPath } from '../build/file-stamps.ts'
import { requireLazily } from '../package.ts'
import { findProgram } from '../system/find-program.ts'
import { ensureCounterFile } from './counter-file.ts'
import { scanCounters } from './counter-scan.ts'
import { findInstrumentedDependencies } from './dependencies.ts'
import { buildCoverageHelper, symlinkHelper } from './helper-library.ts'

/** Measures coverage in whole programs, which the user has built with --coverage. */

/** The subdirectory where the compiler's runtime writes for objects with no counter file, such as plugins. */
export const RUNTIME_GCDA_DIRECTORY = 'runtime'
const MAX_PROGRAM_SEARCH_DEPTH = 6

interface ProgramCommand {
  command: string[]
  cwd: string
}

/** The values for a program's `LD_PRELOAD` and `GCOV_PREFIX`. */
interface CoverageEnvironment {
  preload: string
  prefix: string
}

function listFiles(cwd: string): string[] {
  const { globSync } = requireLazily('tinyglobby') as typeof import('tinyglobby')
  const ignore = ['**/node_modules', '**/CMakeFiles']
  const options = { cwd, ignore, absolute: true, deep: MAX_PROGRAM_SEARCH_DEPTH, followSymbolicLinks: false }
  return globSync(['**', '**/.libs/*'], options)
}

function resolveCommandPaths({ command, cwd }: ProgramCommand): string[] {
  const paths = [findProgram(command[0] ?? '') ?? [], command.map((argument) => resolve(cwd, argument))].flat()
  // libtool puts a wrapper script at the program's path, and the binary in .libs.
  return paths.flatMap((path) => [path, join(dirname(path), '.libs', basename(path))])
}

/** LD_PRELOAD cannot hold a space or a colon, so such a directory is named by a descriptor that stays open. */
function toPreloadablePath(directory: string): string {
  return /[\s:]/.test(directory) ? `/proc/${process.pid}/fd/${openSync(directory, 'r')}` : directory
}

/** Creates counter files for the binaries in `commands` and `buildDirectories`, and for their shared objects. */
export async function prepareProgramCoverage(
  directory: string,
  commands: ProgramCommand[],
  buildDirectories: string[],
): Promise<CoverageEnvironment> {
  const buildFiles = buildDirectories.flatMap(listFiles)
  const executables = [...commands.flatMap(resolveCommandPaths), ...buildFiles].filter((path) => findProgram(path))
  const programs = [...new Set(executables.flatMap((path) => tryRealPath(path) ?? []))]
  const archives = buildFiles.filter((path) => path.endsWith('.a'))
  const [helper, sharedObjects] = await Promise.all([
    buildCoverageHelper(),
    findInstrumentedDependencies(programs, process.env, process.cwd()),
  ])
  for (const path of [...programs.filter(hasGcdaPath), ...sharedObjects, ...archives])
    ensureCounterFile(directory, scanCounters(path))
  return {
    preload: symlinkHelper(helper, toPreloadablePath(directory)),
    prefix: join(directory, RUNTIME_GCDA_DIRECTORY),
  }
}
