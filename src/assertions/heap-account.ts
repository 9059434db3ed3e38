import type { AllocationSite } from '../session/heap-log.ts'

export interface HeapTotals {
  bytes: number
  blocks: number
}

/** Either the total allocations of some code, or its live blocks at one time. */
export interface HeapUsage extends HeapTotals {
  bySite: Map<AllocationSite, HeapTotals>
}

interface LiveBlock {
  size: number
  site: AllocationSite
}

function createEmptyUsage(): HeapUsage {
  return { bytes: 0, blocks: 0, bySite: new Map() }
}

function addUsage(usage: HeapUsage, site: AllocationSite, bytes: number, blocks: number): void {
  const siteTotals = usage.bySite.get(site) ?? { bytes: 0, blocks: 0 }
  usage.bySite.set(site, siteTotals)
  for (const sum of [usage, siteTotals]) {
    sum.bytes += bytes
    sum.blocks += blocks
  }
}

/** Adds up the blocks of one body. Releasing a block that it did not allocate changes nothing. */
export class HeapAccount {
  readonly total: HeapUsage = createEmptyUsage()
  readonly peak: HeapUsage = createEmptyUsage()
  readonly #live = createEmptyUsage()
  /** By process, and then by address. */
  readonly #blocks = new Map<object, Map<number, LiveBlock>>()
  /** Only these sites have to be copied at a new peak. */
  readonly #changedSincePeak = new Set<AllocationSite>()

  allocate(process: object, address: number, size: number, site: AllocationSite): void {
    // A block still recorded at `address` was freed by a function that memvet does not intercept.
    this.release(process, address)
    const blocks = this.#blocks.get(process) ?? new Map<number, LiveBlock>()
    this.#blocks.set(process, blocks.set(address, { size, site }))
    addUsage(this.total, site, size, 1)
    this.#changeLive(site, size, 1)
    if (this.#live.bytes > this.peak.bytes) this.#recordPeak()
  }

  release(process: object, address: number): void {
    const blocks = this.#blocks.get(process)
    const block = blocks?.get(address)
    if (!block) return
    blocks?.delete(address)
    this.#changeLive(block.site, -block.size, -1)
  }

  /** Releases all blocks of a process that has terminated. */
  releaseAll(process: object): void {
    for (const address of this.#blocks.get(process)?.keys() ?? []) this.release(process, address)
  }

  #changeLive(site: AllocationSite, bytes: number, blocks: number): void {
    addUsage(this.#live, site, bytes, blocks)
    this.#changedSincePeak.add(site)
  }

  #recordPeak(): void {
    const { bytes, blocks, bySite } = this.#live
    Object.assign(this.peak, { bytes, blocks })
    for (const site of this.#changedSincePeak) this.peak.bySite.set(site, { ...(bySite.get(site) as HeapTotals) })
    this.#changedSincePeak.clear()
  }
}
