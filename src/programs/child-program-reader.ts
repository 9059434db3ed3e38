import { closeSync, openSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { basename, dirname } from 'node:path'
import { getMonotonicTime, sleepSync } from '../clock.ts'
import { wasGdbRecentlyOpen } from '../debugger-ipc.ts'
import { shortenPath } from '../findings/format-findings.ts'
import { getStackKey } from '../findings/frames.ts'
import type { RawFinding } from '../findings/raw-finding.ts'
import { type LogFilter, ReportBuilder } from '../report/report-builder.ts'
import type { ChildProgramResults } from '../session/host-launcher.ts'
import { isAlive, isBusy } from '../system/process-table.ts'
import { clearInterposerRecords } from './interposer-directory.ts'
import { listImages, type ProcessImage, removeImage } from './run-directory.ts'
import { RunLogReader } from './run-log-reader.ts'
import { DEFAULT_WAIT_MS } from './run-program.ts'
import { describeUncheckedCode, listUncheckedCode, type UncheckedCode } from './suites/unchecked-programs.ts'
import { findUnsupportedProgramReason } from './unsupported-programs.ts'

/** What checks a program of the project: memvet's launcher, the host's Valgrind with --trace-children=yes, or nothing. */
export type Supervision = 'launcher' | 'host' | 'none'

const POLL_INTERVAL_MS = 5
/** How long a closing library waits for a program that is blocked. */
const BLOCKED_TIMEOUT_MS = 2000
const OPT_OUT_HINT =
  "To leave the programs that the library starts unchecked on purpose, set valgrindArgs: '--trace-children=no'."
const NEEDS_MEMCHECK_REASON = "ran unchecked, since only checker: 'memcheck' follows a library's exec."
const LOADED_BY_TOOL_REASON =
  'was loaded by a system tool that the library started, such as an interpreter, and ran unchecked.'
const STILL_RUNNING_REASON =
  'was still running when the library closed, so its leaks were not checked. Wait for it to exit.'

/** Keeps raw findings, to which the session applies its suppressions. Forks repeat their parent's leaks. */
class RawFindingCollector extends ReportBuilder {
  readonly rawFindings = new Map<string, RawFinding>()

  override addFindings(rawFindings: RawFinding[]): boolean {
    for (const rawFinding of rawFindings)
      this.rawFindings.set(`${rawFinding.rule} ${getStackKey(rawFinding.stack)}`, rawFinding)
    return true
  }
}

function readCommandLine(pid: string): string {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'latin1')
  } catch {
    // The process has exited.
    return ''
  }
}

/** A fork may outlive its parent before it has opened a log. Valgrind's command line still names the image. */
function listRunningPids({ pid, xmlLogs, textLog }: ProcessImage): number[] {
  const loggedPids = [pid, ...xmlLogs.keys()].filter(isAlive)
  if (loggedPids.length > 0) return loggedPids
  const logArgument = `${basename(dirname(textLog))}/${basename(textLog)}\0`
  const isFork = (name: string): boolean => /^\d+$/.test(name) && readCommandLine(name).includes(logArgument)
  return readdirSync('/proc').filter(isFork).map(Number)
}

/** Reads one exec interposer directory while the library's programs start and exit. Each result is returned once. */
export class ChildProgramReader {
  /** The exec interposer's path, for LD_PRELOAD. */
  readonly interposerPath: string
  readonly #directory: string
  readonly #descriptor: number | undefined
  readonly #supervision: Supervision
  readonly #filter: LogFilter
  readonly #checkedPrograms = new Set<string>()
  /** Busy processes that are not waited for again. */
  readonly #timedOutPids = new Set<number>()

