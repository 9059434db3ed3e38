import type { TestProject, TestSpecification, Vitest } from 'vitest/node'
import type { WorkerOptions } from './options.ts'
import { RunHistory } from './run-history.ts'

/** vitest has no hook for the tests that `--changed`, `related` and `--sinceLastRun` select. */
interface VitestInternals {
  specifications: { filterTestsBySource(specifications: TestSpecification[]): Promise<TestSpecification[]> }
  /** For the run's summary. */
  _sourceFilterResult?: { affected: number }
}

const histories = new WeakMap<Vitest, RunHistory>()
const projectOptions = new WeakMap<TestProject, WorkerOptions>()

/** Adds to vitest's selection each test file of `project` whose C inputs changed, or cannot be determined. */
export function extendSelection(project: TestProject, options: WorkerOptions): void {
  const { vitest } = project
  projectOptions.set(project, options)
  const history = histories.getOrInsertComputed(vitest, () => wrapSourceFilter(vitest))
  // A restart keeps `vitest`, and replaces its configuration.
  if (!vitest.config.reporters.includes(history)) vitest.config.reporters.unshift(history)
}

function wrapSourceFilter(vitest: Vitest): RunHistory {
  const history = new RunHistory(vitest)
  const internals = vitest as unknown as VitestInternals
  const filterTestsBySource = internals.specifications.filterTestsBySource.bind(internals.specifications)
  internals.specifications.filterTestsBySource = async (specifications) => {
    const selected = new Set(await filterTestsBySource(specifications))
    if (selected.size === specifications.length) return specifications
    const { ChangeDetector } = await import('./change-detector.ts')
    const detector = new ChangeDetector(vitest, history)
    for (const specification of specifications) {
      const options = projectOptions.get(specification.project)
      if (options && !selected.has(specification) && (await detector.isAffected(specification, options)))
        selected.add(specification)
    }
    if (internals._sourceFilterResult) internals._sourceFilterResult.affected = selected.size
    return specifications.filter((specification) => selected.has(specification))
  }
  return history
}
