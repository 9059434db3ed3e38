import type { HeapSite, RawFrame } from '../../findings/raw-finding.ts'
import type { AttributionScope } from './attribution-scope.ts'
import type { LossRecord } from './leak-attributor.ts'

export type BlockState = HeapSite['state'] | 'indirect'
export type BlockTotals = Pick<HeapSite, 'bytes' | 'blocks'>
export type SiteTotals = Record<BlockState, BlockTotals & Pick<LossRecord, 'directBytes' | 'previous'>>

/** Some of a site's blocks, and the scope that allocated them. `owner` is absent for blocks that a fork inherited. */
interface OwnedBlocks extends BlockTotals {
  owner: AttributionScope | undefined
}

export interface LeakCheckContext {
  current: AttributionScope
  outside: AttributionScope
  /** The check does not list reachable blocks. */
  isLiveCountUnknown: boolean
}

const BLOCK_STATES = ['definite', 'indirect', 'possible', 'reachable'] as const
export const ZERO_TOTALS: SiteTotals[BlockState] = { bytes: 0, blocks: 0, directBytes: 0 }

function sumBlocks(groups: BlockTotals[]): BlockTotals {
  return groups.reduce((sum, { bytes, blocks }) => ({ bytes: sum.bytes + bytes, blocks: sum.blocks + blocks }), {
    bytes: 0,
    blocks: 0,
  })
}

/** Removes up to `blockCount` blocks from the start of `groups`, and returns them. */
function takeBlocks(groups: OwnedBlocks[], blockCount: number): OwnedBlocks[] {
  const taken: OwnedBlocks[] = []
  for (let remaining = blockCount, first = groups[0]; first && remaining > 0; first = groups[0]) {
    const blocks = Math.min(first.blocks, remaining)
    const bytes = blocks === first.blocks ? first.bytes : Math.round((first.bytes * blocks) / first.blocks)
    taken.push({ owner: first.owner, bytes, blocks })
    groups[0] = { owner: first.owner, bytes: first.bytes - bytes, blocks: first.blocks - blocks }
    if (blocks === first.blocks) groups.shift()
    remaining -= blocks
  }
  return taken
}

/** Distributes `totals` among `older`, and assigns the remaining blocks to `current`. */
function distributeBlocks(totals: BlockTotals, older: OwnedBlocks[], current: AttributionScope): OwnedBlocks[] {
  const groups = takeBlocks(older, totals.blocks)
  const blocks = totals.blocks - sumBlocks(groups).blocks
  if (blocks > 0) groups.push({ owner: current, bytes: 0, blocks })
  let remainingBytes = Math.max(totals.bytes, 0)
  return groups.map((group, index) => {
    const bytes = index === groups.length - 1 ? remainingBytes : Math.min(group.bytes, remainingBytes)
    remainingBytes -= bytes
    return { ...group, bytes }
  })
}

/** A block that a later check no longer reports was never leaked: its pointer was only hidden from the scan. */
function retractLeaks(leaks: OwnedBlocks[], change: BlockTotals): OwnedBlocks[] {
  const retracted: OwnedBlocks[] = []
  const remaining = { bytes: Math.max(-change.bytes, 0), blocks: Math.max(-change.blocks, 0) }
  for (let index = leaks.length - 1; index >= 0 && remaining.bytes + remaining.blocks > 0; index--) {
    const leak = leaks[index] as OwnedBlocks
    const taken = { owner: leak.owner, bytes: 0, blocks: 0 }
    for (const unit of ['bytes', 'blocks'] as const) {
      taken[unit] = Math.min(leak[unit], remaining[unit])
      leak[unit] -= taken[unit]
      remaining[unit] -= taken[unit]
    }
    if (taken.blocks > 0) retracted.unshift(taken)
  }
  return retracted
}

/**
 * The blocks from one allocation stack. A leak check gives only their totals, so the growth of the live blocks
 * shows which scope allocated them, and the oldest are assumed to be freed or leaked first.
 */