  constructor(directory: string, supervision: Supervision, filter: LogFilter) {
    this.#directory = directory
    this.#supervision = supervision
    this.#filter = filter
    // LD_PRELOAD cannot hold a space or a colon.
    if (/[\s:]/.test(directory)) this.#descriptor = openSync(directory, 'r')
    // INJECTED_GATE of worker/program-gate.h, which removes itself from each program's environment.
    this.interposerPath = `${this.#descriptor === undefined ? directory : `/proc/${process.pid}/fd/${this.#descriptor}`}//gate`
  }

  /** If `until` is 'idle', a program that is blocked is left for a later call. */
  readResults(until: 'idle' | 'ended'): ChildProgramResults {
    const collector = new RawFindingCollector(this.#filter)
    const { finished: finishedLogs, unchecked } = this.#waitForPrograms(until)
    const images = listImages(this.#directory).filter(({ textLog }) => until === 'ended' || finishedLogs.has(textLog))
    for (const { textLog, program } of images)
      if (!finishedLogs.has(textLog)) collector.addIncompleteReason(`${shortenPath(program)} ${STILL_RUNNING_REASON}`)
    new RunLogReader(collector, images, true).readAllLogs()
    for (const image of images) removeImage(image)
    for (const { id } of unchecked) clearInterposerRecords(this.#directory, id)
    const reasons = [
      ...(collector.buildReport().unchecked ?? []),
      ...unchecked.map((code) => this.#describeUnchecked(code)),
    ]
    return {
      rawFindings: [...collector.rawFindings.values()].map((rawFinding) => ({
        ...rawFinding,
        what:
          rawFinding.kind === 'leak' ? rawFinding.what : `in a program that the library started, ${rawFinding.what}`,
      })),
      incompleteReasons: reasons.map((reason) => `${reason} ${OPT_OUT_HINT}`),
    }
  }

  close(): void {
    if (this.#descriptor !== undefined) closeSync(this.#descriptor)
    rmSync(this.#directory, { recursive: true, force: true, maxRetries: 3 })
  }

  #listUncheckedCode(): UncheckedCode[] {
    const unchecked = listUncheckedCode(this.#directory, this.#checkedPrograms)
    // The host's Valgrind follows into every dynamic program, interpreters included.
    return unchecked.filter(({ cause }) => this.#supervision !== 'host' || cause === 'missed')
  }

  /** Also returns the text log paths of the images whose processes have all exited. */
  #waitForPrograms(until: 'idle' | 'ended'): { finished: Set<string>; unchecked: UncheckedCode[] } {
    for (const startTime = getMonotonicTime(); ; sleepSync(POLL_INTERVAL_MS)) {
      const images = listImages(this.#directory)
      for (const { program } of images) this.#checkedPrograms.add(program)
      const unchecked = this.#listUncheckedCode()
      // The exec interposer records a program shortly before Valgrind starts it.
      const isStarting =
        this.#supervision !== 'none' &&
        unchecked.some(({ cause, path }) => cause === 'missed' && !findUnsupportedProgramReason(path))
      const pidsByImage = images.map(listRunningPids)
      const waitsForBlocked = until === 'ended' && getMonotonicTime() - startTime < BLOCKED_TIMEOUT_MS
      const awaitedPids = pidsByImage
        .flat()
        .filter((pid) => waitsForBlocked || (isBusy(pid) && !this.#timedOutPids.has(pid)))
      const hasTimedOut = getMonotonicTime() - startTime >= DEFAULT_WAIT_MS && !wasGdbRecentlyOpen(DEFAULT_WAIT_MS)
      if (!hasTimedOut && (isStarting || awaitedPids.length > 0)) continue
      for (const pid of awaitedPids) this.#timedOutPids.add(pid)
      const finished = images.filter((_, index) => pidsByImage[index]?.length === 0)
      return { finished: new Set(finished.map(({ textLog }) => textLog)), unchecked }
    }
  }

  #describeUnchecked(code: UncheckedCode): string {
    if (code.cause === 'loaded') return `${shortenPath(code.path)} ${LOADED_BY_TOOL_REASON}`
    const needsMemcheck = code.cause === 'missed' && this.#supervision === 'none'
    return needsMemcheck ? `${shortenPath(code.path)} ${NEEDS_MEMCHECK_REASON}` : describeUncheckedCode(code)
  }
}
