import type { RawFinding } from './raw-finding.ts'

/** The limit on the estimated size of a report of the raw findings, which also bounds memory use. */
const MAX_REPORT_CHARACTERS = 24_000_000
const CHARACTERS_PER_FINDING = 1000
const CHARACTERS_PER_FRAME = 50

export const REPORT_SIZE_EXCEEDED_REASON =
  'There are more distinct errors than one report holds (about 20,000 with short stacks), and the rest were left out. Fix or suppress these first.'

export function estimateFindingSize(rawFinding: RawFinding): number {
  const frameCount = rawFinding.related.reduce((sum, { stack }) => sum + stack.length, rawFinding.stack.length)
  return CHARACTERS_PER_FINDING + CHARACTERS_PER_FRAME * frameCount + JSON.stringify(rawFinding).length
}

/** Bounds the total size of the findings that are retained from logs of any size. */
export class ReportSizeLimit {
  #remainingSize = MAX_REPORT_CHARACTERS
  #isExceeded = false

  get isExceeded(): boolean {
    return this.#isExceeded
  }

  /** Reserves `size` characters. Returns false if the limit is, or already was, exceeded. */
  tryReserve(size: number): boolean {
    if (size > this.#remainingSize) this.#isExceeded = true
    if (this.#isExceeded) return false
    this.#remainingSize -= size
    return true
  }

  release(size: number): void {
    this.#remainingSize += size
  }
}
