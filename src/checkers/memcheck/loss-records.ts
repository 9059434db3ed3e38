import { addSites, getSiteKey, type HeapSite, type HeapSnapshot } from '../../findings/raw-finding.ts'
import { CENSUS, type Reply } from '../../forkserver/protocol.ts'
import { createIncompleteLogError } from '../log-file.ts'

/** Runs a leak check, and returns its totals and its loss records. */
export type LeakCheckRunner = (mode: number, roots: readonly bigint[]) => { counts: Reply<'census'>; sites: HeapSite[] }

function sumSites(snapshot: HeapSnapshot, state: HeapSite['state'], field: 'bytes' | 'blocks'): number {
  let total = 0
  for (const site of snapshot.values()) if (site.state === state) total += site[field]
  return total
}

function filterByState(state: HeapSite['state'], snapshot: HeapSnapshot): HeapSnapshot {
  return new Map([...snapshot].filter(([, site]) => site.state === state))
}

/** Memcheck's loss records, verified against the totals that Memcheck returned to the host. */
export class LossRecords {
  readonly #runLeakCheck: LeakCheckRunner
  /** All lost sites so far. Valgrind is asked only for the loss records that changed since its last leak check. */
  #lostSnapshot: HeapSnapshot
  #lostBytes: number
  #lostBlockCount: number
  /** The lost block count of Valgrind's last leak check. */
  #lastReportedBlockCount: number
  #hasPossiblyLostBlocks = false

  constructor(runLeakCheck: LeakCheckRunner, parent?: LossRecords) {
    this.#runLeakCheck = runLeakCheck
    this.#lostSnapshot = parent ? parent.#lostSnapshot : new Map()
    this.#lostBytes = parent ? parent.#lostBytes : 0
    this.#lostBlockCount = parent ? parent.#lostBlockCount : 0
    this.#lastReportedBlockCount = parent ? parent.#lastReportedBlockCount : 0
  }

  findLostBlocks(roots: readonly bigint[]): HeapSnapshot {
    const { counts, sites } = this.#runLeakCheck(CENSUS.changes, roots)
    this.#hasPossiblyLostBlocks = counts.possibleBlocks > 0
    if (sites.length > 0) {
      const mergedSites = new Map([...this.#lostSnapshot, ...sites.map((site) => [getSiteKey(site), site] as const)])
      this.#setLostSnapshot(new Map([...mergedSites].filter(([, { blocks }]) => blocks > 0)))
    }
    const hasUnlistedChange = sites.length === 0 && counts.lostBlocks !== this.#lastReportedBlockCount
    this.#lastReportedBlockCount = counts.lostBlocks
    // A leak check that the library requests resets the baseline, so the next delta omits changes.
    if (hasUnlistedChange || !this.#matchesTotals(counts)) this.#takeSnapshot(CENSUS.lost, roots)
    return this.#lostSnapshot
  }

  findPossiblyLostBlocks(roots: readonly bigint[]): HeapSnapshot {
    return this.#hasPossiblyLostBlocks
      ? filterByState('possible', this.#takeSnapshot(CENSUS.suspect, roots))
      : new Map()
  }

  findAllBlocks(roots: readonly bigint[]): HeapSnapshot {
    return this.#takeSnapshot(CENSUS.everything, roots)
  }

  #takeSnapshot(mode: number, roots: readonly bigint[]): HeapSnapshot {
    const { counts, sites } = this.#runLeakCheck(mode, roots)
    this.#lastReportedBlockCount = counts.lostBlocks
    const snapshot = addSites(new Map(), sites)
    this.#setLostSnapshot(filterByState('definite', snapshot))
    const isComplete =
      this.#matchesTotals(counts) &&
      (mode < CENSUS.suspect || sumSites(snapshot, 'possible', 'blocks') === counts.possibleBlocks) &&
      (mode < CENSUS.everything || sumSites(snapshot, 'reachable', 'blocks') === counts.reachableBlocks)
    if (!isComplete) throw createIncompleteLogError("Valgrind's loss records do not match its leak totals")
    return snapshot
  }

  #setLostSnapshot(snapshot: HeapSnapshot): void {
    this.#lostSnapshot = snapshot
    this.#lostBytes = sumSites(snapshot, 'definite', 'bytes')
    this.#lostBlockCount = sumSites(snapshot, 'definite', 'blocks')
  }

  #matchesTotals({ lostBytes, lostBlocks, suppressedBytes }: Reply<'census'>): boolean {
    // A block that Valgrind's default suppressions hide may be indirectly lost through a listed block, or the reverse.
    const hasMatchingBytes = Math.abs(this.#lostBytes - lostBytes) <= suppressedBytes
    // `lostBlocks` includes indirectly lost blocks, and the loss records do not.
    const blocks = this.#lostBlockCount
    return hasMatchingBytes && blocks <= lostBlocks && (blocks > 0 || lostBlocks === 0 || suppressedBytes > 0)
  }
}
