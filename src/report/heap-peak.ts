import type { Frame } from '../findings/finding.ts'
import { isObject } from '../options.ts'

/** The blocks that one stack allocated. */
export interface PeakSite {
  bytes: number
  blocks: number
  /** Innermost first. */
  stack: Frame[]
}

/** The heap usage of a set of calls, at the time when it was highest. */
export interface HeapPeak {
  bytes: number
  blocks: number
  /** Sorted by size, largest first. */
  sites: PeakSite[]
}

function hasAmounts(value: unknown): value is Record<string, unknown> {
  return isObject(value) && [value.bytes, value.blocks].every((amount) => Number.isSafeInteger(amount))
}

export function isHeapPeak(value: unknown): value is HeapPeak {
  const isPeakSite = (site: unknown): boolean =>
    hasAmounts(site) && Array.isArray(site.stack) && site.stack.every(isObject)
  return hasAmounts(value) && Array.isArray(value.sites) && value.sites.every(isPeakSite)
}

/** Peaks of different runs cannot be added, so a merged report keeps the highest. */
export function selectHighestPeak(reports: { peak?: HeapPeak }[]): { peak?: HeapPeak } {
  const [peak] = reports.flatMap((report) => report.peak ?? []).sort((a, b) => b.bytes - a.bytes)
  return peak ? { peak } : {}
}
