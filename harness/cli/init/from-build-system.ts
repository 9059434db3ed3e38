import { basename, dirname, resolve } from 'node:path'
import { CHECKERS, type LoadOptions, MemvetError, toSettings } from '../../../src/entries/basics.ts'
import {
  type BuildSystemName,
  DEBUG_FLAGS,
  detectBuildSystems,
  getMainTargets,
  inspectProject,
  type LibraryTarget,
  type ProjectOptions,
  type ProjectOutline,
  SYSTEM_LABELS,
} from '../../../src/entries/projects.ts'
import { type BuildStrategy, type FailureReporter, normalizeLibraryName } from './build-strategy.ts'
import { findFiles, findSkipReason, formatTruncatedList, getStem, isVendored } from './classify-files.ts'
import { getComponentDisableArgs } from './optional-components.ts'

const MAX_TARGET_COUNT = 3

/** Returns the working directory, or else its subdirectories that hold a whole project, such as `build/cmake`. */
function findProjectDirectories(): string[] {
  if (detectBuildSystems('.').length > 0) return ['.']
  const files = findFiles('{*,*/*}/{CMakeLists.txt,meson.build,configure.ac}')
  const directories = [...new Set(files.filter((file) => !findSkipReason(file) && !isVendored(file)).map(dirname))]
  return directories.filter((directory) => !directories.includes(dirname(directory)))
}

export async function* generateProjectStrategies(
  header: string | undefined,
  reportFailure: FailureReporter,
): AsyncGenerator<BuildStrategy> {
  for (const dir of findProjectDirectories()) {
    for (const [index, system] of detectBuildSystems(dir).entries()) {
      const baseOptions = { ...(dir !== '.' && { dir }), ...(index > 0 && { system }) }
      const label = SYSTEM_LABELS[system]
      let args: string[] = []
      let outline = await configureProject(dir, system, args)
      if (outline instanceof MemvetError && outline.code === 'BUILD_FAILED') {
        reportFailure(label, outline)
        args = getComponentDisableArgs(dir, system)
        if (args.length > 0) outline = await configureProject(dir, system, args)
      }
      if (outline instanceof MemvetError) {
        reportFailure(label, outline)
        yield {
          origin: `by ${label}`,
          names: [],
          failure: outline.message,
          getOptionCandidates: () => [toLoadOptions(baseOptions)],
        }
      } else if (outline.targets.length === 0) reportFailure(label, 'It defines no library.')
      else yield* createTargetStrategies(outline, system, { ...baseOptions, ...(args.length > 0 && { args }) }, header)
    }
  }
}

async function configureProject(
  dir: string,
  system: BuildSystemName,
  args: string[],
): Promise<ProjectOutline | MemvetError> {
  const settings = toSettings({})
  const flags = [...DEBUG_FLAGS, ...CHECKERS[settings.checker].cflags]
  try {
    return await inspectProject({ dir: resolve(dir), system, args }, settings, flags)
  } catch (error) {
    if (error instanceof MemvetError) return error
    throw error
  }
}

function toLoadOptions(project: ProjectOptions): LoadOptions {
  return { project: Object.keys(project).length === 0 || project }
}

function createTargetStrategies(
  outline: ProjectOutline,
  system: BuildSystemName,
  baseOptions: ProjectOptions,
  header: string | undefined,
): BuildStrategy[] {
  const names = [outline.name, basename(process.cwd())]
  const scoreTarget = ({ name, sources, isInstalled }: LibraryTarget): number =>
    16 * Number(header !== undefined && [name, ...sources].some((path) => getStem(path) === getStem(header))) +
    8 * Number(names.map(normalizeLibraryName).includes(normalizeLibraryName(name))) +
    4 * Number(!findSkipReason(name)) +
    2 * Number(isInstalled) +
    sources.length / (sources.length + 1)
  const main = getMainTargets(outline.targets)
  // A project may define a header-only library together with compiled libraries that only its tests use.
  const interfaces = outline.targets.filter((target) => target.kind === 'interface' && !main.includes(target))
  const rankedTargets = [...main, ...interfaces].sort((a, b) => scoreTarget(b) - scoreTarget(a))
  return rankedTargets.slice(0, MAX_TARGET_COUNT).map((target) => {
    const isDefault = main.length === 1 && main[0] === target
    const project = { ...baseOptions, ...(!isDefault && { target: target.name }) }
    const otherTargetNames = rankedTargets.filter((other) => other !== target).map(({ name }) => name)
    return {
      origin: `by ${SYSTEM_LABELS[system]}, as the target ${target.name}`,
      names: [target.name, ...names],
      installedHeaders: outline.installed,
      remarks:
        otherTargetNames.length > 0
          ? [`Other targets, which fit the project's name less or no better: ${formatTruncatedList(otherTargetNames)}.`]
          : [],
      getOptionCandidates: () => [toLoadOptions(project)],
    }
  })
}
