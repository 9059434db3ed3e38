import { findIncompleteReason } from './diagnose.ts'
import { type LeakState, type LogSink, ProcessLog } from './process-log.ts'
import { parseErrorHeading } from './text-headings.ts'
import { createErrorRecord, createSignalRecord } from './text-records.ts'
import { MAX_RECORD_CHARACTERS } from './xml-splitter.ts'

const BANNER = /^(Memcheck|Helgrind|drd|Cachegrind|Callgrind|Massif|DHAT|Lackey|Nulgrind|exp-bbv), an? |^Nulgrind, /
const LEAK_TOTAL = /^ +(definitely lost|indirectly lost|possibly lost|still reachable): ([\d,]+) .*bytes in ([\d,]+) /
const LEAK_STATES: Record<string, LeakState> = {
  'definitely lost': 'definite',
  'possibly lost': 'possible',
  'still reachable': 'reachable',
}
/** Errors of the thread tools contain blank lines, so only these lines terminate them. */
const END_OF_SECTION = /^(---|Thread \d+.*:$|For lists of|Use --history-level|\d+ errors in context)/
const MAX_RECORD_LINE_COUNT = 5000
const NO_LEAK_CHECK_REASON = 'Valgrind did not look for leaks. Run it with --leak-check=full.'

function parseGroupedNumber(text: string | undefined): number {
  return Number(text?.replaceAll(',', '') ?? 0)
}

export function isBanner(line: string): boolean {
  return BANNER.test(line)
}

/** Parses the lines that one process wrote to a text log, without their pid prefixes. */
export class ProcessTextParser {
  readonly #log: ProcessLog
  readonly #requiresLeakCheck: boolean
  /** The error being parsed. `kind` is absent for a fatal signal. */
  #currentRecord: { kind?: string; lines: string[]; size: number } | undefined
  /** Other programs write lines with a prefix like Valgrind's, and a fork may print only a warning. */
  #isValgrindProcess = false
  #expectsLeakSummary = false

  constructor(pid: number, sink: LogSink) {
    this.#log = new ProcessLog(sink)
    this.#log.pid = pid
    // Assume a fork until a banner is read: a fork that shares its parent's log prints no banner.
    this.#log.isFork = true
    this.#requiresLeakCheck = sink.leakKinds.some((kind) => Object.values<string>(LEAK_STATES).includes(kind))
  }

  get hasEnded(): boolean {
    return this.#log.hasEnded
  }

  parseLine(line: string): void {
    if (line === '') {
      if (this.#log.tool === 'memcheck') this.#finishRecord()
      return
    }
    if (this.#currentRecord && line.startsWith(' ')) this.#extendRecord(line)
    else if (!this.#beginRecord(line) && !this.#readStatusLine(line)) this.#extendRecord(line)
  }

  /** `didExec` means that `exec` replaced the process image, so its log has no summary. */
  close(didExec = false): void {
    this.#finishRecord()
    if (didExec) this.#log.hasEnded = true
    if (this.#isValgrindProcess) this.#log.close()
  }

  #beginRecord(line: string): boolean {
    const heading = parseErrorHeading(line)
    if (!heading && !line.startsWith('Process terminating with default action')) return false
    this.#finishRecord()
    // With -v or -s, the errors are listed again after their summary.
    if (this.#log.hasEnded) return true
    this.#isValgrindProcess = true
    this.#log.tool = heading?.tool ?? this.#log.tool
    this.#currentRecord = { kind: heading?.kind, lines: [line], size: line.length }
    return true
  }

  #extendRecord(line: string): void {
    const record = this.#currentRecord
    if (!record || record.lines.length >= MAX_RECORD_LINE_COUNT || record.size > MAX_RECORD_CHARACTERS) return
    record.lines.push(line)
    record.size += line.length
  }

  #finishRecord(): void {
    const record = this.#currentRecord
    if (!record) return
    this.#currentRecord = undefined
    if (record.kind) this.#log.describedErrorCount++
    this.#log.addRecord(record.kind ? createErrorRecord(record.kind, record.lines) : createSignalRecord(record.lines))
  }

  /** Returns whether `line` is outside any error record. */
  #readStatusLine(line: string): boolean {
    const log = this.#log
    const incompleteReason = findIncompleteReason(line)
    if (incompleteReason) log.incompleteReasons.add(incompleteReason)
    else if (isBanner(line)) this.#readBanner(line)
    else if (line.startsWith('Parent PID: ')) log.parentPid = Number(line.slice('Parent PID: '.length))
    else if (line.startsWith('ERROR SUMMARY: ')) this.#readErrorSummary(line)
    else if (line.startsWith('FILE DESCRIPTORS')) log.listsDescriptors = true
    else if (line === 'HEAP SUMMARY:') this.#beginHeapSummary()
    else if (/^(LEAK SUMMARY:|All heap blocks were freed)/.test(line)) this.#expectsLeakSummary = false
    else if (/^ +in use at exit: 0 bytes in 0 blocks/.test(line)) this.#expectsLeakSummary = false
    else if (LEAK_TOTAL.test(line)) this.#readLeakTotal(line)
    else if (!END_OF_SECTION.test(line)) return false
    this.#finishRecord()
    return true
  }

  #readBanner(line: string): void {
    this.#isValgrindProcess = true
    this.#log.isFork = false
    this.#log.tool = line.slice(0, line.indexOf(',')).toLowerCase()
  }

  #beginHeapSummary(): void {
    this.#finishRecord()
    this.#isValgrindProcess = true
    this.#expectsLeakSummary = true
    this.#log.beginFinalLeakCheck()
  }

  #readLeakTotal(line: string): void {
    const [, stateText = '', bytes, blocks] = LEAK_TOTAL.exec(line) ?? []
    const state = LEAK_STATES[stateText]
    const leakTotal = { bytes: parseGroupedNumber(bytes), blocks: parseGroupedNumber(blocks) }
    if (state) this.#log.setLeakTotal(state, leakTotal)
  }

  #readErrorSummary(line: string): void {
    const contexts = /errors from ([\d,]+) contexts \(suppressed: .*\)/.exec(line)?.[1]
    const log = this.#log
    if (contexts === undefined || log.hasEnded) return
    this.#finishRecord()
    this.#isValgrindProcess = true
    log.hasEnded = true
    // The summary counts lost blocks as errors even if they are not listed. `ProcessLog` reconciles them as leaks.
    log.totalErrorCount =
      parseGroupedNumber(contexts) - log.countUnlistedBlocks('definite') - log.countUnlistedBlocks('possible')
    if (this.#expectsLeakSummary && this.#requiresLeakCheck && !log.signal)
      log.incompleteReasons.add(NO_LEAK_CHECK_REASON)
  }
}
