import { getStackKey, isLoaderBlock, isRuntimeBlock, isStartupBlock } from '../../findings/frames.ts'
import {
  createLeakFinding,
  formatSummary,
  getSiteKey,
  type HeapSite,
  type RawFinding,
  type RawFrame,
} from '../../findings/raw-finding.ts'
import { estimateFindingSize, type ReportSizeLimit } from '../../findings/report-size-limit.ts'
import { getVisibleFrames } from '../../findings/visible-frames.ts'
import type { LeakKind } from '../../options.ts'
import { formatCount } from '../../text.ts'
import { createCrashFinding, isFaultSignal } from '../termination-findings.ts'
import { TRAP_OR_UNKNOWN_INSTRUCTION } from './diagnose.ts'
import { isLeakRecord, readHeapSite, readStack, readToolError } from './records.ts'
import { findChild, getChildText, type XmlElement } from './xml.ts'

/** Reads a `fatal_signal` record. `crash` is set only for a fault, and not for a request to terminate. */
export function readFatalSignal(record: XmlElement): { name: string; stack: RawFrame[]; crash?: RawFinding } {
  const name = getChildText(record, 'signame') ?? 'a signal'
  const stack = readStack(findChild(record, 'stack'))
  const cause = getChildText(record, 'event') === 'Illegal opcode' ? TRAP_OR_UNKNOWN_INSTRUCTION : undefined
  return { name, stack, crash: isFaultSignal(name) ? createCrashFinding(name, stack, cause) : undefined }
}

/** A possible leak is always reported, as a warning unless `leakKinds` has it. A runtime's own blocks are not. */
export function isReportedLeak({ leakKind, stack }: RawFinding, leakKinds: readonly LeakKind[]): boolean {
  if (isLoaderBlock(stack)) return false
  if (leakKind === 'possible') return !isStartupBlock(stack) && !isRuntimeBlock(stack)
  return leakKinds.some((kind) => kind === leakKind)
}

/** Filters the findings of parsed logs, and receives each process's log once it is closed. */
export interface LogSink {
  leakKinds: readonly LeakKind[]
  sizeLimit: ReportSizeLimit
  /** Returns the raw finding to store, or undefined to discard it. */
  filterFinding(rawFinding: RawFinding): RawFinding | undefined
  /** Whether `error` is a known false positive of Valgrind. */
  isArtefact?(error: XmlElement): boolean
  addProcessLog(log: ProcessLog): void
}

export type LeakState = HeapSite['state']
export type LeakTotal = Pick<HeapSite, 'bytes' | 'blocks'>

/** The parsed Valgrind log of one process, from XML or text. */
export class ProcessLog {
  tool = 'memcheck'
  pid: number | undefined
  parentPid: number | undefined
  /** The process is known to be a fork, and so inherited its parent's error count. */
  isFork = false
  /** The end of Valgrind's log was read. */
  hasEnded = false
  /** The log shows that Valgrind listed the descriptors that were open at exit, if there were any. */
  listsDescriptors = false
  /** The signal that terminated the process. */
  signal: string | undefined
  /** How many distinct errors Valgrind counted, and how many of them the log described. */
  totalErrorCount = 0
  describedErrorCount = 0
  /** Reasons why the check or the log is incomplete, other than a missing end. */
  readonly incompleteReasons: Set<string> = new Set()
  /** The size that the raw findings have reserved from `sizeLimit`. */
  reservedSize = 0

  readonly #sink: LogSink
  readonly #errors = new Map<string, RawFinding>()
  readonly #leaks = new Map<string, RawFinding>()
  readonly #listedBlockCounts = new Map<LeakState, number>()
  readonly #leakTotals = new Map<LeakState, LeakTotal>()

  constructor(sink: LogSink) {
    this.#sink = sink
  }

