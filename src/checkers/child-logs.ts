import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { getMonotonicTime, getWallTime, sleepSync } from '../clock.ts'
import { wasGdbRecentlyOpen } from '../debugger-ipc.ts'
import type { RawFinding } from '../findings/raw-finding.ts'
import {
  getExecutablePath,
  getParentPid,
  getProcessGroup,
  isAlive,
  isBusy,
  listChildren,
  listDescendants,
} from '../system/process-table.ts'
import { assertFreeDiskSpace, createIncompleteLogError, LogFile } from './log-file.ts'

/** Parses one child's log incrementally. */
export interface ChildLogParser {
  parseChunk(text: string): RawFinding[]
  /** Whether the log parsed so far shows that the child had errors. */
  readonly hasErrors: boolean
}

/** The names and format of a checker's child logs. All clients of a supervisor share one log directory. */
export interface ChildLogFormat {
  /** The pid that writes `fileName`, if it descends from the host. `knownPids` is the host and its known children. */
  findWriterPid(fileName: string, knownPids: ReadonlySet<number>): number | undefined
  createParser(): ChildLogParser
}

/** How long to wait for children, so that their errors are attributed to the scope that forked them. */
const CHILD_EXIT_TIMEOUT_MS = 2000
const POLL_INTERVAL_MS = 2
/** Two changes to a directory within this interval may give it the same mtime. */
const MTIME_RESOLUTION_MS = 20

/** Tails the logs of all processes that one host's library has forked, at any depth. */
export class ChildLogs {
  readonly #logDirectory: string
  readonly #hostPid: number
  readonly #executablePath: string | undefined
  readonly #processGroupId: number
  readonly #supervisorPid: number
  readonly #logFormat: ChildLogFormat
  readonly #knownPids: Set<number>
  readonly #openLogs = new Map<string, { pid: number; file: LogFile; parser: ChildLogParser }>()
  /** Children that exceeded one wait timeout, and are not waited for again. */
  readonly #timedOutPids = new Set<number>()
  #exitedWithErrorsCount = 0
  #hasSkippedLog = false
  /** The directory's mtime at the last scan. Undefined if a later change might leave that mtime unchanged. */
  #lastScanMtimeMs: number | undefined

  constructor(logDirectory: string, hostPid: number, logFormat: ChildLogFormat) {
    this.#logDirectory = logDirectory
    this.#hostPid = hostPid
    this.#executablePath = getExecutablePath(hostPid)
    this.#processGroupId = getProcessGroup(hostPid)
    this.#supervisorPid = getParentPid(this.#processGroupId)
    this.#logFormat = logFormat
    this.#knownPids = new Set([hostPid])
  }

