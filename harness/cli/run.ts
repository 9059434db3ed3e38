import { basename } from 'node:path'
import type { Command } from 'commander'
import {
  createCoverageEnvironment,
  DEFAULT_WAIT_MS,
  recordProgramCrashes,
  runProgram,
} from '../../src/entries/programs.ts'
import { InvalidArgumentError } from './commander.ts'
import { type GdbFlags, setDebuggableAction } from './gdb.ts'
import { addFilterFlags, addOriginsFlag, appendFlagValue, type FilterFlags, toLogFilter } from './library-flags.ts'
import {
  addCommand,
  addOutputFlags,
  EXIT_STATUS,
  emitBriefReport,
  emitReport,
  getExitStatus,
  isStdoutReserved,
} from './output.ts'

export interface RunFlags extends FilterFlags, GdbFlags {
  valgrindArg?: string[]
  wait?: number
}

export const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const
const TEST_COMMAND_HINT =
  'memvet: for CTest and Meson, "npx memvet test" is much faster, and says which test and case each finding belongs to.'

export function addRunCommand(program: Command): void {
  const command = addCommand(
    program,
    'run',
    'run any program, and its child processes, under Memcheck',
    '-- ./build/tests --verbose',
    '-o report.sarif -- ./build/tests',
  )
    .argument('<program...>', 'the program and its arguments, after --')
    .passThroughOptions()
  setDebuggableAction(addRunFlags(command), runCheckedProgram)
}

export function addRunFlags(command: Command): Command {
  command
    .option('--valgrind-arg <flag>', 'one more flag for Valgrind', appendFlagValue)
    .option(
      '--wait <ms>',
      `how long processes may outlive the program (default: ${DEFAULT_WAIT_MS})`,
      parseMilliseconds,
    )
  return addOutputFlags(addFilterFlags(addOriginsFlag(command)))
}

function isTestRunner([program = '', ...args]: string[]): boolean {
  const name = basename(program)
  return name === 'ctest' || (/^(meson|ninja|make)$/.test(name) && args.includes('test'))
}

export function parseMilliseconds(text: string): number {
  if (!/^\d{1,12}$/.test(text)) throw new InvalidArgumentError('Expected a whole number of milliseconds.')
  return Number(text)
}

async function runCheckedProgram(command: string[], flags: RunFlags): Promise<void> {
  if (isTestRunner(command)) process.stderr.write(`${TEST_COMMAND_HINT}\n`)
  const { report, status } = await runProgram(command, {
    filter: toLogFilter({ leakKinds: ['definite'], ...flags }),
    env: await createCoverageEnvironment(command),
    valgrindArgs: flags.valgrindArg,
    wait: flags.wait,
    stdio: ['inherit', isStdoutReserved(flags) ? 2 : 'inherit', 'inherit'],
    // Forward signals to the program. memvet keeps running, to report and clean up.
    onStart: (sendSignal) => {
      for (const signal of STOP_SIGNALS) process.on(signal, () => sendSignal(signal))
    },
  })
  await recordProgramCrashes(report.findings)
  // A run with no findings leaves stdout as the program wrote it.
  if (report.findings.length > 0 || flags.format || flags.output) await emitReport(report, flags)
  else await emitBriefReport(report, flags)
  const reportStatus = getExitStatus(report)
  process.exitCode = reportStatus === EXIT_STATUS.clean ? status : reportStatus
}
