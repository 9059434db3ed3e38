import { getAllocationFrames } from '../findings/causes.ts'
import type { Frame } from '../findings/finding.ts'
import { describeFrame, toPrintable } from '../findings/format-findings.ts'
import { getStackKey } from '../findings/frames.ts'
import type { PeakSite } from '../report/heap-peak.ts'
import { formatBytesInBlocks, formatCount } from '../text.ts'
import type { HeapTotals, HeapUsage } from './heap-account.ts'

const MAX_LISTED_SITE_COUNT = 5
const MAX_SOURCELESS_FRAME_COUNT = 4

/** Collapses consecutive unnamed frames of one object, as in a stripped library: they add no information. */
function collapseUnnamedFrames(stack: Frame[]): Frame[] {
  const isRepeat = (frame: Frame, previous?: Frame): boolean =>
    previous !== undefined && !frame.function && !previous.function && frame.object === previous.object
  return stack.filter((frame, index) => !isRepeat(frame, stack[index - 1]))
}

/** Returns one `HeapShare` per distinct stack after `trimStack`, in descending order of `measure`. */
export function groupUsageByStack(
  { bySite }: HeapUsage,
  measure: keyof HeapTotals = 'bytes',
  trimStack: (stack: Frame[]) => Frame[] = (stack) => stack,
): PeakSite[] {
  const shares = new Map<string, PeakSite>()
  for (const [site, { bytes, blocks }] of bySite) {
    if (blocks === 0) continue
    const stack = trimStack(collapseUnnamedFrames(site.stack ?? []))
    const share = shares.get(getStackKey(stack)) ?? { bytes: 0, blocks: 0, stack }
    shares.set(getStackKey(stack), { bytes: share.bytes + bytes, blocks: share.blocks + blocks, stack })
  }
  return [...shares.values()].sort((a, b) => b[measure] - a[measure])
}

/** Selects the allocating frames. Without debug information, falls back to the frames that have function names. */
function selectRelevantFrames(stack: Frame[]): Frame[] {
  // Of the frames in libc or a standard library, keep only the one that user code called.
  const start = Math.max(stack.findIndex(({ file }) => file) - 1, 0)
  const named = stack.filter((frame) => frame.function)
  return (
    getAllocationFrames(stack.slice(start)) ?? (named.length > 0 ? named : stack).slice(0, MAX_SOURCELESS_FRAME_COUNT)
  )
}

/** The largest sites, each with the lines that allocate. */
export function describeLargestSites(usage: HeapUsage, measure: keyof HeapTotals): string[] {
  const shares = groupUsageByStack(usage, measure, selectRelevantFrames)
  const lines = shares
    .slice(0, MAX_LISTED_SITE_COUNT)
    .flatMap((share) => [
      `  ${formatBytesInBlocks(share)}`,
      ...share.stack.map((frame) => `   ❯ ${toPrintable(describeFrame(frame))}`),
    ])
  const omittedShares = shares.slice(MAX_LISTED_SITE_COUNT)
  const sumOmitted = (key: keyof HeapTotals): number => omittedShares.reduce((total, share) => total + share[key], 0)
  const others = formatBytesInBlocks({ bytes: sumOmitted('bytes'), blocks: sumOmitted('blocks') })
  return omittedShares.length > 0
    ? [...lines, `  … and ${others} at ${formatCount(omittedShares.length, 'more site')}`]
    : lines
}
