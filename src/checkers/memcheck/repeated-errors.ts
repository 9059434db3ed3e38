import type { RawFinding, RawFrame } from '../../findings/raw-finding.ts'
import { formatCount } from '../../text.ts'
import { createIncompleteLogError } from '../log-file.ts'
import type { LoggedError } from './host-xml.ts'
import { type MonitorParagraph, parseMonitorOutput } from './monitor-output.ts'

interface KnownError {
  error: LoggedError
  /** Occurrences since the error was logged. */
  occurrenceCount: number
  /** Occurrences of earlier errors with the same key, from before Valgrind's deduplication was reset. */
  countBeforeReset: number
}

export function getErrorKey(errorText: string, stack: RawFrame[]): string {
  return `${errorText}@${stack.slice(0, 8).map(({ address }) => address)}`
}

export function getParagraphKey({ heading, stack }: MonitorParagraph): string {
  return getErrorKey(heading.at(-1) ?? '', stack)
}

/** Parses the output of `v.info all_errors` into an occurrence count for each error key. */
export function parseErrorTotals(commandOutput: string): Map<string, number> {
  const totals = new Map<string, number>()
  for (const paragraph of parseMonitorOutput(commandOutput)) {
    const errorCount = Number(/(\d+) errors in context/.exec(paragraph.heading.join())?.[1] ?? 0)
    totals.set(getParagraphKey(paragraph), (totals.get(getParagraphKey(paragraph)) ?? 0) + errorCount)
  }
  return totals
}

/**
 * Valgrind logs an error once and only counts its repeats, so a second test with an error at the same line
 * would appear clean. This class matches each counted occurrence to a logged error.
 */
export class RepeatedErrorCounter {
  readonly #knownErrors: Map<string, KnownError>
  /** How many of the errors that the host counts have been matched to a logged error. */
  #accountedCount: number

  constructor(parent?: RepeatedErrorCounter) {
    this.#knownErrors = new Map(parent ? parent.#knownErrors : [])
    this.#accountedCount = parent ? parent.#accountedCount : 0
  }

  addLoggedError(error: LoggedError): void {
    this.#accountedCount++
    if (!error.identity) return
    const key = getErrorKey(error.identity.what, error.rawFinding.stack)
    const previous = this.#knownErrors.get(key)
    this.#knownErrors.set(key, {
      error,
      occurrenceCount: 1,
      countBeforeReset: previous ? previous.occurrenceCount + previous.countBeforeReset : 0,
    })
  }

  /** Returns the known errors whose repeats account for the remainder of `total`. Throws if any is unmatched. */
  findRepeatedErrors(
    total: number,
    newErrors: LoggedError[],
    runMonitorCommand: (command: string) => string,
  ): LoggedError[] {
    if (total <= this.#accountedCount) return []
    // `v.info last_error` identifies the repeat only if no other error has occurred.
    const lastError =
      total === this.#accountedCount + 1 && newErrors.length === 0 ? this.#findLastError(runMonitorCommand) : undefined
    const repeated = lastError ? [lastError] : this.#findAllRepeats(runMonitorCommand)
    const missingCount = total - this.#accountedCount
    if (missingCount > 0)
      throw createIncompleteLogError(
        `Valgrind counted ${formatCount(missingCount, 'error')} that its log does not show`,
      )
    return repeated
  }

  /** A terminated process cannot run monitor commands, but its final <errorcounts> has the counts by error id. */
  findRepeatsInFinalCounts(counts: ReadonlyMap<string, number>): LoggedError[] {
    const hasIncreased = ({ error, occurrenceCount: knownCount }: KnownError): boolean =>
      (counts.get(error.identity?.unique ?? '') ?? 0) > knownCount
    return counts.size > 0 ? [...this.#knownErrors.values()].filter(hasIncreased).map(({ error }) => error) : []
  }

  #findLastError(runMonitorCommand: (command: string) => string): LoggedError | undefined {
    const key = parseMonitorOutput(runMonitorCommand('v.info last_error'))
      .map(getParagraphKey)
      .find((candidate) => this.#knownErrors.has(candidate))
    return key === undefined ? undefined : this.#incrementCount(key, 1)
  }

  #findAllRepeats(runMonitorCommand: (command: string) => string): LoggedError[] {
    return [...parseErrorTotals(runMonitorCommand('v.info all_errors'))].flatMap(([key, total]) => {
      const knownError = this.#knownErrors.get(key)
      const increase = knownError ? total - knownError.occurrenceCount - knownError.countBeforeReset : 0
      return increase > 0 ? this.#incrementCount(key, increase) : []
    })
  }

  #incrementCount(key: string, increase: number): LoggedError {
    const knownError = this.#knownErrors.get(key) as KnownError
    this.#knownErrors.set(key, { ...knownError, occurrenceCount: knownError.occurrenceCount + increase })
    this.#accountedCount += increase
    return knownError.error
  }
}

/** Returns the raw findings of the newly logged errors, followed by those of the repeated errors. */
export function toRawFindings(newErrors: LoggedError[], repeated: LoggedError[]): RawFinding[] {
  const newErrorSet = new Set(newErrors)
  const previouslyLogged = repeated.filter((error) => !error.isIgnored && !newErrorSet.has(error))
  return [
    ...newErrors.filter(({ isIgnored }) => !isIgnored).map(({ rawFinding }) => rawFinding),
    ...previouslyLogged.map(({ rawFinding }): RawFinding => ({ ...rawFinding, repeat: true })),
  ]
}