  /** Returns the errors that children have logged since the previous call. */
  takeErrors(): RawFinding[] {
    this.#openNewLogs()
    if (this.#openLogs.size > 0) assertFreeDiskSpace(this.#logDirectory)
    const rawFindings: RawFinding[] = []
    this.#hasSkippedLog = false
    for (const [fileName, { pid, file, parser }] of this.#openLogs) {
      const hasExited = !isAlive(pid)
      if (!hasExited && this.#mayBeReporting(pid)) this.#hasSkippedLog = true
      else rawFindings.push(...parser.parseChunk(file.readNewText()))
      if (!hasExited) continue
      if (parser.hasErrors) this.#exitedWithErrorsCount++
      file.close()
      this.#openLogs.delete(fileName)
    }
    return rawFindings.map((rawFinding) => ({
      ...rawFinding,
      inChild: true,
      what: `in a forked child, ${rawFinding.what}`,
    }))
  }

  /** Waits up to `CHILD_EXIT_TIMEOUT_MS` for busy children to become idle or exit. */
  waitUntilIdle(): void {
    this.#waitForPids(() => [...this.#listDescendants(), ...this.#listOrphans()].filter(isBusy))
  }

  /** Waits up to `CHILD_EXIT_TIMEOUT_MS` for all descendants, and for busy orphans, to exit. */
  waitForExit(): void {
    this.#waitForPids(() => [...this.#listDescendants(), ...this.#listOrphans().filter(isBusy)])
  }

  /** `expectedChildCount` is how many children had reported errors to the host before the logs were last read. */
  assertAllErrorsLogged(expectedChildCount: number): void {
    const openLogs = [...this.#openLogs.values()]
    const loggedChildCount = this.#exitedWithErrorsCount + openLogs.filter(({ parser }) => parser.hasErrors).length
    if (loggedChildCount >= expectedChildCount || this.#hasSkippedLog) return
    throw createIncompleteLogError('A child process had errors that its log does not show')
  }

  close(): void {
    for (const { file } of this.#openLogs.values()) file.close()
  }

  /** A busy child that runs under the checker may have written only part of a report. */
  #mayBeReporting(pid: number): boolean {
    return this.#isMonitored(pid) && isBusy(pid)
  }

  #isMonitored(pid: number): boolean {
    return !this.#timedOutPids.has(pid) && getExecutablePath(pid) === this.#executablePath
  }

  /** Most libraries never fork, and a directory scan after every test would slow them. */
  #mayHaveNewLogs(): boolean {
    const mtimeMs = statSync(this.#logDirectory).mtimeMs
    if (mtimeMs === this.#lastScanMtimeMs && this.#knownPids.size === 1) return false
    // Some file systems have an mtime resolution of one second.
    const isMtimeReliable = mtimeMs % 1000 !== 0 && getWallTime() - mtimeMs > MTIME_RESOLUTION_MS
    this.#lastScanMtimeMs = isMtimeReliable ? mtimeMs : undefined
    return true
  }

  #openNewLogs(): void {
    if (!this.#mayHaveNewLogs()) return
    // A child may be identifiable only through its parent, so rescan until no new pid is found.
    for (let knownPidCount = 0; knownPidCount < this.#knownPids.size;) {
      knownPidCount = this.#knownPids.size
      for (const fileName of readdirSync(this.#logDirectory)) {
        const pid = this.#openLogs.has(fileName) ? undefined : this.#logFormat.findWriterPid(fileName, this.#knownPids)
        if (pid === undefined) continue
        this.#knownPids.add(pid)
        this.#openLogs.set(fileName, {
          pid,
          file: new LogFile(join(this.#logDirectory, fileName)),
          parser: this.#logFormat.createParser(),
        })
      }
    }
  }

  #waitForPids(listPendingPids: () => number[]): void {
    const deadline = getMonotonicTime() + CHILD_EXIT_TIMEOUT_MS
    // A process can fork and exit between two reads of /proc, so require two consecutive empty lists.
    for (let emptyListCount = 0; emptyListCount < 2;) {
      const pendingPids = listPendingPids().filter((pid) => this.#isMonitored(pid))
      emptyListCount = pendingPids.length === 0 ? emptyListCount + 1 : 0
      if (getMonotonicTime() >= deadline && !wasGdbRecentlyOpen(CHILD_EXIT_TIMEOUT_MS)) {
        for (const pid of pendingPids) this.#timedOutPids.add(pid)
        return
      }
      if (pendingPids.length > 0) sleepSync(POLL_INTERVAL_MS)
    }
  }

  #listDescendants(): number[] {
    this.#openNewLogs()
    const loggingPids = [...this.#openLogs.values()].map(({ pid }) => pid)
    return [...loggingPids, ...[this.#hostPid, ...loggingPids].flatMap(listDescendants)]
  }

  /** An orphan is reparented to the supervisor, possibly before it has created its log. */
  #listOrphans(): number[] {
    const isHost = (pid: number): boolean => pid === this.#hostPid || pid === this.#processGroupId
    return listChildren(this.#supervisorPid).filter(
      (pid) => !isHost(pid) && getProcessGroup(pid) === this.#processGroupId,
    )
  }
}
