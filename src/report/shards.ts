import { isObject } from '../options.ts'

/** The selection results that one shard cannot evaluate alone, since another shard may run matching tests. */
export interface SelectionOutcome {
  /** The filter patterns that matched no test and no case. */
  unmatchedPatterns?: string[]
  /** No test ran a program of the project. */
  checkedNothing?: boolean
}

/** The part of a test run that a report covers. */
export interface Shard extends SelectionOutcome {
  /** 1-based. */
  index: number
  count: number
  /** Identifies the list of tests. Equal for all the shards of one run. */
  suite: string
}

export function isShard(value: unknown): value is Shard {
  if (!isObject(value)) return false
  return Number.isInteger(value.index) && Number.isInteger(value.count) && Array.isArray(value.unmatchedPatterns ?? [])
}

/** Returns the reasons why a run is incomplete, given the selection results of all its parts. */
export function findSelectionIncompleteReasons(parts: readonly SelectionOutcome[]): string[] {
  const unmatched = (parts[0]?.unmatchedPatterns ?? []).filter((pattern) =>
    parts.every(({ unmatchedPatterns }) => unmatchedPatterns?.includes(pattern)),
  )
  if (unmatched.length > 0) return unmatched.map((pattern) => `No test or case matches --filter ${pattern}.`)
  if (!parts.every(({ checkedNothing }) => checkedNothing)) return []
  return ["No test ran a program from the project's source or build directory. Name the test programs themselves."]
}

/** Returns the reasons why `reports` do not form whole runs. Each shard of a run must be present exactly once. */
export function findMergeIncompleteReasons(reports: { checker: string; shard?: Shard }[]): string[] {
  const shards = reports.flatMap(({ shard }) => shard ?? [])
  const runs = [...Map.groupBy(shards, ({ suite }) => suite).values()]
  // One suite may have been run under several checkers, so a shard may appear once for each checker.
  const shardKeys = reports.flatMap(({ checker, shard }) => (shard ? `${checker} ${shard.suite} ${shard.index}` : []))
  if (new Set(shardKeys).size === shardKeys.length && runs.every(hasEveryShardEqually))
    return runs.flatMap(findSelectionIncompleteReasons)
  return ['a shard is missing, or is here twice. Give one report from each shard of a run.']
}

function hasEveryShardEqually(shards: Shard[]): boolean {
  const { count } = shards[0] as Shard
  const countShards = (shardIndex: number): number => shards.filter(({ index }) => index === shardIndex).length
  return shards.every((shard) => shard.count === count && countShards(shard.index) * count === shards.length)
}
