import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import type { HeapSnapshot, RawFinding, RawFrame } from '../../findings/raw-finding.ts'
import type { HostTermination } from '../../forkserver/channel.ts'
import { SUPERVISOR_LOG } from '../../forkserver/supervisor.ts'
import type { CheckerLimitation, HostConnection, Monitor } from '../checker.ts'
import { ChildLogs } from '../child-logs.ts'
import { LogFile } from '../log-file.ts'
import { findMapping, readMappings } from '../mappings.ts'
import { assertNoHostFailure, createTerminationFinding } from '../termination-findings.ts'
import { createChildLogFormat } from './child-log-format.ts'
import { DedupResetTrampoline } from './dedup-reset-trampoline.ts'
import { diagnoseValgrindFailure, findCrashCause, findDebugInfoWarnings } from './diagnose.ts'
import { HostXmlLog, type LoggedError, parseDescriptorNumber } from './host-xml.ts'
import { type LeakCheckRunner, LossRecords } from './loss-records.ts'
import { parseMonitorOutput } from './monitor-output.ts'
import { RepeatedErrorCounter, toRawFindings } from './repeated-errors.ts'
import { SharedTextLog } from './shared-log.ts'

export class MemcheckMonitor implements Monitor {
  readonly childLogs: ChildLogs
  readonly #logDirectory: string
  readonly #connection: HostConnection
  readonly #trampolinePath: string | undefined
  readonly #trampoline: DedupResetTrampoline | undefined
  readonly #xmlFile: LogFile
  readonly #xmlLog = new HostXmlLog()
  readonly #textLog: SharedTextLog
  readonly #errorCounter: RepeatedErrorCounter
  readonly #lossRecords: LossRecords
  /** Errors that have been logged, but not yet returned to the caller. */
  #pendingErrors: LoggedError[] = []

