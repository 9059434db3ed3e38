import { existsSync, realpathSync, rmSync } from 'node:fs'
import { resolve } from 'node:path'
import { assertNoReservedFlags, findValgrind, getCommonFlags } from '../checkers/memcheck/valgrind.ts'
import { registerWithDebugger } from '../debugger-ipc.ts'
import { MemvetError } from '../errors.ts'
import { getCallPathKey } from '../findings/bugs.ts'
import { createOptionError } from '../options.ts'
import type { Report } from '../report/report.ts'
import { type LogFilter, ReportBuilder } from '../report/report-builder.ts'
import { findProgram } from '../system/find-program.ts'
import { createRunDirectory } from '../system/run-directory.ts'
import { buildHelpers } from './helper-binaries.ts'
import { listImages, populateRunDirectory } from './run-directory.ts'
import { NO_LOG_REASON, RunLogReader } from './run-log-reader.ts'
import { Subreaper, type SubreaperSpawnOptions } from './subreaper.ts'
import { isDriverProgram, isSystemTool } from './system-tools.ts'
import { findUnsupportedProgramReason, STATICALLY_LINKED_REASON } from './unsupported-programs.ts'

export const DEFAULT_WAIT_MS = 10_000

export interface ProgramOptions extends SubreaperSpawnOptions {
  filter: LogFilter
  valgrindArgs?: string[]
  /** The timeout, in milliseconds, for descendants that outlive the program. */
  wait?: number
  /** Called once the program has started, with a function that sends it a signal. */
  onStart?(signal: (name: NodeJS.Signals) => void): void
}

export interface ProgramResult {
  report: Report
  /** The program's exit status, as a shell reports it. Absent if the program was never started. */
  status?: number
}

export function requireProgram(name: string, cwd = '.'): string {
  const path = findProgram(name.includes('/') ? resolve(cwd, name) : name)
  if (path) return path
  const hint = !name.includes('/') && existsSync(resolve(cwd, name)) ? ` Write it as ./${name}.` : ''
  throw new MemvetError('LOAD_FAILED', `The program ${name} was not found, or is not executable.${hint}`)
}

/** Later flags take precedence, so `extraFlags` can override the defaults. */
export function createValgrindFlags(runDirectory: string, filter: LogFilter, extraFlags: string[]): string[] {
  const requested = filter.leakKinds.filter((kind) => kind === 'definite' || kind === 'reachable')
  // A possible leak is a warning unless it is requested. Cases attribute indirect losses separately.
  const kinds = [...requested, 'possible', 'indirect'].join()
  const flags = [
    ...getCommonFlags(runDirectory, filter.origins),
    // --verbose only cancels --quiet, under which Valgrind omits its leak summary.
    '--verbose',
    '--track-fds=no',
    '--trace-children=yes',
    '--leak-check=full',
    `--show-leak-kinds=${kinds}`,
    ...extraFlags,
  ]
  return registerWithDebugger(flags, runDirectory, filter)
}

export function describeLeakedProcesses(leakedProcessCount: number, waitMs: number): string {
  const subject = leakedProcessCount === 1 ? 'A process was' : `${leakedProcessCount} processes were`
  return `${subject} still running after the program had ended, and had to be stopped. Make the program wait for its children, or raise --wait from ${waitMs} ms.`
}

/** A fork reports the blocks that its parent had leaked before it, and many processes may hit the same bug. */
function deduplicateFindings(report: Report): Report {
  const distinct = new Map<string, Report['findings'][number]>()
  for (const finding of report.findings) {
    const key = getCallPathKey(finding)
    const existing = distinct.get(key)
    if (!existing || (finding.bytes ?? 0) > (existing.bytes ?? 0)) distinct.set(key, finding)
  }
  return { ...report, findings: [...distinct.values()] }
}

/** Runs a command and every process that it starts under Memcheck. Any number may run at once. */
export async function runProgram(command: string[], options: ProgramOptions): Promise<ProgramResult> {
  const { filter, valgrindArgs = [], wait = DEFAULT_WAIT_MS } = options
  const [name = ''] = command
  const program = requireProgram(name, options.cwd)
  if (filter.leakKinds.includes('descriptor'))
    throw createOptionError(
      'memvet run does not look for open descriptors. Use "memvet test <program> --leak-kinds definite,descriptor -- <arguments>".',
    )
  assertNoReservedFlags(valgrindArgs)
  const valgrind = findValgrind()
  const reportBuilder = new ReportBuilder(filter)
  const unsupportedReason = findUnsupportedProgramReason(program)
  // A statically linked system tool can still run the project's programs.
  if (
    unsupportedReason &&
    !(unsupportedReason === STATICALLY_LINKED_REASON && isDriverProgram(program) && isSystemTool(realpathSync(program)))
  ) {
    reportBuilder.addIncompleteReason(`${name} ${unsupportedReason}`)
    return { report: reportBuilder.buildReport() }
  }

  const helpers = await buildHelpers()
  const runDirectory = createRunDirectory()
  let subreaper: Subreaper | undefined
  try {
    const launcher = populateRunDirectory(runDirectory, helpers, valgrind, { links: { program } })
    const args = [
      runDirectory,
      String(wait),
      launcher,
      ...createValgrindFlags(runDirectory, filter, valgrindArgs),
      '--',
      ...command,
    ]
    subreaper = new Subreaper(helpers.keeper, args, options)
    options.onStart?.((signal) => subreaper?.sendSignal(signal))
    const { status, leakedProcessCount } = await subreaper.exitStatus
    if (leakedProcessCount > 0) reportBuilder.addIncompleteReason(describeLeakedProcesses(leakedProcessCount, wait))
    const allowsUntraced = valgrindArgs.some((flag) => /^--trace-children(=no|-skip)/.test(flag))
    const images = listImages(runDirectory)
    if (!images.some(({ isFirst }) => isFirst)) reportBuilder.addIncompleteReason(`The program ${NO_LOG_REASON}`)
    new RunLogReader(reportBuilder, images, allowsUntraced).readAllLogs()
    return { report: deduplicateFindings(reportBuilder.buildReport()), status }
  } finally {
    await subreaper?.dispose()
    rmSync(runDirectory, { recursive: true, force: true })
  }
}
