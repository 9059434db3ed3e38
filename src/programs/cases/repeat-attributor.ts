import { DESCRIPTOR_MISUSE } from '../../checkers/memcheck/host-xml.ts'
import { readError, readErrorText, readStack } from '../../checkers/memcheck/records.ts'
import { getErrorKey } from '../../checkers/memcheck/repeated-errors.ts'
import { findChild, getChildText, type XmlElement } from '../../checkers/memcheck/xml.ts'
import type { RawFinding } from '../../findings/raw-finding.ts'
import { isLargeFrameArtefact } from '../large-frames.ts'
import { type AttributionScope, CaseFunctionIndex, isCase } from './attribution-scope.ts'
import type { ErrorCountDump } from './monitor-output.ts'

const DEDUPLICATION_FRAME_COUNT = 4

interface DescribedError {
  key: string
  /** The finding for a later scope that repeats the error. Absent if the error is ignored. */
  repeatFinding?: RawFinding
  /** The case whose function is among the frames that Valgrind compares, so that no other case can repeat the error. */
  exclusiveOwner?: AttributionScope
}

/** The time between two case boundaries, with repeats that have not yet been matched to errors. */
interface RepeatInterval {
  owner: AttributionScope
  repeatCount: number
  /** How many distinct errors the process had described by the end of the interval. */
  describedCount: number
}

/** The errors that an image's processes described, by key and by Valgrind's id. A fork may repeat its parent's. */
export type DescribedErrors = Map<string, DescribedError>

/**
 * Valgrind describes an error once and then only counts it. This class attributes each repeat to its scope. A boundary
 * always has the total count and the last error. It has each error's count unless that dump has become too large,
 * and then the repeats are derived from the counts at exit.
 */
export class RepeatAttributor {
  /** Valgrind counted an error that no log describes. */
  hasUndescribedError = false
  readonly #imageErrors: DescribedErrors
  readonly #onFinding: (rawFinding: RawFinding, owner: AttributionScope) => void
  /** Separate for each process, since a fork and its parent assign the same ids to different errors. */
  readonly #errorsById: DescribedErrors = new Map()
  /** By key: how many occurrences have been attributed, and the order in which this process described them. */
  readonly #attributedCounts = new Map<string, number>()
  readonly #descriptionIndexes = new Map<string, number>()
  readonly #reportedKeys = new Map<AttributionScope, Set<string>>()
  #intervals: RepeatInterval[] = []
  #accountedCount = 0
  #describedCountAtBoundary = 0
  /** False in a fork whose inherited counts were not dumped. */
  #areCountsExact = true

  constructor(imageErrors: DescribedErrors, onFinding: (rawFinding: RawFinding, owner: AttributionScope) => void) {
    this.#imageErrors = imageErrors
    this.#onFinding = onFinding
  }

  addError(error: XmlElement, owner: AttributionScope): void {
    const isIgnored = DESCRIPTOR_MISUSE.test(getChildText(error, 'kind') ?? '') || isLargeFrameArtefact(error)
    const stack = readStack(findChild(error, 'stack'))
    const key = getErrorKey(readErrorText(error), stack)
    const rawFinding = isIgnored ? undefined : readError(error)
    const caseIndex = new CaseFunctionIndex(isCase(owner) ? [owner] : []).findCaseFrame(stack)?.index
    const isCaseSpecific = caseIndex !== undefined && caseIndex < DEDUPLICATION_FRAME_COUNT
    // This case's frames would mislead in a repeat, and a suppression that names them must not apply.
    const repeatStack = rawFinding?.stack.slice(0, isCaseSpecific ? undefined : caseIndex) ?? []
    const described: DescribedError = {
      key,
      repeatFinding: rawFinding && { ...rawFinding, stack: repeatStack, repeat: true },
      exclusiveOwner: isCaseSpecific ? owner : undefined,
    }
    const id = getChildText(error, 'unique') ?? ''
    this.#errorsById.set(id, described)
    for (const name of [key, id]) this.#imageErrors.getOrInsert(name, described)
    this.#descriptionIndexes.getOrInsert(key, this.#descriptionIndexes.size)
    this.#addCount(key, 1)
    this.#accountedCount++
    this.#reportedKeys.getOrInsert(owner, new Set()).add(key)
    if (rawFinding) this.#onFinding(rawFinding, owner)
  }

  /** A fork starts with its parent's counts. */
  inheritCounts(errorCount: number, dump: ErrorCountDump | undefined): void {
    this.#accountedCount = errorCount
    this.#areCountsExact = errorCount === 0 || dump?.totals !== undefined
    for (const [key, total] of dump?.totals ?? []) this.#attributedCounts.set(key, total)
  }