export class AllocationSiteTracker {
  readonly stack: RawFrame[]
  #totals: SiteTotals = { definite: ZERO_TOTALS, indirect: ZERO_TOTALS, possible: ZERO_TOTALS, reachable: ZERO_TOTALS }
  /** The reachable and the possibly lost blocks, oldest first. */
  readonly #liveBlocks: OwnedBlocks[] = []
  readonly #leaks: Record<Exclude<BlockState, 'reachable'>, OwnedBlocks[]> = {
    definite: [],
    indirect: [],
    possible: [],
  }

  constructor(stack: RawFrame[]) {
    this.stack = stack
  }

  get hasLiveBlocks(): boolean {
    return this.#liveBlocks.length > 0
  }

  inheritTotals(totals: Partial<SiteTotals>): void {
    this.#totals = { ...this.#totals, ...totals }
    const live = sumBlocks([this.#totals.reachable, this.#totals.possible])
    if (live.blocks > 0) this.#liveBlocks.push({ owner: undefined, ...live })
  }

  listRecords(): LossRecord[] {
    return BLOCK_STATES.map((state) => ({ ...this.#totals[state], state, stack: this.stack, recordCount: 0 }))
  }

  /** Processes the records of one leak check, and returns the blocks that were lost since the previous check. */
  applyLeakCheck(
    records: Partial<SiteTotals>,
    context: LeakCheckContext,
  ): { direct: OwnedBlocks[]; indirect: OwnedBlocks[] } {
    const { current, outside, isLiveCountUnknown } = context
    const before = { ...this.#totals }
    const after = { ...before, ...records }
    for (const state of ['reachable', 'possible'] as const)
      before[state] = { ...before[state], ...records[state]?.previous }
    const liveBefore = sumBlocks([before.reachable, before.possible])
    const liveAfter = sumBlocks([after.reachable, after.possible])
    // The first check of a process does not list the reachable blocks.
    const trackedBefore = sumBlocks(this.#liveBlocks)
    if (liveBefore.blocks > trackedBefore.blocks)
      this.#liveBlocks.unshift({
        owner: undefined,
        bytes: liveBefore.bytes - trackedBefore.bytes,
        blocks: liveBefore.blocks - trackedBefore.blocks,
      })
    else takeBlocks(this.#liveBlocks, trackedBefore.blocks - liveBefore.blocks)

    const getChange = (state: BlockState): BlockTotals => ({
      bytes: after[state].bytes - before[state].bytes,
      blocks: after[state].blocks - before[state].blocks,
    })
    const [direct, indirect, possible] = [getChange('definite'), getChange('indirect'), getChange('possible')]
    const lostCount = Math.max(direct.blocks + indirect.blocks, 0)
    const lostBytes = after.definite.directBytes - before.definite.directBytes + indirect.bytes
    // Code that overwrites its pointers to earlier blocks with new ones leaves the count of live blocks unchanged.
    const isReplaced =
      lostCount > liveBefore.blocks || (lostCount === liveBefore.blocks && lostBytes === liveBefore.bytes)
    const areAllOlder = isReplaced || (isLiveCountUnknown && current === outside)
    const olderCount = areAllOlder ? lostCount : Math.min(lostCount, liveBefore.blocks - liveAfter.blocks)
    const assignOwner = (group: OwnedBlocks): OwnedBlocks => ({ ...group, owner: group.owner ?? outside })
    const older = takeBlocks(this.#liveBlocks, olderCount).map(assignOwner)

    const indirectCount = lostCount - Math.max(direct.blocks, 0)
    const losses = {
      indirect: distributeBlocks({ ...indirect, blocks: Math.max(indirectCount, 0) }, older, current),
      direct: distributeBlocks({ ...direct, blocks: Math.max(direct.blocks, 0) }, older, current),
    }
    const { definite: directLeaks } = this.#leaks
    this.#liveBlocks.unshift(
      ...retractLeaks(directLeaks, direct).slice(0, Math.max(liveAfter.blocks - liveBefore.blocks, 0)),
    )
    retractLeaks(this.#leaks.indirect, indirect)
    retractLeaks(this.#leaks.possible, possible)
    // More blocks are indirectly lost through a block that was lost earlier.
    if (direct.blocks <= 0 && direct.bytes > 0)
      directLeaks.push({ owner: directLeaks.at(-1)?.owner ?? current, bytes: direct.bytes, blocks: 0 })
    directLeaks.push(...losses.direct)
    if (possible.blocks > 0) {
      const demotedCount = isLiveCountUnknown ? possible.blocks : -getChange('reachable').blocks
      const demoted = takeBlocks([...this.#liveBlocks], demotedCount).map(assignOwner)
      this.#leaks.possible.push(...distributeBlocks(possible, demoted, current))
    }

    const trackedAfter = sumBlocks(this.#liveBlocks)
    if (liveAfter.blocks > trackedAfter.blocks)
      this.#liveBlocks.push({
        owner: current,
        bytes: Math.max(liveAfter.bytes - trackedAfter.bytes, 0),
        blocks: liveAfter.blocks - trackedAfter.blocks,
      })
    else takeBlocks(this.#liveBlocks, trackedAfter.blocks - liveAfter.blocks)
    this.#totals = after
    return losses
  }

  addIndirectLeaks(groups: OwnedBlocks[]): void {
    this.#leaks.indirect.push(...groups)
  }

  *listLeaks(): Generator<[HeapSite['state'], OwnedBlocks]> {
    const { definite, indirect, possible } = this.#leaks
    for (const group of [...definite, ...indirect]) yield ['definite', group]
    for (const group of possible) yield ['possible', group]
    const { reachable } = this.#totals
    const groups = takeBlocks([...this.#liveBlocks], reachable.blocks)
    const last = groups.at(-1)
    if (last) last.bytes = Math.max(last.bytes + reachable.bytes - sumBlocks(groups).bytes, 0)
    for (const group of groups) yield ['reachable', group]
  }
}
