import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { getWallTime } from '../../clock.ts'
import { buildErrorFiles } from '../../errors.ts'
import type { BuildSystemName } from '../../options.ts'
import { loadExeca } from '../../package.ts'
import { type CompilerFlag, filterHeaderFlags } from '../compiler-flags.ts'
import { isFile, tryStat } from '../file-stamps.ts'
import { AUTOTOOLS } from './autotools.ts'
import type { BuildSystem, ProjectOutline } from './build-system.ts'
import type { BuildTree } from './build-tree.ts'
import { chooseTarget } from './choose-target.ts'
import { CMAKE } from './cmake.ts'
import { isCodeFile } from './detect-build-system.ts'
import { hasEnvironmentChanged } from './environment.ts'
import { buildSubstitutingLauncher, findHeadersInBuildDirectory, findWrittenCode } from './generated-files.ts'
import { findChanges, type InputChange, type InputSnapshot } from './input-snapshot.ts'
import { MESON } from './meson.ts'
import { GIT_ROLE, OTHER_ROLE, type PathAccess, readAccessLog } from './sandbox.ts'
import { type CopyManifest, syncSourceCopy } from './source-copy.ts'
import { takeInputSnapshot } from './take-snapshot.ts'

/** The slow path of the `project` option, which runs the build tools. The caller holds the build tree's lock. */

export { BuildTree } from './build-tree.ts'
export { withFileLock } from './file-lock.ts'

export interface ProjectBuildResult {
  cflags: string[]
  libraries: string[]
  ldflags: string[]
  sources: string[]
  /** The user's directories in which the build generated code. */
  generatedCodeDirectories: string[]
  /** The prefix that maps an original path to the path of its copy. */
  copyRoot: string
  /** The command prefix for a compiler that reads the project's headers. */
  compilerLauncher: string[]
  /** The files outside the build tree that the target was built from. */
  inputs: string[]
  /** The libraries and the generated code, in the tree. */
  products: string[]
  snapshot: InputSnapshot
}

/** A build tree's persistent state. The file exists only while the tree can be built incrementally. */
interface BuildTreeState {
  copyManifest: CopyManifest
  snapshot: InputSnapshot
  finishTime: number
  /** Set if the build ran git on the work tree, as `git describe --dirty` does. */
  isWorkTreeDirty?: boolean
}

const BUILD_SYSTEMS: Record<BuildSystemName, BuildSystem> = { cmake: CMAKE, meson: MESON, autotools: AUTOTOOLS }
/** A project's own sanitizer would prevent the library from running under Memcheck. */
const SANITIZER_FLAG = /^-(fsanitize|l[a-z]+san$|static-lib[a-z]+san$)/

function getStatePath(tree: BuildTree): string {
  return join(tree.directory, 'state.json')
}

function readState(tree: BuildTree): BuildTreeState | undefined {
  try {
    const isComplete = [tree.sourceDirectory, tree.buildDirectory, join(tree.directory, 'accesses')].every((path) =>
      existsSync(path),
    )
    return isComplete ? JSON.parse(readFileSync(getStatePath(tree), 'utf8')) : undefined
  } catch {
    // If the state is missing or corrupt, the tree is recreated.
    return undefined
  }
}

async function isWorkTreeDirty({ project }: BuildTree): Promise<boolean> {
  const args = ['--no-optional-locks', 'status', '--porcelain', '--untracked-files=no']
  return Boolean((await loadExeca().execa('git', args, { cwd: project.dir, reject: false })).stdout)
}

/**
 * An incremental build is safe only if each change is to the content of a file that only compilations read, since
 * their dependency files are complete. After any other change, only an empty tree guarantees a clean build's result.
 */
async function canBuildIncrementally(tree: BuildTree, state: BuildTreeState): Promise<boolean> {
  if (hasEnvironmentChanged(state.snapshot.environment)) return false
  const accesses = readAccessLog(tree.directory)
  const isTracked = ({ path, isContentOnly }: InputChange): boolean => {
    const { roles = OTHER_ROLE, contentRoles = '', isWritten, isIncluded } = accesses.get(path) ?? {}
    const isRepositoryData = /\/\.git(\/(?!index$)|$)/.test(path)
    const isSeenOnlyByGit = [...(isContentOnly ? contentRoles : roles)].every((role) => role === GIT_ROLE)
    if (isSeenOnlyByGit && roles.includes(GIT_ROLE)) return state.isWorkTreeDirty !== undefined && !isRepositoryData
    if (!isContentOnly || isWritten || !isIncluded || contentRoles.includes(OTHER_ROLE)) return false
    // The tools compare mtimes, and only a copied file is guaranteed to become newer than its object.
    return isCodeFile(path) && (path in state.copyManifest || (tryStat(path)?.mtimeMs ?? 0) > state.finishTime)
  }
  if (!findChanges(state.snapshot).every(isTracked)) return false
  return state.isWorkTreeDirty === undefined || state.isWorkTreeDirty === (await isWorkTreeDirty(tree))
}

