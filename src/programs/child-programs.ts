import { mkdtempSync } from 'node:fs'
import { dirname, isAbsolute, join } from 'node:path'
import { getBuildTreeDirectory, isInBuildTree } from '../build/cache.ts'
import { EXEC_INTERPOSER_SPEC } from '../build/exec-interposer.ts'
import { tryRealPath } from '../build/file-stamps.ts'
import type { BuiltLibrary } from '../build/library.ts'
import { findValgrind } from '../checkers/memcheck/valgrind.ts'
import { getProjectRoot } from '../findings/project-files.ts'
import type { Settings } from '../options.ts'
import type { HostLauncher } from '../session/host-launcher.ts'
import { ChildProgramReader, type Supervision } from './child-program-reader.ts'
import { buildFromSpecs, buildHelpers } from './helper-binaries.ts'
import { getInterposerLists } from './interposer-directory.ts'
import { populateDirectory, populateRunDirectory } from './run-directory.ts'
import { createValgrindFlags } from './run-program.ts'
import { isSystemTool, mayBeProjectDirectory } from './system-tools.ts'

/** Preloads the exec interposer into a library's child programs, to check the project's as `memvet test` does. */

function getSupervision({ checker, valgrindArgs }: Settings): Supervision | undefined {
  const traceChildrenFlag = valgrindArgs.findLast((flag) => flag.startsWith('--trace-children='))
  // The user has chosen to leave programs unchecked.
  if (
    traceChildrenFlag === '--trace-children=no' ||
    valgrindArgs.some((flag) => flag.startsWith('--trace-children-skip'))
  )
    return undefined
  if (checker !== 'memcheck') return 'none'
  return traceChildrenFlag ? 'host' : 'launcher'
}

function listProjectRoots({ inputs }: BuiltLibrary, { base, cwd, project }: Settings): string[] {
  const getBuildTreeRoot = (path: string): string => path.slice(0, path.indexOf('/', getBuildTreeDirectory('').length))
  const libraries = inputs.libraries.filter((path) => isAbsolute(path) && !isSystemTool(path))
  const directories = [
    ...[getProjectRoot(), base, cwd, project?.dir ?? base],
    ...inputs.sources.map(dirname),
    ...libraries
      .filter((path) => !/^\/(usr|opt)\//.test(path))
      .map((path) => (isInBuildTree(path) ? getBuildTreeRoot : dirname)(path)),
  ]
  return [...new Set(directories)].flatMap((directory) => tryRealPath(directory) ?? []).filter(mayBeProjectDirectory)
}

export async function addChildProgramChecking(
  launcher: HostLauncher,
  builtLibrary: BuiltLibrary,
  settings: Settings,
): Promise<HostLauncher> {
  const supervision = getSupervision(settings)
  if (!supervision) return launcher
  const [{ gate: interposerPath }, helpers] = await Promise.all([
    buildFromSpecs({ gate: EXEC_INTERPOSER_SPEC }),
    supervision === 'launcher' ? buildHelpers() : undefined,
  ])
  const leakKinds = settings.leakKinds.filter((kind) => kind !== 'descriptor' && kind !== 'unload')
  const filter = { leakKinds, origins: settings.origins, suppressions: [] }
  /** Keyed by the supervisor's directory, which is removed even if Node is killed. */
  const readersByDirectory = new Map<string, ChildProgramReader>()

  const createReader = (supervisorDirectory: string): ChildProgramReader => {
    const directory = mkdtempSync(join(supervisorDirectory, 'programs-'))
    const contents = {
      links: { gate: interposerPath },
      lists: getInterposerLists(listProjectRoots(builtLibrary, settings)),
    }
    if (helpers) {
      const flags = createValgrindFlags(directory, filter, [...settings.valgrindArgs, '--trace-children=no'])
      populateRunDirectory(directory, helpers, findValgrind(), { ...contents, lists: { ...contents.lists, flags } })
    } else populateDirectory(directory, contents)
    return new ChildProgramReader(directory, supervision, filter)
  }
  const getInterposerPath = (supervisorDirectory: string): string =>
    readersByDirectory.getOrInsertComputed(supervisorDirectory, createReader).interposerPath
  return {
    ...launcher,
    start: (library, runCallback) => launcher.start(library, runCallback, getInterposerPath),
    readChildPrograms: (until) => [...readersByDirectory.values()].map((reader) => reader.readResults(until)),
    onClosed() {
      for (const reader of readersByDirectory.values()) reader.close()
      readersByDirectory.clear()
    },
  }
}
