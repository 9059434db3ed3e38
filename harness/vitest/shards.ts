import { relative } from 'node:path'
import type { Reporter, TestModule, TestSpecification, Vitest } from 'vitest/node'
import { formatCount } from '../../src/entries/basics.ts'
import { computeDigest } from '../../src/entries/builds.ts'
import type { Shard } from '../../src/entries/reports.ts'
import type { CoverageRun } from './coverage.ts'
import { getRunnerTask } from './run-report.ts'

/** vitest merges any blobs that it finds, so each test file is annotated with its run, and the merge counts them. */

interface ShardAnnotation extends Shard {
  /** The number of test files in all shards together. */
  totalFileCount: number
}

/** How a run was filtered, other than by sharding. */
interface RunSelection {
  isFiltered: boolean
  /** The flag that filters tests by name or tag, as the user would type it. */
  nameFilter?: string
}

interface ShardFileMeta {
  memvetSelection?: RunSelection
  memvetShard?: ShardAnnotation
  /** Distinguishes several runs of one suite, such as on two operating systems. */
  __vitest_label__?: string
}

function getFileMeta(module: TestModule): ShardFileMeta {
  return module.meta() as ShardFileMeta
}

/** Stores the metadata that a merge needs on each test file. Must precede the blob reporter. */
export class ShardAnnotator implements Reporter {
  readonly #vitest: Vitest
  readonly #coverage: CoverageRun
  #annotation: ShardAnnotation | undefined
  selection: RunSelection = { isFiltered: false }

  constructor(vitest: Vitest, coverage: CoverageRun) {
    this.#vitest = vitest
    this.#coverage = coverage
    if (!vitest.config.shard) return
    const { sequence } = vitest.config
    const recordRun = (specifications: TestSpecification[]): void => this.#recordRun(specifications)
    // Only the sequencer receives the files of all shards.
    sequence.sequencer = class extends sequence.sequencer {
      constructor(context: Vitest) {
        super(context)
        const selectShard = this.shard.bind(this)
        this.shard = (specifications) => {
          recordRun(specifications)
          return selectShard(specifications)
        }
      }
    }
  }

  /** The shard that is running, if one is. */
  get shard(): Shard | undefined {
    const annotation = this.#annotation
    return annotation && { index: annotation.index, count: annotation.count, suite: annotation.suite }
  }

  #recordRun(specifications: TestSpecification[]): void {
    const { shard, root } = this.#vitest.config
    if (!shard) return
    const names = specifications.map(({ project, moduleId }) => `${project.name}\0${relative(root, moduleId)}`)
    this.#annotation = { ...shard, suite: computeDigest(names.sort().join('\n')), totalFileCount: names.length }
  }

  async onTestRunStart(specifications: readonly TestSpecification[]): Promise<void> {
    await this.#coverage.start()
    if (this.#vitest.state.blobs) return
    const { tagsFilter, project } = this.#vitest.config
    const pattern = this.#vitest.getGlobalTestNamePattern()
    const nameFilter = pattern ? `-t ${pattern.source}` : tagsFilter?.length ? `--tagsFilter ${tagsFilter}` : undefined
    const fileCount = (await this.#vitest.globTestSpecifications()).length
    const hasFileFilter =
      (this.#annotation?.totalFileCount ?? specifications.length) < fileCount ||
      specifications.some(({ testLines }) => testLines?.length)
    this.selection = { isFiltered: Boolean(nameFilter || project?.length || hasFileFilter), nameFilter }
  }

  onTestRunEnd(modules: readonly TestModule[]): void {
    if (modules.some((module) => (getRunnerTask(module) as { containsOnly?: boolean }).containsOnly))
      this.selection = { ...this.selection, isFiltered: true }
    for (const module of modules) {
      if (this.#annotation) getFileMeta(module).memvetShard = this.#annotation
      if (this.selection.isFiltered) getFileMeta(module).memvetSelection = this.selection
    }
    this.#coverage.end(modules)
  }
}

export function getMergedSelection(modules: readonly TestModule[]): RunSelection {
  return modules.map((module) => getFileMeta(module).memvetSelection).find(Boolean) ?? { isFiltered: false }
}

/** Returns the reason why the merged `modules` do not form one complete run, or undefined if they do. */
export function findMergeError(modules: readonly TestModule[], root: string): string | undefined {
  const seen = new Set<string>()
  const runs = new Map<string, ShardAnnotation[]>()
  for (const module of modules) {
    if (seen.has(module.id))
      return `${relative(root, module.moduleId)} is in two of the blobs, and one of its results hides the other`
    seen.add(module.id)
    const { memvetShard: annotation, __vitest_label__: label } = getFileMeta(module)
    if (!annotation) continue
    const run = `${annotation.suite} ${label}`
    const annotations = runs.get(run) ?? []
    annotations.push(annotation)
    runs.set(run, annotations)
  }
  if (modules.length === 0) return 'the blobs hold no test file'
  return [...runs.values()].map(findShardSetError).find(Boolean)
}

function findShardSetError(annotations: ShardAnnotation[]): string | undefined {
  const { count: shardCount, totalFileCount } = annotations[0] as ShardAnnotation
  const mismatched = annotations.find((annotation) => annotation.count !== shardCount)
  if (mismatched)
    return `some blobs are of a run in ${formatCount(shardCount, 'shard')}, and some of a run in ${mismatched.count}`
  // Counts files, not shards, since a shard may legitimately be empty.
  if (annotations.length === totalFileCount) return undefined
  const present = new Set(annotations.map(({ index }) => index))
  const absent = Array.from({ length: shardCount }, (_, index) => index + 1).filter((index) => !present.has(index))
  const cause =
    absent.length > 0 ? `, and nothing of shard ${absent.map((index) => `${index}/${shardCount}`).join(', ')}` : ''
  return `the blobs hold ${annotations.length} of the run's ${formatCount(totalFileCount, 'test file')}${cause}`
}
