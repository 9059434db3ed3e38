import type { LogSink, ProcessLog } from '../checkers/memcheck/process-log.ts'
import { getCallPathKey } from '../findings/bugs.ts'
import { createFindings } from '../findings/create-findings.ts'
import type { Finding } from '../findings/finding.ts'
import type { RawFinding } from '../findings/raw-finding.ts'
import { REPORT_SIZE_EXCEEDED_REASON, ReportSizeLimit } from '../findings/report-size-limit.ts'
import type { Suppression } from '../findings/suppressions.ts'
import type { LeakKind } from '../options.ts'
import { formatCount } from '../text.ts'
import type { Report } from './report.ts'

/** The filter for Valgrind's logs. memvet's JSON reports are already filtered. */
export interface LogFilter {
  leakKinds: readonly LeakKind[]
  suppressions: Suppression[]
  /** False if memvet disabled Valgrind's origin tracking. */
  origins?: boolean
  /** `leakKinds` explicitly includes 'descriptor', so a descriptor lost outside every test case is a leak too. */
  checksDescriptorsOutsideCases?: boolean
}

/** A process for which Valgrind counted more errors than its log describes. */
interface ErrorCountMismatch
  extends Pick<ProcessLog, 'isFork' | 'parentPid' | 'totalErrorCount' | 'describedErrorCount'> {
  source: string
}

const CHECKING_TOOLS = ['memcheck', 'helgrind', 'drd']
const MAX_INCOMPLETE_REASON_COUNT = 20
const MAX_TRACKED_PID_COUNT = 100_000
const MAX_PENDING_MISMATCH_COUNT = 10_000
/** Beyond this many duplicates, a process whose findings are all duplicates is omitted from the report. */
const MAX_DUPLICATE_FINDING_COUNT = 1000

/** Builds a report from the logs of any number of processes, with the reasons why it is incomplete. */
export class ReportBuilder {
  readonly #filter: LogFilter
  readonly #sizeLimit = new ReportSizeLimit()
  readonly #findings: Finding[] = []
  readonly #callPathKeys = new Set<string>()
  readonly #tools = new Set<string>()
  readonly #incompleteReasons = new Set<string>()
  readonly #pendingMismatches: ErrorCountMismatch[] = []
  readonly #pidsWithErrors = new Set<number | undefined>()
  #omittedReasonCount = 0
  #describedErrorCount = 0
  #duplicateCount = 0

  constructor(filter: LogFilter) {
    this.#filter = filter
  }

  /** Creates a sink for a log parser. `transformFinding` may change or drop a raw finding before suppressions apply. */
  createSink(
    accept: LogSink['addProcessLog'],
    transformFinding: LogSink['filterFinding'] = (rawFinding) => rawFinding,
  ): LogSink {
    const filterFinding = (original: RawFinding): RawFinding | undefined => {
      const rawFinding = transformFinding(original)
      const isSuppressed =
        rawFinding && this.#filter.suppressions.length > 0 && this.#createFindings([rawFinding]).length === 0
      return isSuppressed ? undefined : rawFinding
    }
    return { leakKinds: this.#filter.leakKinds, sizeLimit: this.#sizeLimit, filterFinding, addProcessLog: accept }
  }

  /** Adds a process's findings and incomplete reasons. The caller decides whether a truncated log is acceptable. */
  addLog(log: ProcessLog, source: string): void {
    this.#tools.add(log.tool)
    if (!CHECKING_TOOLS.includes(log.tool))
      this.addIncompleteReason(`${source}: the tool ${log.tool} checks no memory. Run Valgrind with --tool=memcheck.`)
    for (const reason of log.incompleteReasons) this.addIncompleteReason(`${source}: ${reason}`)
    this.#recordErrorCounts(log, source)
    if (!this.addFindings(log.getRawFindings())) this.discardLog(log)
  }

  /** Releases the size reserved for a log whose findings are not reported. */
  discardLog(log: ProcessLog): void {
    this.#sizeLimit.release(log.reservedSize)
  }

  /** Returns whether `rawFindings` were added to the report. */
  addFindings(rawFindings: RawFinding[]): boolean {
    const findings = this.#createFindings(rawFindings)
    const keys = findings.map(getCallPathKey)
    if (keys.every((key) => this.#callPathKeys.has(key))) {
      this.#duplicateCount += keys.length
      if (this.#duplicateCount > MAX_DUPLICATE_FINDING_COUNT) return false
    }
    for (const key of keys) this.#callPathKeys.add(key)
    for (const finding of findings) this.#findings.push(finding)
    return true
  }

  addIncompleteReason(reason: string): void {
    if (this.#incompleteReasons.size < MAX_INCOMPLETE_REASON_COUNT) this.#incompleteReasons.add(reason)
    else if (!this.#incompleteReasons.has(reason)) this.#omittedReasonCount++
  }

  buildReport(): Report {
    for (const mismatch of this.#pendingMismatches.splice(0))
      if (!this.#isInherited(mismatch)) this.#addMismatchReason(mismatch)
    const unchecked = [...this.#incompleteReasons]
    if (this.#omittedReasonCount > 0) unchecked.push(`… and ${this.#omittedReasonCount} more.`)
    if (this.#sizeLimit.isExceeded) unchecked.push(REPORT_SIZE_EXCEEDED_REASON)
    return {
      version: 1,
      checker: [...this.#tools].sort().join('+') || 'memcheck',
      complete: unchecked.length === 0,
      ...(unchecked.length > 0 && { unchecked }),
      findings: this.#findings,
    }
  }

  #createFindings(rawFindings: RawFinding[]): Finding[] {
    const { suppressions, origins, leakKinds } = this.#filter
    const isWarning = ({ leakKind }: RawFinding): boolean => leakKind === 'possible' && !leakKinds.includes(leakKind)
    return createFindings(rawFindings, { getCall: () => undefined, isWarning, suppressions, origins })
  }

  #recordErrorCounts(
    { pid, parentPid, isFork, totalErrorCount, describedErrorCount }: ProcessLog,
    source: string,
  ): void {
    this.#describedErrorCount += describedErrorCount
    const hasErrors = totalErrorCount > 0 || describedErrorCount > 0
    if (hasErrors && this.#pidsWithErrors.size < MAX_TRACKED_PID_COUNT) this.#pidsWithErrors.add(pid)
    if (totalErrorCount <= describedErrorCount) return
    const mismatch = { source, parentPid, isFork, totalErrorCount, describedErrorCount }
    if (this.#pendingMismatches.length < MAX_PENDING_MISMATCH_COUNT) this.#pendingMismatches.push(mismatch)
    else if (!this.#isInherited(mismatch)) this.#addMismatchReason(mismatch)
  }

  /** A forked process inherits its parent's error count, and those errors are in the parent's log. */
  #isInherited({ isFork, parentPid, totalErrorCount }: ErrorCountMismatch): boolean {
    const hasParent = isFork || (parentPid !== undefined && this.#pidsWithErrors.has(parentPid))
    return hasParent && totalErrorCount <= this.#describedErrorCount
  }

  #addMismatchReason({ source, totalErrorCount, describedErrorCount }: ErrorCountMismatch): void {
    this.addIncompleteReason(
      `${source}: Valgrind counted ${formatCount(totalErrorCount, 'distinct error')}, but its log describes ${describedErrorCount}.`,
    )
  }
}
