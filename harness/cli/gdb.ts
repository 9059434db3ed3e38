import type { Command } from 'commander'
import { debuggerIpcDirectory } from '../../src/entries/basics.ts'
import { addCommand, isStdoutReserved, type OutputFlags } from './output.ts'

export interface GdbFlags extends OutputFlags {
  gdb?: boolean
}

export function addGdbCommand(program: Command): void {
  addCommand(
    program,
    'gdb',
    'run JS tests that use memvet, and stop in gdb at the first finding',
    "-- npx vitest run stack.test.ts -t 'pops'",
  )
    .argument('<command...>', 'the test command and its arguments, after --')
    .passThroughOptions()
    .action((command: string[]) => runUnderDebugger(command, {}))
}

/** Adds `--gdb` and `action` to `command`. With `--gdb`, `action` runs in a child while this process controls gdb. */
export function setDebuggableAction<Flags extends GdbFlags>(
  command: Command,
  action: (operands: string[], flags: Flags) => Promise<void>,
): void {
  command.option('--gdb', 'stop in gdb at the first finding').action((operands: string[], flags: Flags) => {
    if (!flags.gdb || debuggerIpcDirectory) return action(operands, flags)
    return runUnderDebugger([process.execPath, ...process.execArgv, ...process.argv.slice(1)], flags)
  })
}

async function runUnderDebugger(command: string[], flags: OutputFlags): Promise<void> {
  const { runWithDebugger } = await import('../../src/entries/debugger.ts')
  let wasInterrupted = false
  const { status, hasOpened } = await runWithDebugger(command, {
    output: isStdoutReserved(flags) ? process.stderr : process.stdout,
    onStart(interrupt) {
      for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
        process.on(signal, () => {
          wasInterrupted = true
          // A terminal sends its Ctrl-C to the command as well.
          interrupt(signal === 'SIGINT' && process.stderr.isTTY ? undefined : signal)
        })
      }
    },
  })
  if (!hasOpened && !wasInterrupted)
    process.stderr.write('memvet: there was nothing to stop at, so gdb was not opened.\n')
  process.exitCode = status
}
