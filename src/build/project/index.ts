import { mkdirSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { getWallTime } from '../../clock.ts'
import type { ProjectSettings, Settings } from '../../options.ts'
import { getPackageDigest, packageRoot } from '../../package.ts'
import { CacheSlot, getBuildTreeDirectory } from '../cache.ts'
import { computeDigest, getFileStamp, tryRealPath, tryStat } from '../file-stamps.ts'
import { findCompiler } from '../toolchain.ts'
import type { ProjectOutline } from './build-system.ts'
import { identifyProject, type Project } from './detect-build-system.ts'
import { hasEnvironmentChanged } from './environment.ts'
import { findChanges } from './input-snapshot.ts'
import type { BuildTree, ProjectBuildResult } from './rebuild.ts'

/** The `project` option. A warm run only compares files, and loads none of the code that runs the tools. */

export type BuiltProject = Omit<ProjectBuildResult, 'products' | 'snapshot'>

interface CachedProjectBuild extends Omit<ProjectBuildResult, 'products'> {
  /** The build's outputs, which another target's build may have rebuilt from other sources. */
  products: [path: string, stamp: string][]
}

/** Each combination of these variables' values has its own build tree, so that switching needs no rebuild. */
const TREE_KEY_VARIABLES = [
  ...['CXX', 'CFLAGS', 'CXXFLAGS', 'CPPFLAGS', 'LDFLAGS'],
  ...['PKG_CONFIG_PATH', 'CMAKE_PREFIX_PATH', 'CMAKE_TOOLCHAIN_FILE'],
]
/** The user's flags whose meaning does not depend on the working directory. */
const PORTABLE_FLAG = /^-([DUOfmg].|g$|-coverage|pthread)/

/** The result follows the project's own flags, and so overrides them. memvet compiles every source with `flags`. */
function getProjectFlags({ defines, cflags }: Settings, flags: string[]): string[] {
  const userFlags = [
    ...defines.map((definition) => `-D${definition}`),
    ...cflags.filter((flag) => PORTABLE_FLAG.test(flag)),
  ]
  // clang leaves the sanitizer's functions for the host to define.
  const linkFlags = flags.some((flag) => flag.startsWith('-fsanitize')) ? ['-Wl,-z,undefs'] : []
  return ['-w', '-fno-lto', '-fno-sanitize=all', ...flags, ...linkFlags, ...userFlags]
}

/** All targets of a project share one build tree. */
function ensureTreeDirectory({ dir, system, args }: Project, flags: string[]): string {
  const environment = TREE_KEY_VARIABLES.map((name) => process.env[name])
  const key = [
    getPackageDigest(),
    packageRoot,
    findCompiler().identity,
    environment,
    dir,
    tryRealPath(dir),
    system,
    args,
    flags,
  ]
  const directory = getBuildTreeDirectory(computeDigest(JSON.stringify(key)))
  mkdirSync(directory, { recursive: true })
  // The cache prunes entries with an old mtime.
  utimesSync(directory, getWallTime() / 1000, getWallTime() / 1000)
  return directory
}

async function withLockedTree<T>(
  project: Project,
  directory: string,
  task: (tree: BuildTree, rebuildModule: typeof import('./rebuild.ts')) => Promise<T>,
): Promise<T> {
  const rebuildModule = await import('./rebuild.ts')
  return rebuildModule.withFileLock(join(directory, 'lock'), () =>
    task(new rebuildModule.BuildTree(project, directory), rebuildModule),
  )
}

function isCurrent({ products, snapshot }: CachedProjectBuild): boolean {
  if (products.some(([path, stamp]) => getFileStamp(tryStat(path)) !== stamp)) return false
  return !hasEnvironmentChanged(snapshot.environment) && findChanges(snapshot).next().done === true
}

export async function buildProject(
  projectSettings: ProjectSettings,
  settings: Settings,
  flags: string[],
): Promise<BuiltProject> {
  const project = identifyProject(projectSettings)
  const allFlags = getProjectFlags(settings, flags)
  const directory = ensureTreeDirectory(project, allFlags)
  const slot = new CacheSlot<CachedProjectBuild>('project', [directory, project.target], isCurrent)
  // A process that waited for the lock finds the entry already built.
  const buildAndCache = (): ReturnType<typeof slot.getOrBuild> =>
    withLockedTree(project, directory, (tree, { rebuildProject }) =>
      slot.getOrBuild(async () => {
        const result = await rebuildProject(tree, allFlags)
        const products: CachedProjectBuild['products'] = result.products.map((path) => [
          path,
          getFileStamp(tryStat(path)),
        ])
        // `isCurrent` compares the inputs, which are more than files' contents.
        return { data: { ...result, products }, inputs: [] }
      }),
    )
  return (slot.read() ?? (await buildAndCache())).data
}

/** Configures the project, and returns its library targets and installed headers. */
export function inspectProject(project: Project, settings: Settings, flags: string[]): Promise<ProjectOutline> {
  const allFlags = getProjectFlags(settings, flags)
  return withLockedTree(project, ensureTreeDirectory(project, allFlags), (tree, { readOutline }) =>
    readOutline(tree, allFlags),
  )
}
