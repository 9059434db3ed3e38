import { Console } from 'node:console'
import { extname, resolve } from 'node:path'
import type { Command } from 'commander'
import { assertReplaceable, createOptionError } from '../../src/entries/basics.ts'
import { configureRunner, getRunnerContext } from '../../src/entries/checks.ts'
import { getSuppressionUsage, mergeSuppressionUsage } from '../../src/entries/findings.ts'
import type { Report } from '../../src/entries/reports.ts'
import {
  createColours,
  FORMATS,
  type Format,
  formatBriefReport,
  formatReportChunks,
  hasFailed,
  REPORT_OUTPUT,
  writeReport,
} from '../../src/entries/reports.ts'
import { InvalidArgumentError, Option } from './commander.ts'

export const EXIT_STATUS = { clean: 0, findings: 1, unchecked: 2 } as const

export interface OutputFlags {
  format?: Format
  output?: string
  lcov?: string
}

const FORMAT_BY_EXTENSION: Record<string, Format> = {
  '.json': 'json',
  '.sarif': 'sarif',
  '.xml': 'junit',
  '.html': 'html',
}

export function addCommand(program: Command, name: string, description: string, ...examples: string[]): Command {
  const lines = examples.map((example) => `  memvet ${name} ${example}`.trimEnd())
  return program
    .command(name)
    .description(description)
    .addHelpText('after', `\nExample:\n${lines.join('\n')}`)
}

/** Adds the report and coverage flags of a command that runs C code. */
export function addOutputFlags(command: Command): Command {
  return addReportFlags(command, "measure the C code's coverage, and write it to a file as lcov").hook(
    'preAction',
    async () => {
      if (command.opts<OutputFlags>().lcov === undefined) return
      const { createCoverageDirectory } = await import('../../src/entries/coverage.ts')
      configureRunner({ coverage: createCoverageDirectory() })
    },
  )
}

export function addReportFlags(command: Command, lcovDescription: string): Command {
  return command
    .addOption(
      new Option('-f, --format <format>', "the report's format (default: by the output's extension, or text)").choices(
        FORMATS,
      ),
    )
    .option('-o, --output <file>', 'write the report to a file')
    .option('--lcov <file>', lcovDescription, parseFilePath)
    .hook('preAction', assertOutputsReplaceable)
}

/** Returns every command-line argument that may name an input file. */
export function listInputs(command: Command): string[] {
  const { suppressions = [], library = [], script = [], compileCommands = [] } = command.opts()
  return [command.args, suppressions, library, script, compileCommands].flat()
}

/** Runs before the command's action, so that a rejected path does not waste a run. */
function assertOutputsReplaceable(command: Command): void {
  const { output, lcov } = command.opts<OutputFlags>()
  if (output && lcov && resolve(output) === resolve(lcov))
    throw createOptionError(`--output and --lcov both name ${output}. Give each a file of its own.`)
  for (const path of [output, lcov]) if (path) assertReplaceable(path, REPORT_OUTPUT, listInputs(command))
}

function parseFilePath(text: string): string {
  if (text === '') throw new InvalidArgumentError('Expected a file path.')
  return text
}

function getReportFormat({ format, output }: OutputFlags): Format {
  return format ?? FORMAT_BY_EXTENSION[extname(output ?? '')] ?? 'text'
}

/** Whether stdout is reserved for the report. */
export function isStdoutReserved(flags: OutputFlags): boolean {
  return !flags.output && getReportFormat(flags) !== 'text'
}

/** Redirects JS and C output to stderr if stdout is reserved. Returns the stream for other output. */
export function redirectConsoleOutput(flags: OutputFlags): NodeJS.WriteStream {
  if (!isStdoutReserved(flags)) return process.stdout
  globalThis.console = new Console(process.stderr)
  configureRunner({ print: (_, bytes) => void process.stderr.write(bytes) })
  return process.stderr
}

export function getExitStatus(report: Report): number {
  return hasFailed(report) ? EXIT_STATUS.findings : report.complete ? EXIT_STATUS.clean : EXIT_STATUS.unchecked
}

/** Waits for each chunk to be flushed, since a slow reader would leave all of them buffered in memory. */
async function printChunks(chunks: Iterable<string>): Promise<void> {
  for (const chunk of chunks) await new Promise((resolve) => process.stdout.write(chunk, resolve))
}

/** Adds the process-wide measurements: suppression usage and coverage. */
async function addMeasurements(report: Report): Promise<void> {
  const suppressions = mergeSuppressionUsage([...(report.suppressions ?? []), ...getSuppressionUsage()])
  if (suppressions.length > 0) report.suppressions = suppressions
  const coverageDirectory = getRunnerContext().coverage
  if (coverageDirectory)
    report.coverage = (await import('../../src/entries/coverage.ts')).collectCoverage(coverageDirectory, process.cwd())
}

/** Call this last, so that an unwritable `lcov` path does not prevent the findings from being reported. */
function writeLcov(report: Report, { lcov }: OutputFlags): void {
  if (lcov === undefined) return
  const hint = "Give the JSON reports of runs that had --lcov, or the plugin's report.lcov."
  if (!report.coverage) throw createOptionError(`These files hold no coverage. ${hint}`)
  writeReport(report, 'lcov', process.cwd(), lcov)
}

/** Writes `report` to the destination that `flags` select, and sets the exit status. */
export async function emitReport(report: Report, flags: OutputFlags): Promise<void> {
  const format = getReportFormat(flags)
  await addMeasurements(report)
  if (flags.output) writeReport(report, format, process.cwd(), flags.output)
  else await printChunks(formatReportChunks(report, format, process.cwd(), process.stdout))
  if (flags.output || format !== 'text') printBriefReport(report)
  process.exitCode = getExitStatus(report)
  writeLcov(report, flags)
}

/** Prints a summary to stderr. Does not write to stdout or set the exit status. */
export async function emitBriefReport(report: Report, flags: OutputFlags): Promise<void> {
  await addMeasurements(report)
  printBriefReport(report)
  writeLcov(report, flags)
}

function printBriefReport(report: Report): void {
  process.stderr.write(`${formatBriefReport(report, createColours(process.stderr))}\n`)
}
