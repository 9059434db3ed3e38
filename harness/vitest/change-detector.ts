import { existsSync, lstatSync, realpathSync, statSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import type { TestSpecification, Vitest } from 'vitest/node'
import { type Settings, toSettings } from '../../src/entries/basics.ts'
import { isFile, isInBuildTree, runCommand } from '../../src/entries/builds.ts'
import { buildForChecker } from '../../src/entries/checks.ts'
import { readExecutable } from '../../src/entries/projects.ts'
import { getCTestFile } from './c-test-files.ts'
import type { CTestFile } from './c-test-runner.ts'
import { readImportGraph } from './import-graph.ts'
import type { LoadedBuild } from './loaded-build.ts'
import { resolveHeaderOptions, type WorkerOptions } from './options.ts'
import { type PassingRun, RunHistory } from './run-history.ts'
import { getWatchedInputs } from './task-record.ts'

/** Decides whether the C inputs of a test file changed, for `--changed`, `related` and `--sinceLastRun`. */

/** Any other file may be an input of a build that memvet did not make. */
const NON_BUILD_INPUT = /\.([cm]?[jt]sx?|md|snap)$/
const SYSTEM_FILE = /^\/(usr\/)?(lib\w*|s?bin)\//
const EXEC_OR_DLOPEN_IMPORT = /\0(f?exec(v|l)[pe]*|posix_spawnp?|system|popen|dlm?open)\0/

function isModifiedSince(path: string, time: number): boolean {
  return [statSync, lstatSync].some((getStats) => (getStats(path, { throwIfNoEntry: false })?.ctimeMs ?? time) >= time)
}

function resolveLinks(path: string): string {
  return existsSync(path) ? realpathSync.native(path) : path
}

async function findSharedObjects(path: string, libraryPath?: string | null): Promise<string[]> {
  const leadingArgs = [...(libraryPath ? [`LD_LIBRARY_PATH=${libraryPath}`] : []), 'ldd']
  const { stdout } = await runCommand({ path: 'env', leadingArgs }, [path], '/')
  if (stdout.includes('=> not found')) throw new Error(`${path} needs a shared object that is missing.`)
  const paths = [...stdout.matchAll(/^\t(?:.* => )?(\/.*) \(0x/gm)].map(([, objectPath]) => objectPath as string)
  return paths.filter((objectPath) => !SYSTEM_FILE.test(objectPath))
}

export class ChangeDetector {
  readonly #vitest: Vitest
  readonly #runs: Record<string, PassingRun>
  readonly #changedPaths: string[]
  readonly #mode: 'related' | 'changed' | 'sinceLastRun'
  readonly #builds = new Map<string, Promise<{ libraryPath: string; inputs: string[] }>>()
  #repository?: Promise<{ root: string; trackedPaths: Set<string> }>

  constructor(vitest: Vitest, history: RunHistory) {
    const { changed, related = [], experimental, shard } = vitest.config
    this.#vitest = vitest
    this.#mode = !changed ? 'related' : experimental.vcsProvider === 'mtime' ? 'sinceLastRun' : 'changed'
    // Shards must agree on the selection, and each has a history of its own.
    this.#runs = shard ? {} : history.read()
    this.#changedPaths = related.map(resolveLinks)
  }

  /** Also returns true when the test file's inputs cannot be determined. */
  async isAffected(specification: TestSpecification, options: WorkerOptions): Promise<boolean> {
    const lastRun = this.#runs[RunHistory.getKey(specification)]
    const cTestFile = getCTestFile(specification.moduleId)
    // On an error the test file is selected, so that its run hits the same error and reports it.
    return (
      cTestFile ? this.#areCTestsAffected(cTestFile, lastRun) : this.#isScriptAffected(specification, options, lastRun)
    ).catch(() => true)
  }

  async #isScriptAffected(
    { project, moduleId }: TestSpecification,
    options: WorkerOptions,
    lastRun?: PassingRun,
  ): Promise<boolean> {
    const graph = await readImportGraph(project, moduleId)
    const { headers, mayCallLoad } = graph
    const recorded = (lastRun?.builds ?? []).filter(
      ({ settings }) => mayCallLoad || settings.headers.some((header) => headers.includes(header)),
    )
    if (mayCallLoad) {
      const configFiles = [project.vite, this.#vitest.vite].flatMap(({ config }) => config.configFileDependencies)
      if (!lastRun || graph.isDataDriven || (graph.hasComputedImport && recorded.length > 0)) return true
      if ([...graph.scripts, ...configFiles].some((path) => isModifiedSince(path, lastRun.startTime))) return true
    }
    const imported = headers.map((header) => ({ settings: toSettings(resolveHeaderOptions(header, options)) }))
    const relevant: LoadedBuild[] = mayCallLoad || this.#mode === 'sinceLastRun' ? [...imported, ...recorded] : imported
    for (const build of relevant) if (await this.#isBuildAffected(build, lastRun)) return true
    return false
  }

  async #isBuildAffected({ settings, libraryPath }: LoadedBuild, lastRun?: PassingRun): Promise<boolean> {
    const current = await this.#builds.getOrInsertComputed(JSON.stringify(settings), () => this.#buildLibrary(settings))
    if (this.#mode === 'sinceLastRun' && libraryPath !== undefined && libraryPath !== current.libraryPath) return true
    // The current build's inputs omit deleted files, and files whose existence a project only checks.
    const projectDirectory = settings.project && resolveLinks(settings.project.dir)
    const isPossibleInput = (path: string): boolean =>
      !NON_BUILD_INPUT.test(path) &&
      (!existsSync(path) || (path.startsWith(`${projectDirectory}/`) && !/\.[ch]$/.test(path)))
    if (this.#mode !== 'sinceLastRun' && this.#changedPaths.some(isPossibleInput)) return true
    return this.#hasChangedInput(current.inputs, lastRun)
  }

  async #buildLibrary(settings: Settings): Promise<{ libraryPath: string; inputs: string[] }> {
    const value = await buildForChecker(settings)
    const sharedObjects = await findSharedObjects(value.path, settings.env.LD_LIBRARY_PATH)
    const inputs = [...getWatchedInputs(settings, { status: 'fulfilled', value }), ...sharedObjects]
    const isBuiltByMemvet = (path: string): boolean => isInBuildTree(path) || dirname(path) === dirname(value.path)
    return { libraryPath: value.path, inputs: inputs.filter((path) => !isBuiltByMemvet(path)) }
  }

  async #areCTestsAffected({ tests, suppressions }: CTestFile, lastRun?: PassingRun): Promise<boolean> {
    // Only the user's build system knows which sources a program is built from.
    const isSourceChanged = this.#changedPaths.some((path) => !NON_BUILD_INPUT.test(path))
    if (this.#mode !== 'sinceLastRun' && isSourceChanged) return true
    if (this.#mode === 'related') return false
    const inputs = [...suppressions]
    for (const { command, cwd, requiredFiles = [], environment, valgrindFlags = [], ctest } of tests) {
      if (ctest && ctest.preCommands.length + ctest.postCommands.length > 0) return true
      const [program = '', ...args] = command.map((argument) => resolve(cwd, argument))
      const libraryPath = environment.flatMap(({ name, value }) => (name === 'LD_LIBRARY_PATH' ? (value ?? []) : []))
      const binaries = [program, ...(await findSharedObjects(program, libraryPath.join(':')))]
      const isSelfContained = (path: string): boolean => {
        const executable = SYSTEM_FILE.test(path) ? undefined : readExecutable(path)
        return (
          executable !== undefined &&
          executable.dynamicNames !== '' &&
          !EXEC_OR_DLOPEN_IMPORT.test(executable.dynamicNames)
        )
      }
      if (!binaries.every(isSelfContained)) return true
      const ownSuppressions = valgrindFlags.flatMap((flag) => /^--suppressions=(.+)/s.exec(flag)?.[1] ?? [])
      const dataFiles = [...requiredFiles, ...ownSuppressions].map((path) => resolve(cwd, path))
      inputs.push(...binaries, ...args.filter(isFile), ...dataFiles)
    }
    return this.#hasChangedInput(inputs, lastRun)
  }

  async #hasChangedInput(inputs: string[], lastRun?: PassingRun): Promise<boolean> {
    const isNewer = (path: string): boolean => !lastRun || isModifiedSince(path, lastRun.startTime)
    if (this.#mode === 'sinceLastRun') return !lastRun || inputs.some(isNewer)
    const realInputs = inputs.map(resolveLinks)
    // A changed path may be a submodule, or a link to a directory.
    if (realInputs.some((input) => this.#changedPaths.some((path) => `${input}/`.startsWith(`${path}/`)))) return true
    if (this.#mode === 'related') return false
    // git does not list a change to an ignored file, such as a prebuilt library.
    this.#repository ??= this.#readRepository()
    const { root, trackedPaths } = await this.#repository
    const isProjectFile = (path: string): boolean => path.startsWith(`${root}/`) && !path.includes('/node_modules/')
    return realInputs.some((path) => !trackedPaths.has(path) && (lastRun ? isNewer(path) : isProjectFile(path)))
  }

  async #readRepository(): Promise<{ root: string; trackedPaths: Set<string> }> {
    const git = { path: 'git', leadingArgs: [] }
    const root =
      (await runCommand(git, ['rev-parse', '--show-toplevel'], this.#vitest.config.root)).stdout ||
      this.#vitest.config.root
    const { stdout } = await runCommand(git, ['ls-files', '-z', '--recurse-submodules'], root)
    return { root, trackedPaths: new Set(stdout.split('\0').map((name) => resolve(root, name))) }
  }
}
