import type { Monitor } from '../checkers/checker.ts'
import { isLoaderBlock, isRuntimeBlock, isStartupBlock } from '../findings/frames.ts'
import {
  createLeakFinding,
  diffHeapSnapshots,
  getSiteKey,
  type HeapSite,
  type HeapSnapshot,
  type RawFinding,
  type RawFrame,
} from '../findings/raw-finding.ts'
import type { LeakKind } from '../options.ts'
import type { RootSet } from './host-state/root-set.ts'

/** A call that C exits by `longjmp` never frees its arguments. */
function isAbandonedArgument(stack: RawFrame[]): boolean {
  return stack.some((frame) => frame.function?.startsWith('memvet_allocate_argument'))
}

function isLibraryBlock({ stack }: HeapSite): boolean {
  return !isLoaderBlock(stack) && !isStartupBlock(stack) && !isRuntimeBlock(stack)
}

/** The leak checks of one host. Each returns only what is new since the one before. */
export class LeakChecker {
  readonly #monitor: Monitor
  readonly #rootSet: RootSet
  /** The heap snapshots from the last check. */
  #lostSnapshot: HeapSnapshot
  #reachableSnapshot: HeapSnapshot

  constructor(monitor: Monitor, rootSet: RootSet, parent?: LeakChecker) {
    this.#monitor = monitor
    this.#rootSet = rootSet
    this.#lostSnapshot = parent ? parent.#lostSnapshot : new Map()
    this.#reachableSnapshot = parent ? parent.#reachableSnapshot : new Map()
  }

  findNewlyLost(leakKind: LeakKind): RawFinding[] {
    const before = this.#lostSnapshot
    this.#lostSnapshot = this.#monitor.findLostBlocks(this.#rootSet.listRoots())
    return diffHeapSnapshots(before, this.#lostSnapshot)
      .filter(({ stack }) => !isLoaderBlock(stack) && !isStartupBlock(stack) && !isAbandonedArgument(stack))
      .map((site) => createLeakFinding(site, leakKind))
  }

  /** Returns the blocks newly reachable from the library's globals. JS's roots are omitted: holding is no leak. */
  findNewlyReachable(leakKinds: readonly LeakKind[]): RawFinding[] {
    if (!leakKinds.includes('possible') && !leakKinds.includes('reachable')) return []
    const before = this.#reachableSnapshot
    this.#reachableSnapshot = new Map([...this.findLiveBlocks([])].filter(([, { state }]) => leakKinds.includes(state)))
    return diffHeapSnapshots(before, this.#reachableSnapshot).map((site) => createLeakFinding(site, site.state))
  }

  /**
   * Returns the possibly lost blocks that `findNewlyReachable` has not reported. Call it directly after
   * `findNewlyLost`.
   */
  findPossiblyLost(): RawFinding[] {
    const roots = this.#rootSet.listRoots()
    const possible = this.#monitor.findPossiblyLostBlocks(roots)
    // An ignored address may be an interior pointer, which must not make its block possibly lost.
    const withoutRoots = roots.length > 0 && possible.size > 0 ? this.#monitor.findPossiblyLostBlocks([]) : possible
    return diffHeapSnapshots(this.#reachableSnapshot, withoutRoots)
      .filter((site) => isLibraryBlock(site) && possible.has(getSiteKey(site)))
      .map((site) => createLeakFinding(site, 'possible'))
  }

  /** Blocks that are not lost, without libc's and memvet's own. */
  findLiveBlocks(roots: bigint[]): HeapSnapshot {
    return new Map(
      [...this.#monitor.findAllBlocks(roots)].filter(([, site]) => site.state !== 'definite' && isLibraryBlock(site)),
    )
  }

  /**
   * Call when JS uses a pointer whose scope has ended. If its block was reported as lost, removes it from the totals,
   * since freeing it would otherwise cancel out a new leak from the same stack. Returns whether the block was lost.
   */
  reclaimIfLost(address: bigint): boolean {
    const before = this.#lostSnapshot
    if (before.size === 0) return false
    this.#lostSnapshot = this.#monitor.findLostBlocks([...this.#rootSet.listRoots(), address])
    const wasLost = diffHeapSnapshots(this.#lostSnapshot, before).length > 0
    if (wasLost) this.#rootSet.ignoreLeak(address)
    return wasLost
  }
}
