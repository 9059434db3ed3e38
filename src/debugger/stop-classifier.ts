import { basename } from 'node:path'
import { DESCRIPTOR_MISUSE } from '../checkers/memcheck/host-xml.ts'
import { readFatalSignal } from '../checkers/memcheck/process-log.ts'
import { isLeakRecord, readError, readErrorText, readHeapSite, readStack } from '../checkers/memcheck/records.ts'
import { parseErrorHeading } from '../checkers/memcheck/text-headings.ts'
import { createErrorRecord } from '../checkers/memcheck/text-records.ts'
import { findChild, getChildText, type XmlElement } from '../checkers/memcheck/xml.ts'
import { createTerminationFinding } from '../checkers/termination-findings.ts'
import { createFindings } from '../findings/create-findings.ts'
import type { Finding, Frame } from '../findings/finding.ts'
import { getStackKey, isLoaderBlock, isSystemFrame } from '../findings/frames.ts'
import { createLeakFinding, type RawFinding } from '../findings/raw-finding.ts'
import { findPrimaryFrame } from '../findings/stack-folding.ts'
import type { Suppression } from '../findings/suppressions.ts'
import { getVisibleFrames, toFrame } from '../findings/visible-frames.ts'
import { removePreloadFrames } from '../programs/helper-binaries.ts'
import { isLargeFrameArtefact } from '../programs/large-frames.ts'
import { listImages } from '../programs/run-directory.ts'
import { findSystemTool, isToolFinding } from '../programs/system-tools.ts'
import type { LogFilter } from '../report/report-builder.ts'
import type { CallMessage, LibraryMessage } from '../session/debugger-client.ts'
import { getProcessGroup } from '../system/process-table.ts'
import { readIpcMessage, type WatchedRun } from './ipc-messages.ts'
import { LiveXmlReader } from './live-xml-reader.ts'
import type { ProcessStop } from './stop-tracker.ts'

/** A finding to open gdb for. */
export interface FindingStop {
  finding: Finding
  /** Whether the process is stopped at the faulting instruction, and not at a later point. */
  isAtFault: boolean
  /** The code address of the innermost frame that has a source line in the user's code. */
  userFrameAddress?: string
  /** For a leak: the loss record number to pass to `monitor block_list`. */
  lossRecord?: string
}

type MonitorCommandRunner = (command: string) => Promise<string>

/** Valgrind stops at every error, signal and exit. Determines which stops are findings that the report would show. */
export class StopClassifier {
  readonly #ipcDirectory: string
  readonly #xmlReader = new LiveXmlReader()

  constructor(ipcDirectory: string) {
    this.#ipcDirectory = ipcDirectory
  }

  async classifyStop(stop: ProcessStop, runMonitorCommand: MonitorCommandRunner): Promise<FindingStop | undefined> {
    const { filter } = stop.run
    if (filter && stop.reason === 'exit') return findLargestLeak(filter, runMonitorCommand, findStoppedTool(stop))
    const records = this.#xmlReader.readNewRecords(stop.run.directory, stop.pid)
    return filter ? this.#classifyProgramStop(stop, records, filter) : this.#classifyHostStop(stop, records)
  }

  /** Creates the stop for a finding that a library's session has already reported, after the call that caused it. */
  createDeferredStop({ directory }: WatchedRun, pid: number, finding: Finding): FindingStop {
    const matchesFindingStack = (record: XmlElement): boolean =>
      getStackKey(getVisibleFrames(readHeapSite(record)?.stack ?? []).map(toFrame)) === getStackKey(finding.stack)
    const leaks = finding.kind === 'leak' ? this.#xmlReader.readNewRecords(directory, pid).filter(isLeakRecord) : []
    const record = leaks.findLast(matchesFindingStack)
    return { finding, isAtFault: false, lossRecord: record && parseLossRecordNumber(record) }
  }

  #classifyProgramStop(stop: ProcessStop, records: XmlElement[], { suppressions }: LogFilter): FindingStop | undefined {
    const { run, reason } = stop
    const record = findLastRecord(records, reason === 'error' ? 'error' : 'fatal_signal')
    if (!record) return undefined
    const tool = findStoppedTool(stop)
    const fault = reason === 'error' ? readFault(record) : readFatalSignal(record).crash
    if (tool && fault && isToolFinding(fault, tool)) return undefined
    if (reason === 'error') return isLargeFrameArtefact(record) ? undefined : toFindingStop(fault, suppressions)
    const { stack, crash } = readFatalSignal(record)
    const timeout = readIpcMessage<number>(this.#ipcDirectory, `overdue.${basename(run.directory)}`)
    return toFindingStop(timeout === undefined ? crash : createTerminationFinding({ timeout }, stack), suppressions)
  }