/** Configures the tree if that is needed, runs `task`, and records what they both depended on. */
async function updateTree<T>(
  tree: BuildTree,
  flags: string[],
  task: (projectOutline: ProjectOutline) => Promise<T>,
): Promise<{ result: T; snapshot: InputSnapshot; accesses: Map<string, PathAccess> }> {
  const startTime = getWallTime()
  const system = BUILD_SYSTEMS[tree.project.system]
  const saved = readState(tree)
  const previous = saved && (await canBuildIncrementally(tree, saved)) ? saved : undefined
  const compileErrorMarker = join(tree.directory, 'compile-error')
  for (const path of [getStatePath(tree), compileErrorMarker]) rmSync(path, { force: true })
  const copySources = (): CopyManifest => syncSourceCopy(tree.project.dir, tree.directory, previous?.copyManifest)
  const copyManifest = previous ? copySources() : tree.reset(flags, copySources)
  if (!previous) await system.configure(tree)
  const projectOutline = await system.readOutline(tree)
  const [outcome] = await Promise.allSettled([task(projectOutline)])

  const accesses = readAccessLog(tree.directory)
  const librarySources = projectOutline.targets.flatMap(({ sources }) =>
    sources.map((path) => tree.toOriginalPaths(path)),
  )
  const snapshot = takeInputSnapshot({
    tree,
    accesses,
    copyManifest,
    startTime,
    librarySources,
    previous: previous?.snapshot,
  })
  const hasReadGitIndex = accesses.keys().some((path) => /\/\.git\/(.*\/)?index$/.test(path))
  const state: BuildTreeState = { copyManifest, snapshot, finishTime: getWallTime() }
  if (hasReadGitIndex) state.isWorkTreeDirty = await isWorkTreeDirty(tree)
  // A failed command other than a compiler may leave a partial output, which Make would treat as up to date.
  if (outcome.status === 'fulfilled' || outcome.reason.code !== 'BUILD_FAILED' || existsSync(compileErrorMarker))
    writeFileSync(getStatePath(tree), JSON.stringify(state))
  if (outcome.status === 'fulfilled') return { result: outcome.value, snapshot, accesses }
  // Watch mode receives every file whose modification could fix the build.
  buildErrorFiles.set(outcome.reason, [
    ...Object.keys(copyManifest).filter(isCodeFile),
    ...getInputFiles(snapshot, accesses),
  ])
  throw outcome.reason
}

/** Returns the files whose content the build read, excluding the tools. */
function getInputFiles({ files }: InputSnapshot, accesses: Map<string, PathAccess>): string[] {
  const isInput = (path: string): boolean =>
    !/^\/(usr\/(s?bin|lib\w*)|etc)\/|\/\.git\//.test(path) && /[^g]/.test(accesses.get(path)?.contentRoles ?? '')
  return files.map(({ path }) => path).filter(isInput)
}

/** Returns the project's outline, with the build tree's paths mapped to the user's. */
export async function readOutline(tree: BuildTree, flags: string[]): Promise<ProjectOutline> {
  const { name, targets, installed } = (await updateTree(tree, flags, async (projectOutline) => projectOutline)).result
  const toOriginalPaths = (paths: string[]): string[] => paths.map((path) => tree.toOriginalPaths(path))
  return {
    name,
    targets: targets.map((target) => ({ ...target, sources: toOriginalPaths(target.sources) })),
    installed: toOriginalPaths(installed),
  }
}

export async function rebuildProject(tree: BuildTree, flags: string[]): Promise<ProjectBuildResult> {
  const {
    result: usage,
    snapshot,
    accesses,
  } = await updateTree(tree, flags, async ({ targets }) =>
    BUILD_SYSTEMS[tree.project.system].build(tree, chooseTarget(targets, tree.project)),
  )
  const written = findWrittenCode(accesses)
  const generated = written.filter((path) => isFile(tree.copyRoot + path))
  const writtenPaths = [...accesses].flatMap(([path, { isWritten }]) => (isWritten ? path : []))
  // However the build named a path, its outputs are in the copy, and other files are current only in the user's tree.
  const resolveOutputPath = (path: string): string => {
    const original = resolve(tree.toOriginalPaths(path))
    const isWritten = writtenPaths.some((written) => `${written}/`.startsWith(`${original}/`))
    if (isWritten && existsSync(tree.copyRoot + original)) return tree.copyRoot + original
    return existsSync(original) ? original : path
  }
  const libraries = usage.libraries.map(resolveOutputPath)
  return {
    cflags: filterHeaderFlags(usage.flags.flatMap((flag) => mapFlagToOriginal(flag, tree))).flat(),
    libraries,
    ldflags: usage.ldflags
      .filter((flag) => !SANITIZER_FLAG.test(flag))
      .map((flag) => flag.replace(/(?<=^-L)\/.*/s, resolveOutputPath)),
    sources: usage.sources.map(resolveOutputPath),
    generatedCodeDirectories: [...new Set(generated.map((path) => dirname(path)))],
    copyRoot: tree.copyRoot,
    compilerLauncher: await buildSubstitutingLauncher(tree, written),
    inputs: getInputFiles(snapshot, accesses),
    products: [...libraries, ...generated.map((path) => tree.copyRoot + path), ...findHeadersInBuildDirectory(tree)],
    snapshot,
  }
}

/** Uses the original headers, so that types and findings refer to them. The copy supplies generated headers. */
function mapFlagToOriginal(flag: CompilerFlag, tree: BuildTree): CompilerFlag[] {
  const [name = '', file] = flag
  if (file) return [[name, [tree.toOriginalPaths(file), tree.copyRoot + file].find(isFile) ?? file]]
  const [, option, directory] = /^(-[Ii][a-z]*)(\/.*)$/s.exec(name) ?? []
  if (!directory) return [flag]
  const copy = tree.copyRoot + tree.toOriginalPaths(directory)
  return [[tree.toOriginalPaths(name)], tryStat(copy)?.isDirectory() ? [option + copy] : flag]
}
