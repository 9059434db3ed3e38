import { existsSync } from 'node:fs'
import { basename, join } from 'node:path'
import { BUILD_SYSTEM_NAMES, type BuildSystemName, createOptionError, type ProjectSettings } from '../../options.ts'
import { isFile, tryStat } from '../file-stamps.ts'

/** The sets of files that identify a project of each build system. */
const MARKER_FILES: Record<BuildSystemName, string[][]> = {
  cmake: [['CMakeLists.txt']],
  meson: [['meson.build']],
  autotools: [
    ['configure.ac', 'Makefile.am'],
    ['configure.in', 'Makefile.am'],
  ],
}

export const SYSTEM_LABELS: Record<BuildSystemName, string> = { cmake: 'CMake', meson: 'Meson', autotools: 'Autotools' }

export type Project = ProjectSettings & { system: BuildSystemName }

export function describeProject({ system, dir }: Project): string {
  return `The ${SYSTEM_LABELS[system]} project in ${dir}`
}

/** Detects the project's build system, or validates the requested one. */
export function identifyProject(project: ProjectSettings): Project {
  const { dir, system: requestedSystem } = project
  const system = detectBuildSystems(dir).find((name) => name === (requestedSystem ?? name))
  if (system) return { ...project, system }
  if (!tryStat(dir)?.isDirectory())
    throw createOptionError(`The project's "dir" must name a directory, but got ${dir}.`)
  const expectedFiles = (requestedSystem ? [requestedSystem] : BUILD_SYSTEM_NAMES).map((name) =>
    MARKER_FILES[name][0]?.join(' with '),
  )
  throw createOptionError(
    `"project" needs a build file, but ${dir} has no ${expectedFiles.join(', no ')}. Set the project's "dir" to the directory that has one. For other builds, use "compileCommands" or "sources".`,
  )
}

export function detectBuildSystems(directory: string): BuildSystemName[] {
  const hasAllFiles = (names: string[]): boolean => names.every((name) => isFile(join(directory, name)))
  return BUILD_SYSTEM_NAMES.filter((system) => MARKER_FILES[system].some(hasAllFiles))
}

/** Whether `path` is another build's output directory, or a memvet cache. */
export function isBuildDirectory(path: string): boolean {
  const hasEntry = (name: string): boolean => existsSync(join(path, name))
  return (
    hasEntry('meson-private') || (hasEntry('CMakeCache.txt') && !hasEntry('CMakeLists.txt')) || hasEntry('memvet-probe')
  )
}

export function isBuildFile(path: string): boolean {
  return /^(CMakeLists\.txt|meson\.build|meson(_options\.txt|\.options)|compile_commands\.json)$|\.(cmake|ac|am|in)$/.test(
    basename(path),
  )
}

/** Whether creating or deleting `path` can change a build, through a glob or by shadowing a header. */
export function isCodeFile(path: string): boolean {
  return /\.(c|cc|cpp|cxx|s|S|h|hh|hpp|inc|def)$/.test(path)
}