  #classifyHostStop({ pid, reason }: ProcessStop, records: XmlElement[]): FindingStop | undefined {
    const group = getProcessGroup(pid)
    const library = readIpcMessage<LibraryMessage>(this.#ipcDirectory, `library.${group}`)
    const call = readIpcMessage<CallMessage>(this.#ipcDirectory, `call.${group}`)
    if (!library) return undefined
    const rawFinding =
      reason === 'error'
        ? readFault(findLastRecord(records, 'error'))
        : readTermination(records, library, call?.pid === pid)
    return toFindingStop(rawFinding, library.suppressions, call?.name)
  }
}

function findStoppedTool({ run, pid }: ProcessStop): string | undefined {
  const images = listImages(run.directory)
  // After a fork and an exec, the process appears in two images, and the later image has its pid.
  const image =
    images.findLast((candidate) => candidate.pid === pid) ?? images.findLast(({ xmlLogs }) => xmlLogs.has(pid))
  return image && findSystemTool(image, images)
}

function findLastRecord(records: XmlElement[], name: string): XmlElement | undefined {
  return records.findLast((record) => record.name === name)
}

function readFault(record: XmlElement | undefined): RawFinding | undefined {
  return record && !DESCRIPTOR_MISUSE.test(getChildText(record, 'kind') ?? '') ? readError(record) : undefined
}

/** Any termination of a host is a finding. A child that the library forked may validly exit or be terminated. */
function readTermination(records: XmlElement[], { timeout }: LibraryMessage, isHost: boolean): RawFinding | undefined {
  const record = findLastRecord(records, 'fatal_signal')
  if (!record) {
    // A host also exits when its test runner has terminated, and then logs no "memvet exit" client message.
    const exitMessage = findLastRecord(records, 'clientmsg')
    if (!isHost || getChildText(exitMessage, 'text') !== 'memvet exit') return undefined
    return { ...createTerminationFinding({}, readStack(findChild(exitMessage, 'stack'))), detail: undefined }
  }
  const { name, stack, crash } = readFatalSignal(record)
  if (!isHost) return crash
  return createTerminationFinding(name === 'SIGXCPU' ? { timeout } : { signal: name }, stack)
}

/** Returns the stop with the finding as the report would show it, or `undefined` if the finding is suppressed. */
function toFindingStop(
  rawFinding: RawFinding | undefined,
  suppressions: Suppression[],
  name?: string,
): FindingStop | undefined {
  if (!rawFinding) return undefined
  const call = name === undefined ? undefined : { name, args: [] }
  const stack = removePreloadFrames(rawFinding.stack)
  const [finding] = createFindings([{ ...rawFinding, stack }], {
    getCall: () => call,
    isWarning: () => false,
    suppressions,
  })
  if (!finding) return undefined
  const userFrameIndex = finding.stack.indexOf(findPrimaryFrame(finding.stack) as Frame)
  return {
    // The call's arguments are not available in this process.
    finding: { ...finding, call: call && { name: call.name, args: ['…'] } },
    isAtFault: true,
    userFrameAddress: getVisibleFrames(stack)[userFrameIndex]?.address,
  }
}

function parseLossRecordNumber(record: XmlElement): string | undefined {
  return /loss record ([\d,]+)/.exec(readErrorText(record))?.[1]?.replaceAll(',', '')
}

/** A program stops before Valgrind's final leak check, so this function requests one with a monitor command. */
async function findLargestLeak(
  { leakKinds, suppressions }: LogFilter,
  runMonitorCommand: MonitorCommandRunner,
  tool?: string,
): Promise<FindingStop | undefined> {
  const kinds = leakKinds.filter((kind) => kind !== 'unload' && kind !== 'descriptor')
  if (kinds.length === 0) return undefined
  const monitorOutput = await runMonitorCommand(`leak_check full kinds ${kinds.join()} any`)
  // Valgrind lists the largest loss record last.
  for (const paragraph of monitorOutput
    .replace(/^==\d+== ?/gm, '')
    .split('\n\n')
    .reverse()) {
    const lines = paragraph.trim().split('\n')
    const record = createErrorRecord(parseErrorHeading(lines[0] ?? '')?.kind ?? '', lines)
    const site = readHeapSite(record)
    if (!site || isLoaderBlock(site.stack)) continue
    const leak = createLeakFinding(site, site.state)
    // In the text output, libc's frames have no source path to identify them by.
    const callers = leak.stack.filter((frame) => !isSystemFrame(frame))
    const findingStop =
      tool && isToolFinding({ ...leak, stack: callers }, tool) ? undefined : toFindingStop(leak, suppressions)
    if (findingStop)
      return { finding: findingStop.finding, isAtFault: false, lossRecord: parseLossRecordNumber(record) }
  }
  return undefined
}
