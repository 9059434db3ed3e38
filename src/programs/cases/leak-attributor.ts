import { readErrorText, readHeapSite, readMainStack } from '../../checkers/memcheck/records.ts'
import { findChild, getChildText, type XmlElement } from '../../checkers/memcheck/xml.ts'
import { isLoaderBlock } from '../../findings/frames.ts'
import { createLeakFinding, getSiteKey, type RawFinding, type RawFrame } from '../../findings/raw-finding.ts'
import {
  AllocationSiteTracker,
  type BlockState,
  type BlockTotals,
  type LeakCheckContext,
  type SiteTotals,
  ZERO_TOTALS,
} from './allocation-site-tracker.ts'
import { type AttributionScope, isCase } from './attribution-scope.ts'

/** One record of a leak check: the blocks from one allocation stack that are in one state. */
export interface LossRecord extends BlockTotals {
  state: BlockState
  stack: RawFrame[]
  /** `bytes`, excluding the indirectly lost blocks. */
  directBytes: number
  /** The totals at the previous leak check. Absent unless the check lists deltas. */
  previous?: BlockTotals
  /** How many records the check has, listed or not. */
  recordCount: number
}

const LOSS_RECORD_DELTA = /^[\d,]+ \(([+-][\d,]+)\) .*bytes in [\d,]+ \(([+-][\d,]+)\) blocks/

function parseNumber(text = ''): number {
  return Number(text.replaceAll(',', ''))
}

export function readLossRecord(error: XmlElement): LossRecord {
  const readAmount = (name: string): number => parseNumber(getChildText(findChild(error, 'xwhat'), name))
  const [bytes, blocks] = [readAmount('leakedbytes'), readAmount('leakedblocks')]
  const text = readErrorText(error)
  const [, byteDelta, blockDelta] = LOSS_RECORD_DELTA.exec(text) ?? []
  const directBytes = /\(([\d,]+) (?:\S+ )?direct/.exec(text)?.[1]
  return {
    ...(readHeapSite(error) ?? { state: 'indirect', bytes, blocks, stack: readMainStack(error) }),
    directBytes: directBytes ? parseNumber(directBytes) : bytes,
    previous: byteDelta
      ? { bytes: bytes - parseNumber(byteDelta), blocks: blocks - parseNumber(blockDelta) }
      : undefined,
    recordCount: parseNumber(/ of ([\d,]+)$/.exec(text)?.[1]),
  }
}

/** Attributes the blocks that a process leaks to the scopes that allocated them. */
export class LeakAttributor {
  readonly #sitesByKey = new Map<string, AllocationSiteTracker>()
  readonly #outsideCases: AttributionScope

  constructor(outside: AttributionScope) {
    this.#outsideCases = outside
  }

  /** Processes the leak check at a fork, whose blocks all belong to the parent. */
  inheritBlocks(records: LossRecord[]): void {
    for (const [site, totals] of this.#groupBySite(records)) site.inheritTotals(totals)
  }

  /** The latest totals of every site, for a fork that ran no leak check of its own as it started. */
  listRecords(): LossRecord[] {
    return [...this.#sitesByKey.values()].flatMap((site) => site.listRecords())
  }

  /** Processes a leak check that lists what changed while `current` ran. */
  updateAtBoundary(records: LossRecord[], current: AttributionScope): void {
    const changes = this.#groupBySite(records)
    // When the heap is empty, Valgrind drops its records without listing the change. Its next check lists them all.
    if (records.length === records[0]?.recordCount) {
      const absent = { ...ZERO_TOTALS, previous: ZERO_TOTALS }
      for (const site of this.#sitesByKey.values().filter(({ hasLiveBlocks }) => hasLiveBlocks))
        changes.set(site, { reachable: absent, possible: absent, ...changes.get(site) })
    }
    this.#applyChanges(changes, current, false)
  }

  /** Processes the leak check at exit, which lists every site, but has reachable blocks only if `listsReachable`. */
  updateAtExit(records: LossRecord[], current: AttributionScope, listsReachable: boolean): void {
    const changes = this.#groupBySite(records)
    const absent = {
      definite: ZERO_TOTALS,
      indirect: ZERO_TOTALS,
      possible: ZERO_TOTALS,
      ...(listsReachable && { reachable: ZERO_TOTALS }),
    }
    for (const site of this.#sitesByKey.values()) changes.set(site, { ...absent, ...changes.get(site) })
    this.#applyChanges(changes, current, !listsReachable)
  }

  *listFindings(): Generator<[AttributionScope, RawFinding]> {
    for (const site of this.#sitesByKey.values()) {
      for (const [state, { owner, bytes, blocks }] of site.listLeaks())
        if (owner && bytes + blocks > 0) yield [owner, createLeakFinding({ bytes, blocks, stack: site.stack }, state)]
    }
  }

  #applyChanges(
    changes: Map<AllocationSiteTracker, Partial<SiteTotals>>,
    current: AttributionScope,
    isLiveCountUnknown: boolean,
  ): void {
    const context: LeakCheckContext = { current, outside: this.#outsideCases, isLiveCountUnknown }
    const losses = [...changes].map(([site, totals]) => ({ account: site, ...site.applyLeakCheck(totals, context) }))
    // Indirectly lost bytes are counted in the direct leak's finding, which is dropped for a failed or skipped case.
    const directOwners = losses.flatMap(({ direct }) => direct.map(({ owner }) => owner))
    const areLeaksIgnored = (owner?: AttributionScope): boolean =>
      owner !== undefined && isCase(owner) && owner.verdict !== 'passed'
    if (directOwners.length === 0 || !directOwners.every(areLeaksIgnored)) return
    for (const { account: site, indirect } of losses)
      site.addIndirectLeaks(indirect.filter(({ owner }) => !areLeaksIgnored(owner)))
  }

  #groupBySite(records: LossRecord[]): Map<AllocationSiteTracker, Partial<SiteTotals>> {
    const groups = new Map<AllocationSiteTracker, Partial<SiteTotals>>()
    for (const record of records.filter(({ stack }) => !isLoaderBlock(stack))) {
      const key = getSiteKey({ ...record, state: 'definite' })
      const site = this.#sitesByKey.getOrInsertComputed(key, () => new AllocationSiteTracker(record.stack))
      groups.getOrInsert(site, {})[record.state] = record
    }
    return groups
  }
}