  constructor(
    logDirectory: string,
    connection: HostConnection,
    trampolinePath: string | undefined,
    parent?: MemcheckMonitor,
  ) {
    this.#logDirectory = logDirectory
    this.#connection = connection
    this.#trampolinePath = trampolinePath
    this.#trampoline =
      trampolinePath === undefined
        ? undefined
        : new DedupResetTrampoline(trampolinePath, connection.client, parent ? parent.#trampoline : undefined)
    const xmlFilePrefix = `xml.${connection.pid}.`
    this.#xmlFile = new LogFile(
      join(logDirectory, readdirSync(logDirectory).find((name) => name.startsWith(xmlFilePrefix)) ?? xmlFilePrefix),
    )
    this.#xmlFile.unlink()
    this.#textLog = new SharedTextLog(join(logDirectory, SUPERVISOR_LOG), connection.pid)
    this.#errorCounter = new RepeatedErrorCounter(parent ? parent.#errorCounter : undefined)
    this.#lossRecords = new LossRecords(this.#runLeakCheck, parent ? parent.#lossRecords : undefined)
    this.childLogs = new ChildLogs(
      logDirectory,
      connection.pid,
      createChildLogFormat(logDirectory, connection.pid, this.#errorCounter),
    )
  }

  beforeCall(name: string): void {
    this.#trampoline?.beforeCall(name)
  }

  takeErrors(totalErrorCount: number): RawFinding[] {
    this.#readXmlLog()
    const repeated = this.#errorCounter.findRepeatedErrors(totalErrorCount, this.#pendingErrors, (command) =>
      this.#runMonitorCommand(command),
    )
    const rawFindings = toRawFindings(this.#pendingErrors.splice(0), repeated)
    if (rawFindings.length > 0) this.#trampoline?.recordErrors()
    return rawFindings
  }

  findLostBlocks(roots: readonly bigint[]): HeapSnapshot {
    return this.#lossRecords.findLostBlocks(roots)
  }

  findPossiblyLostBlocks(roots: readonly bigint[]): HeapSnapshot {
    return this.#lossRecords.findPossiblyLostBlocks(roots)
  }

  findAllBlocks(roots: readonly bigint[]): HeapSnapshot {
    return this.#lossRecords.findAllBlocks(roots)
  }

  takeMarkerStack(label: string): RawFrame[] | undefined {
    this.#readXmlLog()
    return this.#xmlLog.takeMarkerStack(label)
  }

  getDescriptorStacks(): Map<number, RawFrame[]> {
    const paragraphs = parseMonitorOutput(this.#runMonitorCommand('v.info open_fds'))
    return new Map(
      paragraphs.map(({ heading, stack }) => [
        parseDescriptorNumber(heading.at(-1) ?? ''),
        this.#addObjectPaths(stack),
      ]),
    )
  }

  symbolizeAddress(address: bigint): RawFrame | undefined {
    return this.symbolizeAddresses([address])[0]?.[0]
  }

  symbolizeAddresses(addresses: bigint[]): RawFrame[][] {
    const mappings = readMappings(this.#connection.pid)
    return addresses.map((address) => {
      const paragraphs = parseMonitorOutput(this.#runMonitorCommand(`v.info location 0x${address.toString(16)}`))
      const object = findMapping(mappings, Number(address))?.object
      return paragraphs.flatMap(({ stack }) => stack).map((frame) => ({ ...frame, object: frame.object ?? object }))
    })
  }

  verifyHeap(): void {
    this.#connection.client.command({ text: 'v.do expensive_sanity_check_general' })
  }

  readCrashFindings(termination: HostTermination): RawFinding[] {
    const log = this.#textLog.readNewText()
    const failure = diagnoseValgrindFailure(log + (termination.errorOutput ?? ''))
    if (failure) throw failure
    this.#xmlLog.parseChunk(this.#xmlFile.readNewText())
    this.#xmlLog.end()
    this.#readXmlLog()
    const rawFindings = toRawFindings(
      this.#pendingErrors.splice(0),
      this.#errorCounter.findRepeatsInFinalCounts(this.#xmlLog.finalCounts),
    )
    assertNoHostFailure(termination, rawFindings)
    const stack =
      this.#xmlLog.takeFatalSignal()?.stack ?? this.#xmlLog.takeMarkerStack('exit') ?? rawFindings.at(-1)?.stack ?? []
    return [...rawFindings, createTerminationFinding(termination, stack, findCrashCause(log))]
  }

  findLimitations(): CheckerLimitation[] {
    return findDebugInfoWarnings(this.#textLog.readNewText()).map((message) => ({ message, isUnchecked: false }))
  }

  createForkMonitor(connection: HostConnection): Monitor {
    return new MemcheckMonitor(this.#logDirectory, connection, this.#trampolinePath, this)
  }

  close(): void {
    for (const file of [this.#xmlFile, this.#textLog, this.childLogs]) file.close()
  }

  readonly #runLeakCheck: LeakCheckRunner = (mode, roots) => {
    // Discard the stale loss records of leak checks that the library requested.
    this.#readXmlLog()
    this.#xmlLog.takeSites()
    const counts = this.#connection.runLeakCheck(mode, roots)
    this.#readXmlLog()
    return { counts, sites: this.#xmlLog.takeSites() }
  }

  #runMonitorCommand(command: string): string {
    this.#textLog.seekToEnd()
    this.#connection.client.command({ text: command })
    return this.#textLog.readNewText()
  }

  /** Parses the new part of the XML log. */
  #readXmlLog(): void {
    this.#xmlLog.parseChunk(this.#xmlFile.readNewText())
    for (const error of this.#xmlLog.takeErrors()) {
      this.#errorCounter.addLoggedError(error)
      this.#pendingErrors.push(error)
    }
  }

  /** The text log gives a frame's object only if the frame has no source line. */
  #addObjectPaths(stack: RawFrame[]): RawFrame[] {
    const mappings = stack.length > 0 ? readMappings(this.#connection.pid) : []
    return stack.map((frame) => ({
      ...frame,
      object: frame.object ?? findMapping(mappings, Number(frame.address))?.object,
    }))
  }
}
