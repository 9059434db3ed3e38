import type { TestModule, Vitest } from 'vitest/node'
import { toSettings } from '../../src/entries/basics.ts'
import { configureRunner } from '../../src/entries/checks.ts'
import { type Coverage, mergeCoverage } from '../../src/entries/reports.ts'
import { mapFunctions, resolveHeaderOptions, reviveFunction, type WorkerOptions } from './options.ts'

interface CoverageFileMeta {
  /** Set on every test file of a measured run. Only the first file's array holds the run's coverage. */
  memvetCoverage?: Coverage[]
}

function getFileMeta(module: TestModule): CoverageFileMeta {
  return module.meta() as CoverageFileMeta
}

/** Measures each run separately. The result is stored in a test file's meta, so that it survives `--merge-reports`. */
export class CoverageRun {
  readonly #vitest: Vitest
  readonly #isEnabled: () => boolean
  #collectResult: (() => Coverage) | undefined

  constructor(vitest: Vitest, isEnabled: () => boolean) {
    this.#vitest = vitest
    this.#isEnabled = isEnabled
  }

  async start(): Promise<void> {
    if (!this.#isEnabled() || this.#vitest.state.blobs) return
    const { collectCoverage, includeLibrary, createCoverageDirectory, removeCoverageDirectory } = await import(
      '../../src/entries/coverage.ts'
    )
    const directory = createCoverageDirectory()
    this.#collectResult = () => {
      try {
        return collectCoverage(directory, this.#vitest.config.root)
      } finally {
        removeCoverageDirectory(directory)
      }
    }
    // This process builds the imported headers' libraries for the workers.
    configureRunner({ coverage: directory })
    ;(this.#vitest.provide as (key: string, value: unknown) => void)('memvetCoverage', directory)
    for (const options of this.#getWorkerOptions())
      for (const header of Object.keys(options.libraries))
        await includeLibrary(directory, header, () => toSettings(resolveHeaderOptions(header, options)))
  }

  /** Must be synchronous, since vitest does not await one reporter before it calls the next. */
  end(modules: readonly TestModule[]): void {
    const coverage = this.#collectResult?.()
    this.#collectResult = undefined
    if (!coverage) return
    for (const [index, module] of modules.entries()) getFileMeta(module).memvetCoverage = index === 0 ? [coverage] : []
  }

  /** Merges the coverage of the runs that `modules` belong to. */
  getMergedCoverage(modules: readonly TestModule[]): Coverage | undefined {
    const fileCoverages = modules.map((module) => getFileMeta(module).memvetCoverage)
    if (!this.#isEnabled() && !fileCoverages.some(Boolean)) return undefined
    const coverage = mergeCoverage(
      fileCoverages.flatMap((coverages) => coverages ?? []),
      this.#vitest.config.root,
    )
    if (fileCoverages.includes(undefined)) coverage.gaps.push('some of the merged test files ran without report.lcov.')
    return coverage
  }

  #getWorkerOptions(): WorkerOptions[] {
    const provided = this.#vitest.projects.map((project) => project.getProvidedContext() as { memvet?: WorkerOptions })
    return provided.flatMap(({ memvet }) => (memvet ? mapFunctions(memvet, reviveFunction) : []))
  }
}
