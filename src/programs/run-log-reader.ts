import { existsSync } from 'node:fs'
import { basename } from 'node:path'
import { findCrashCause, findFailureExplanation, findTruncationReason } from '../checkers/memcheck/diagnose.ts'
import type { ProcessLog } from '../checkers/memcheck/process-log.ts'
import type { XmlElement } from '../checkers/memcheck/xml.ts'
import { XmlLogParser } from '../checkers/memcheck/xml-log-parser.ts'
import { createCrashFinding } from '../checkers/termination-findings.ts'
import { shortenPath } from '../findings/format-findings.ts'
import type { RawFinding } from '../findings/raw-finding.ts'
import { readChunks } from '../report/read-chunks.ts'
import type { ReportBuilder } from '../report/report-builder.ts'
import { removePreloadFrames } from './helper-binaries.ts'
import { isLargeFrameArtefact } from './large-frames.ts'
import { ProbeStatus } from './probe-status.ts'
import { isInterposedRun, type ProcessImage } from './run-directory.ts'
import { findSystemTool, isToolFinding } from './system-tools.ts'
import {
  findUnsupportedProgramReason,
  isCompat32Program,
  SANITISED_LIBRARY_REASON,
  STATICALLY_LINKED_REASON,
} from './unsupported-programs.ts'

/** Reads the findings in a run's logs, and verifies that every process was checked and that its log is complete. */

interface ParsedProcessLog {
  /** Absent if Valgrind wrote no XML. */
  log?: ProcessLog
  probeStatus: ProbeStatus
  listener?: ProcessListener
}

const MAX_LOG_TAIL_CHARACTERS = 256 * 1024

export const NO_LOG_REASON =
  'left no log. Valgrind refused a flag or could not start it, or it was killed at once, or TMPDIR is full. See Valgrind\'s stderr above; "npx memvet doctor" tests it.'
const HEAP_NOT_INTERCEPTED_REASON =
  'did not reach its own code, or Valgrind could not watch its heap. Check that it starts without memvet, and that it uses a shared libc and no sanitizer.'
const TRUNCATED_LOG_REASON =
  'has a log that stops before its end. It was killed with SIGKILL, or could not write its log: check that TMPDIR has room.'
const LAUNCHER_BYPASSED_REASON =
  "was not started through memvet's launcher, so an exec may have overwritten its log. If MEMVET_VALGRIND is a script, it must keep the environment."
const FORK_LOG_FAILED_REASON =
  'forked a process for which Valgrind could not open a log, and which it ended. It may have given up the rights or the descriptors that are needed, or TMPDIR is full.'

function readLogTail(path: string): string {
  let text = ''
  if (existsSync(path)) for (const chunk of readChunks(path)) text = (text + chunk).slice(-MAX_LOG_TAIL_CHARACTERS)
  return text
}

/** Creates a listener that receives one process's findings. Only incomplete reasons then go to the report builder. */
export type ProcessListenerFactory = (image: ProcessImage, pid: number) => ProcessListener

export interface ProcessListener {
  onRecord(record: XmlElement): void
  /** Called if the process was checked, so its records are valid. `crash` is one that only the text log shows. */
  onVerified(isComplete: boolean, crash?: RawFinding): void
}

export class RunLogReader {
  readonly #reportBuilder: ReportBuilder
  readonly #images: ProcessImage[]
  /** The number of images that each pid executed. */
  readonly #imageCountsByPid = new Map<number, number>()
  readonly #allowsUntraced: boolean
  readonly #createListener: ProcessListenerFactory | undefined

  /** `allowsUntraced` says that Valgrind was asked not to follow some programs. */
  constructor(
    reportBuilder: ReportBuilder,
    images: ProcessImage[],
    allowsUntraced: boolean,
    createListener?: ProcessListenerFactory,
  ) {
    this.#createListener = createListener
    this.#reportBuilder = reportBuilder
    this.#images = images
    this.#allowsUntraced = allowsUntraced
    for (const { pid, execIndex } of images) this.#imageCountsByPid.set(pid, execIndex + 1)
  }

