import { getMonotonicTime } from '../clock.ts'
import type { ProgressCallback } from '../faults/sweep.ts'
import type { Finding } from '../findings/finding.ts'
import { getStackKey } from '../findings/frames.ts'
import { createLeakFinding, type HeapSite } from '../findings/raw-finding.ts'
import { getVisibleFrames } from '../findings/visible-frames.ts'
import { type Body, createCheckScope, requireCalls, runChecked, type Steps } from '../session/scopes/check.ts'
import type { ScopeParticipant } from '../session/scopes/scope.ts'
import { formatBriefValue } from '../text.ts'

export interface GrowthOptions {
  /** How often to run the body. By default 64, and up to 512 if it is quick and the heap still grows. */
  rounds?: number
}

interface SiteTimeSeries {
  library: ScopeParticipant
  site: HeapSite
  /** Live bytes and blocks, by iteration. */
  samples: Map<number, { bytes: number; blocks: number }>
}

const DEFAULT_ITERATION_COUNT = 64
const MAX_ITERATION_COUNT = 512
/** More iterations distinguish a large cache from a leak, so they are added while the total fits in this time. */
const TIME_BUDGET_MS = 4000
const SAMPLE_COUNT = 16

/**
 * Repeats `body`, and reports the allocation sites whose live blocks keep growing. A site must grow in each of the last
 * two doublings of the iteration count: a cache stops growing, while even a vector that doubles does not.
 */
export function* detectHeapGrowth(
  body: Body,
  { rounds }: GrowthOptions,
  progress?: ProgressCallback,
): Steps<Finding[]> {
  if (rounds !== undefined && !(Number.isInteger(rounds) && rounds >= 4))
    throw new RangeError(`"rounds" must be a whole number from 4 up, but got ${formatBriefValue(rounds)}.`)
  const series = new Map<string, SiteTimeSeries>()
  const libraries = new Set<ScopeParticipant>()
  let leaks: Finding[] = []
  const startTime = getMonotonicTime()
  let iterationCount = rounds ?? DEFAULT_ITERATION_COUNT
  for (let iteration = 1; iteration <= iterationCount; iteration++) {
    const scope = yield* runChecked(body, createCheckScope())
    if (iteration === 1) requireCalls(scope)
    if (scope.findings.some(({ kind }) => kind !== 'leak')) return scope.findings
    if (leaks.length === 0) leaks = scope.findings
    for (const library of scope.participants) libraries.add(library)
    if (
      iteration % Math.ceil(iterationCount / SAMPLE_COUNT) === 0 ||
      getCheckpoints(iterationCount).includes(iteration)
    )
      sampleLiveBlocks(libraries, iteration, series)
    const isStillGrowing = (): boolean =>
      [...series.values()].some((entry) => getBytesAt(entry, iterationCount) > getBytesAt(entry, iterationCount / 2))
    if (
      iteration === iterationCount &&
      !rounds &&
      iterationCount < MAX_ITERATION_COUNT &&
      getMonotonicTime() - startTime < TIME_BUDGET_MS / 2 &&
      isStillGrowing()
    )
      iterationCount *= 2
    progress?.(iteration, iterationCount)
  }
  return [
    ...leaks,
    ...[...series.values()]
      .filter((entry) => isGrowing(entry, iterationCount))
      .flatMap((entry) => createGrowthFindings(entry, iterationCount)),
  ]
}

function getCheckpoints(last: number): [quarter: number, half: number, last: number] {
  return [Math.floor(last / 4), Math.floor(last / 2), last]
}

function sampleLiveBlocks(
  libraries: Set<ScopeParticipant>,
  iteration: number,
  series: Map<string, SiteTimeSeries>,
): void {
  for (const [index, library] of [...libraries].entries()) {
    for (const site of library.getLiveBlocks().values()) {
      const key = `${index} ${getStackKey(getVisibleFrames(site.stack))}`
      const entry = series.get(key) ?? { library, site, samples: new Map() }
      const { bytes = 0, blocks = 0 } = entry.samples.get(iteration) ?? {}
      entry.samples.set(iteration, { bytes: bytes + site.bytes, blocks: blocks + site.blocks })
      series.set(key, entry)
    }
  }
}

function getBytesAt({ samples }: SiteTimeSeries, iteration: number): number {
  return samples.get(iteration)?.bytes ?? 0
}

function isGrowing(series: SiteTimeSeries, iterationCount: number): boolean {
  const [quarter = 0, half = 0, end = 0] = getCheckpoints(iterationCount).map((iteration) =>
    getBytesAt(series, iteration),
  )
  // A steady leak grows twice as much in the last interval. A cache that is filling up grows less.
  return half > quarter && end - half >= half - quarter
}

function createGrowthFindings({ library, site, samples }: SiteTimeSeries, iterationCount: number): Finding[] {
  const [, half] = getCheckpoints(iterationCount)
  const [before, after] = [half, iterationCount].map((round) => samples.get(round) ?? { bytes: 0, blocks: 0 }) as [
    HeapSite,
    HeapSite,
  ]
  const growth = {
    bytesPerRound: Math.round((100 * (after.bytes - before.bytes)) / (iterationCount - half)) / 100,
    samples: [...samples].map(([round, { bytes }]) => ({ round, bytes })),
  }
  return library.toFindings([{ ...createLeakFinding({ ...after, stack: site.stack }, 'growth'), growth }])
}