  /** Processes a case boundary, at which Valgrind had counted `errorCount` errors. */
  updateAtBoundary(errorCount: number, { totals, lastKey }: ErrorCountDump, owner: AttributionScope): void {
    const interval: RepeatInterval = {
      owner,
      repeatCount: errorCount - this.#accountedCount,
      describedCount: this.#descriptionIndexes.size,
    }
    this.#accountedCount = Math.max(this.#accountedCount, errorCount)
    // The last error is unknown if Valgrind itself suppressed it.
    const isLastRepeated =
      lastKey !== undefined &&
      this.#imageErrors.has(lastKey) &&
      (this.#descriptionIndexes.get(lastKey) ?? -1) < this.#describedCountAtBoundary
    if (interval.repeatCount > 0 && isLastRepeated) this.#attributeRepeats(lastKey, 1, interval)
    this.#describedCountAtBoundary = this.#descriptionIndexes.size
    if (interval.repeatCount > 0) this.#intervals.push(interval)
    if (totals) this.#resolveIntervals(totals)
  }

  /** Like `updateAtBoundary`, for Valgrind's counts at exit, which are keyed by error id. */
  updateAtExit(countsById: Map<string, number>, owner: AttributionScope): void {
    const totals = new Map<string, number>()
    let errorCount = 0
    for (const [id, occurrenceCount] of countsById) {
      const key = (this.#errorsById.get(id) ?? this.#imageErrors.get(id))?.key
      if (key) totals.set(key, (totals.get(key) ?? 0) + occurrenceCount)
      errorCount += occurrenceCount
    }
    this.updateAtBoundary(errorCount, { totals }, owner)
  }

  /** After an exec or a kill there are no counts at exit, so an open interval may have repeated any error. */
  closeIntervals(): void {
    if (this.#intervals.length === 0) return
    const keys = new Set(this.#imageErrors.values().map(({ key }) => key))
    for (const interval of this.#intervals.splice(0))
      this.#markUncertain(this.#findCandidates(keys, interval), interval)
  }

  #resolveIntervals(totals: Map<string, number>): void {
    const getIncrease = (key: string): number => (totals.get(key) ?? 0) - (this.#attributedCounts.get(key) ?? 0)
    const increasedKeys = new Set(totals.keys().filter((key) => getIncrease(key) > 0))
    if (increasedKeys.values().some((key) => !this.#imageErrors.has(key))) this.hasUndescribedError = true
    const intervals = this.#intervals.splice(0)
    const attributeIncrease = (key: string, count: number, interval: RepeatInterval): void => {
      this.#attributeRepeats(key, count, interval)
      if (getIncrease(key) <= 0) increasedKeys.delete(key)
    }
    const intervalsByOwner = new Map(
      intervals.map((interval) => [interval.owner as AttributionScope | undefined, interval]),
    )
    for (const key of increasedKeys) {
      const interval = intervalsByOwner.get(this.#imageErrors.get(key)?.exclusiveOwner)
      if (interval) attributeIncrease(key, Math.min(getIncrease(key), interval.repeatCount), interval)
    }
    for (const interval of intervals.filter(({ repeatCount }) => repeatCount > 0)) {
      const candidates = this.#findCandidates(increasedKeys, interval)
      const totalIncrease = candidates.reduce((sum, key) => sum + getIncrease(key), 0)
      const coversAllIncreases =
        totalIncrease <= interval.repeatCount || (intervals.length === 1 && this.#areCountsExact)
      if (coversAllIncreases || candidates.length === 1)
        for (const key of candidates)
          attributeIncrease(key, coversAllIncreases ? getIncrease(key) : interval.repeatCount, interval)
      else this.#markUncertain(candidates, interval)
    }
    for (const [key, total] of totals) this.#attributedCounts.set(key, total)
    this.#areCountsExact = true
  }

  #findCandidates(keys: Set<string>, { describedCount }: RepeatInterval): string[] {
    return [...keys].filter((key) => (this.#descriptionIndexes.get(key) ?? -1) < describedCount)
  }

  #markUncertain(candidates: string[], { owner }: RepeatInterval): void {
    const unreported = candidates.filter((key) => !this.#reportedKeys.get(owner)?.has(key))
    const repeats = unreported.flatMap((key) => this.#imageErrors.get(key)?.repeatFinding ?? [])
    owner.uncertainRepeats = [...new Set([...(owner.uncertainRepeats ?? []), ...repeats])]
  }

  #attributeRepeats(key: string, count: number, interval: RepeatInterval): void {
    this.#addCount(key, count)
    interval.repeatCount -= count
    const reported = this.#reportedKeys.getOrInsert(interval.owner, new Set())
    const repeat = this.#imageErrors.get(key)?.repeatFinding
    if (repeat && count > 0 && !reported.has(key)) this.#onFinding(repeat, interval.owner)
    reported.add(key)
  }

  #addCount(key: string, count: number): void {
    this.#attributedCounts.set(key, (this.#attributedCounts.get(key) ?? 0) + count)
  }
}