  readAllLogs(): void {
    for (const image of this.#images) this.#readImageLogs(image)
  }

  #readImageLogs(image: ProcessImage): void {
    const name = shortenPath(image.program)
    const logTail = readLogTail(image.textLog)
    const mainLog = this.#parseProcessLog(image, image.pid)
    const uncheckedReason =
      findUnsupportedProgramReason(image.program) ?? this.#findUncheckedReason(image, mainLog, logTail)
    if (uncheckedReason) {
      // Unless Memcheck intercepts malloc, its findings are false: it reports libc's own allocator as invalid accesses.
      if (mainLog.log) this.#reportBuilder.discardLog(mainLog.log)
      // A statically linked system tool contains none of the project's code.
      if (!uncheckedReason.endsWith(STATICALLY_LINKED_REASON) || !findSystemTool(image, this.#images))
        this.#reportBuilder.addIncompleteReason(`${name} ${uncheckedReason}${this.#formatSkipHint(image)}`)
      return
    }
    if (!mainLog.probeStatus.usesLauncher)
      this.#reportBuilder.addIncompleteReason(`${name} ${LAUNCHER_BYPASSED_REASON}`)
    if (/Cannot create XML file/.test(logTail))
      this.#reportBuilder.addIncompleteReason(`${name} ${FORK_LOG_FAILED_REASON}`)
    this.#verifyProcessLog(image, image.pid, mainLog, logTail)
    const forkPids = [...image.xmlLogs.keys()].filter((pid) => pid !== image.pid).sort((a, b) => a - b)
    for (const pid of forkPids) this.#verifyProcessLog(image, pid, this.#parseProcessLog(image, pid), logTail)
  }

  #formatSkipHint({ isFirst, program }: Pick<ProcessImage, 'isFirst' | 'program'>): string {
    // The `valgrind` launcher starts Valgrind's tool binary, so the launcher is the program to skip.
    const name = basename(program).replace(/^[a-z]+-\w+-linux$/, 'valgrind*')
    // Valgrind does not trace the children in an interposed run, so --trace-children-skip would have no effect.
    if (isFirst || isInterposedRun(this.#images)) return ''
    return ` To leave it unchecked on purpose, add --valgrind-arg=--trace-children-skip='*/${name}'.`
  }

  #findUncheckedReason(
    { program }: ProcessImage,
    { log, probeStatus }: ParsedProcessLog,
    logTail: string,
  ): string | undefined {
    if (probeStatus.isHeapIntercepted) return undefined
    if (probeStatus.isSanitised) return SANITISED_LIBRARY_REASON
    const failure = findFailureExplanation(logTail)
    if (failure) return `could not be checked. ${failure}`
    if (!log) return NO_LOG_REASON
    if (isCompat32Program(program)) return undefined
    // The process was terminated during Valgrind's startup, so none of its code ran.
    if (log.hasEnded && /^SIG(TERM|INT|HUP)$/.test(log.signal ?? '')) return undefined
    return log.hasEnded ? HEAP_NOT_INTERCEPTED_REASON : TRUNCATED_LOG_REASON
  }

  #parseProcessLog(image: ProcessImage, pid: number): ParsedProcessLog {
    const parsedLog: ParsedProcessLog = { probeStatus: new ProbeStatus(), listener: this.#createListener?.(image, pid) }
    const path = image.xmlLogs.get(pid)
    if (!path) return parsedLog
    const tool = findSystemTool(image, this.#images)
    const sink = this.#reportBuilder.createSink(
      (log) => {
        parsedLog.log = log
      },
      (rawFinding) =>
        this.#createListener || (tool && isToolFinding(rawFinding, tool))
          ? undefined
          : { ...rawFinding, stack: removePreloadFrames(rawFinding.stack) },
    )
    const document = new XmlLogParser({ ...sink, isArtefact: isLargeFrameArtefact }, (record) => {
      parsedLog.probeStatus.consumeRecord(record)
      parsedLog.listener?.onRecord(record)
    })
    for (const chunk of readChunks(path)) document.parseChunk(chunk)
    document.end()
    return parsedLog
  }

  #verifyProcessLog(
    image: ProcessImage,
    pid: number,
    { log, probeStatus, listener }: ParsedProcessLog,
    logTail: string,
  ): void {
    const source = `${shortenPath(image.program)} (process ${pid})`
    for (const [program, reason] of probeStatus.rejectedPrograms)
      this.#reportBuilder.addIncompleteReason(
        `${program} ${reason}${this.#formatSkipHint({ program, isFirst: false })}`,
      )
    if (log) {
      log.isFork = pid !== image.pid
      this.#reportBuilder.addLog(log, source)
    }
    const isComplete = log !== undefined && (log.hasEnded || this.#isEndedByExec(image, pid, probeStatus))
    const cause = isComplete ? undefined : findCrashCause(logTail)
    const crash = cause && createCrashFinding(undefined, [], cause)
    if (listener) listener.onVerified(isComplete, crash)
    else if (crash) this.#reportBuilder.addFindings([crash])
    if (isComplete) return
    const failure = findTruncationReason(logTail)
    this.#reportBuilder.addIncompleteReason(
      failure ? `${source} was not checked to its end: ${failure}` : `${source} ${TRUNCATED_LOG_REASON}`,
    )
  }

  /** Whether an exec explains why the log of `pid` is unterminated. */
  #isEndedByExec(image: ProcessImage, pid: number, { endsInExec }: ProbeStatus): boolean {
    const imageCountThroughLog = pid === image.pid ? image.execIndex + 1 : 0
    const hasSuccessor = (this.#imageCountsByPid.get(pid) ?? 0) > imageCountThroughLog
    // The checker probe cannot log a raw execve system call, so a log that stops between two records is accepted.
    return endsInExec
      ? hasSuccessor || this.#allowsUntraced
      : hasSuccessor && endsAtRecordBoundary(image.xmlLogs.get(pid))
  }
}

function endsAtRecordBoundary(path: string | undefined): boolean {
  return path !== undefined && /<\/(status|clientmsg|error|suppression)>\n+$/.test(readLogTail(path))
}