  /** Adds an `error` or a `fatal_signal` record. */
  addRecord(record: XmlElement): void {
    if (record.name === 'fatal_signal') this.#addSignal(record)
    else if (isLeakRecord(record)) this.#addLeak(record)
    else if (!this.#sink.isArtefact?.(record)) this.#addError(readToolError(record, this.tool))
  }

  /** A program may request its own leak checks. Only the check at exit must list every block that it counts. */
  beginFinalLeakCheck(): void {
    this.#listedBlockCounts.clear()
    this.#leakTotals.clear()
  }

  setLeakTotal(state: LeakState, total: LeakTotal): void {
    this.#leakTotals.set(state, total)
  }

  /** Returns how many blocks the last leak check counted in `state` but did not list. */
  countUnlistedBlocks(state: LeakState): number {
    return Math.max(0, (this.#leakTotals.get(state)?.blocks ?? 0) - (this.#listedBlockCounts.get(state) ?? 0))
  }

  /** Passes this log to the sink. */
  close(): void {
    if (this.hasEnded && !this.signal) this.#reconcileLeaks()
    this.#sink.addProcessLog(this)
  }

  getRawFindings(): RawFinding[] {
    return [...this.#errors.values(), ...this.#leaks.values()]
  }

  #reconcileLeaks(): void {
    for (const [state, total] of this.#leakTotals) {
      const unlistedCount = this.countUnlistedBlocks(state)
      if (unlistedCount === 0 || !this.#sink.leakKinds.includes(state)) continue
      this.incompleteReasons.add(
        `Valgrind counted ${formatCount(unlistedCount, 'block')} of the leak kind "${state}" that it did not list. Run it with --leak-check=full --show-leak-kinds=all.`,
      )
      if (unlistedCount === total.blocks)
        this.#storeFinding(this.#leaks, state, createLeakFinding({ ...total, stack: [] }, state))
    }
  }

  #addSignal(record: XmlElement): void {
    const { name, crash } = readFatalSignal(record)
    this.signal = name
    if (crash) this.#addError(crash)
  }

  #addError(rawFinding: RawFinding): void {
    const { kind, rule, ruleDetail, stack } = rawFinding
    if (kind === 'fd-leak') this.listsDescriptors = true
    // A descriptor with no stack was inherited, so the program need not close it.
    if (kind === 'fd-leak' && (stack.length === 0 || !this.#sink.leakKinds.includes('descriptor'))) return
    const needsMessage = kind === 'fd-leak' || getVisibleFrames(stack).length === 0
    const key = [kind, rule, ruleDetail, getStackKey(stack), needsMessage && formatSummary(rawFinding)].join()
    if (!this.#errors.has(key)) this.#storeFinding(this.#errors, key, rawFinding)
  }

  #addLeak(record: XmlElement): void {
    const site = readHeapSite(record)
    // A program that was killed never ran its clean-up.
    if (!site || this.signal) return
    this.#listedBlockCounts.set(site.state, (this.#listedBlockCounts.get(site.state) ?? 0) + site.blocks)
    const leak = createLeakFinding(site, site.state)
    if (!isReportedLeak(leak, this.#sink.leakKinds)) return
    // Each leak check lists cumulative totals. A delta leak check may list a site that is now empty.
    const key = getSiteKey(site)
    const previous = this.#leaks.get(key)
    if (site.blocks === 0 && site.bytes === 0) return
    if (previous) Object.assign(previous, { bytes: site.bytes, blocks: site.blocks })
    else this.#storeFinding(this.#leaks, key, leak)
  }

  #storeFinding(findingsByKey: Map<string, RawFinding>, key: string, unfiltered: RawFinding): void {
    const { sizeLimit } = this.#sink
    const rawFinding = sizeLimit.isExceeded ? undefined : this.#sink.filterFinding(unfiltered)
    if (!rawFinding) return
    const reservedSize = estimateFindingSize(rawFinding)
    if (!sizeLimit.tryReserve(reservedSize)) return
    this.reservedSize += reservedSize
    // Store a deep copy, since a sliced string would keep the whole chunk of the log in memory.
    findingsByKey.set(key, JSON.parse(JSON.stringify(rawFinding)))
  }
}
