import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import type { Reporter, TestModule, TestRunEndReason, TestSpecification, Vitest } from 'vitest/node'
import type { LoadedBuild } from './loaded-build.ts'
import { getTaskRecord } from './task-record.ts'

/** The last run in which a whole test file passed. A failed or partial run may not have reached every `load()`. */
export interface PassingRun {
  startTime: number
  builds: LoadedBuild[]
}

/** Stores each test file's `PassingRun` in vitest's cache directory. */
export class RunHistory implements Reporter {
  readonly #vitest: Vitest
  readonly #builds = new WeakMap<TestModule, LoadedBuild[]>()
  #startTime = 0
  #specifications: readonly TestSpecification[] = []

  constructor(vitest: Vitest) {
    this.#vitest = vitest
  }

  get #path(): string {
    return join(this.#vitest.vite.config.cacheDir, 'memvet-runs-1.json')
  }

  static getKey({ project, moduleId }: TestSpecification): string {
    return `${project.name}:${moduleId}`
  }

  read(): Record<string, PassingRun> {
    try {
      return this.#vitest.config.cache ? JSON.parse(readFileSync(this.#path, 'utf8')) : {}
    } catch {
      // A test file with no history is run.
      return {}
    }
  }

  onTestRunStart(specifications: readonly TestSpecification[]): void {
    this.#startTime = Date.now()
    this.#specifications = specifications
  }

  onTestModuleEnd(module: TestModule): void {
    const record = getTaskRecord({ meta: module.meta() })
    this.#builds.set(module, record?.builds ?? [])
    // Other reporters would copy `builds` into their reports.
    delete record?.builds
  }

  onTestRunEnd(modules: readonly TestModule[], _: unknown, reason: TestRunEndReason): void {
    const { config, state } = this.#vitest
    const isFiltered = this.#vitest.getGlobalTestNamePattern() || config.tagsFilter?.length
    if (!config.cache || state.blobs || isFiltered || reason === 'interrupted') return
    const runs = this.read()
    for (const specification of this.#specifications.filter(isWholeFileSelected)) {
      const { testModule, project } = specification
      if (testModule?.state() !== 'passed') continue
      // Without isolation, a helper module calls `load()` only for the first file that imports it.
      const loaders = project.config.isolate ? [testModule] : modules.filter((module) => module.project === project)
      const builds = loaders.flatMap((module) => this.#builds.get(module) ?? [])
      const distinctBuilds = new Map(builds.map((build) => [JSON.stringify(build), build]))
      runs[RunHistory.getKey(specification)] = { startTime: this.#startTime, builds: [...distinctBuilds.values()] }
    }
    try {
      mkdirSync(dirname(this.#path), { recursive: true })
      writeFileSync(`${this.#path}.${process.pid}`, JSON.stringify(runs))
      renameSync(`${this.#path}.${process.pid}`, this.#path)
    } catch {
      // An older history only selects more tests.
    }
  }
}

function isWholeFileSelected({
  testLines,
  testIds,
  testNames,
  testNamePattern,
  testTagsFilter,
}: TestSpecification): boolean {
  return !testNamePattern && [testLines, testIds, testNames, testTagsFilter].every((filter) => !filter?.length)
}
