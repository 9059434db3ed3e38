import type { Command } from 'commander'
import { getPackageVersion, MemvetError, wrapSystemError } from '../../src/entries/basics.ts'
import { toPrintable } from '../../src/entries/findings.ts'
import { CommanderError, createCommand } from './commander.ts'
import { EXIT_STATUS } from './output.ts'

const COMMAND_LOADERS: Record<string, () => Promise<(program: Command) => void>> = {
  eval: async () => (await import('./eval.ts')).addEvalCommand,
  repl: async () => (await import('./repl.ts')).addReplCommand,
  hunt: async () => (await import('./hunt.ts')).addHuntCommand,
  test: async () => (await import('./test.ts')).addTestCommand,
  run: async () => (await import('./run.ts')).addRunCommand,
  report: async () => (await import('./report.ts')).addReportCommand,
  suppress: async () => (await import('./suppress.ts')).addSuppressCommand,
  types: async () => (await import('./types.ts')).addTypesCommand,
  init: async () => (await import('./init.ts')).addInitCommand,
  doctor: async () => (await import('./doctor.ts')).addDoctorCommand,
  gdb: async () => (await import('./gdb.ts')).addGdbCommand,
}

const program = createCommand('memvet')
  .description('Finds leaks, overruns and uninitialised reads in C libraries.')
  .version(getPackageVersion())
  .enablePositionalOptions()
  .showHelpAfterError('Add --help for usage and an example.')
  .exitOverride()
  .addHelpText(
    'after',
    "\nExample:\n  memvet eval stack.h stack.c -e 'stack_pop(stack_new())'\n\nExit status: 0 clean, 1 findings, 2 could not check.",
  )

export function printError(thrown: unknown): void {
  const error = wrapSystemError(thrown)
  if (error instanceof MemvetError) process.stderr.write(`memvet: ${toPrintable(error.message)}\n`)
  else console.error(error)
}

/** Loads only the command `name`. Help and an unknown `name` need all commands. */
async function addCommands(name = ''): Promise<void> {
  for (const commandName of Object.hasOwn(COMMAND_LOADERS, name) ? [name] : Object.keys(COMMAND_LOADERS)) {
    const registerCommand = await COMMAND_LOADERS[commandName]?.()
    registerCommand?.(program)
  }
}

export async function runCli(): Promise<void> {
  await addCommands(process.argv[2])
  try {
    await program.parseAsync()
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error
    process.exitCode = error.exitCode === 0 ? EXIT_STATUS.clean : EXIT_STATUS.unchecked
  }
}
