import { existsSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { splitShellWords } from '../../split-flags.ts'
import { parseCompilerFlags } from '../compiler-flags.ts'
import type { BuildSystem, LibraryTarget, UsageRequirements } from './build-system.ts'
import type { BuildTree } from './build-tree.ts'
import { getJobsFlag, requireTool } from './tools.ts'

/** An entry of intro-targets.json. */
interface MesonTarget {
  name: string
  type: string
  filename: [string]
  installed: boolean
  subproject: string | null
  target_sources: { language?: string; parameters: string[]; sources?: string[] }[]
}

const TARGET_KINDS: Record<string, LibraryTarget['kind']> = {
  'static library': 'static',
  'shared library': 'shared',
  'shared module': 'shared',
}
/** The user's arguments override these. With b_lundef, a library could not leave a function to "implement". */
const DEFAULT_ARGS: [pattern: RegExp, argument: string][] = [
  [/wrap.mode/, '--wrap-mode=nodownload'],
  [/b_lundef/, '-Db_lundef=false'],
]

export const MESON: BuildSystem = {
  async configure(tree) {
    const meson = requireTool('meson')
    requireTool('ninja', 'ninja-build')
    const { args } = tree.project
    const defaults = DEFAULT_ARGS.filter(([pattern]) => !args.some((arg) => pattern.test(arg))).map(([, arg]) => arg)
    const step = { cwd: tree.sourceDirectory, env: tree.getCompilerEnvironment() }
    await tree.runTool(meson, ['setup', ...defaults, ...args, tree.buildDirectory], step)
  },

  async readOutline(tree) {
    const targets = readLibraryTargets(tree).map(
      ({ name, type, installed, subproject, target_sources }): LibraryTarget => ({
        name,
        kind: TARGET_KINDS[type] as LibraryTarget['kind'],
        sources: target_sources.flatMap(({ sources = [] }) => sources),
        isInstalled: installed,
        isBundled: subproject !== null,
      }),
    )
    const { descriptive_name: name } = readIntrospection<{ descriptive_name: string }>(tree, 'projectinfo')
    return { name, targets, installed: Object.keys(readIntrospection<object>(tree, 'installed')) }
  },

  async build(tree, { name, kind }) {
    const ninja = requireTool('ninja', 'ninja-build')
    const libraryTargets = readLibraryTargets(tree)
    const target = libraryTargets.find(
      (candidate) => candidate.name === name && TARGET_KINDS[candidate.type] === kind,
    ) as MesonTarget
    const getNinjaTarget = ({ filename }: MesonTarget): string => relative(tree.buildDirectory, filename[0])
    await tree.runTool(ninja, [getJobsFlag(), getNinjaTarget(target)], { isCompileStep: true })
    // Meson does not report an archive's dependencies, but they can only be targets that are defined before it.
    const earlier =
      kind === 'static'
        ? libraryTargets.slice(0, libraryTargets.indexOf(target)).filter((candidate) => candidate.name !== name)
        : []
    if (earlier.length > 0)
      await tree.runTool(ninja, [getJobsFlag(), ...earlier.map(getNinjaTarget)], { isCompileStep: true })
    const groups = target.target_sources
    const group = groups.find(({ language }) => language === 'c') ?? groups.find(({ language }) => language)
    return {
      flags: parseCompilerFlags(group?.parameters ?? [], tree.buildDirectory),
      ...(kind === 'static'
        ? getArchiveLinkInputs(tree, target, earlier)
        : { libraries: target.filename, ldflags: [] }),
      sources: [],
    }
  },
}

function readIntrospection<T>(tree: BuildTree, topic: string): T {
  return JSON.parse(readFileSync(join(tree.buildDirectory, `meson-info/intro-${topic}.json`), 'utf8'))
}

/** Returns the library targets in definition order. */
function readLibraryTargets(tree: BuildTree): MesonTarget[] {
  return readIntrospection<MesonTarget[]>(tree, 'targets').filter(({ type }) => type in TARGET_KINDS)
}

/** Lists every library that the archive may need. With `--as-needed`, the linker keeps only those that it uses. */
function getArchiveLinkInputs(
  tree: BuildTree,
  target: MesonTarget,
  earlier: MesonTarget[],
): Pick<UsageRequirements, 'libraries' | 'ldflags'> {
  const getFilesOfType = (type: string): string[] =>
    earlier.toReversed().flatMap((candidate) => (candidate.type === type ? candidate.filename : []))
  const shared = getFilesOfType('shared library')
  const dependencyArgs = readIntrospection<{ link_args: string[] }[]>(tree, 'dependencies').flatMap(
    ({ link_args }) => link_args,
  )
  const hasCpp = [target, ...earlier].some((candidate) =>
    candidate.target_sources.some(({ language }) => language === 'cpp'),
  )
  const candidateArgs = [...shared, ...dependencyArgs, ...findSystemLibraries(tree), ...(hasCpp ? ['-lstdc++'] : [])]
  const runPaths = shared.map((path) => `-Wl,-rpath,${dirname(path)}`)
  return {
    libraries: [...target.filename, ...getFilesOfType('static library')],
    ldflags: ['-Wl,--push-state,--as-needed', ...candidateArgs, '-Wl,--pop-state', ...runPaths],
  }
}

/** Introspection omits the results of `find_library`, which appear only in the link commands. */
function findSystemLibraries(tree: BuildTree): string[] {
  const lines = readFileSync(join(tree.buildDirectory, 'build.ninja'), 'utf8').match(/(?<=^ LINK_ARGS = ).*/gm) ?? []
  const args = new Set(lines.flatMap(splitShellWords))
  return [...args].filter(
    (argument) => /^-(l|L\/)/.test(argument) || (/^\/.*\.(so|a)$/.test(argument) && existsSync(argument)),
  )
}
