import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { getErrorMessage } from '../../errors.ts'
import { createRunDirectory } from '../../system/run-directory.ts'
import { parseCMakeArguments } from './cmake-arguments.ts'
import { TestOutput } from './output.ts'
import type { CustomCommand } from './registered-test.ts'

export interface CommandFailure {
  variable: string
  message: string
  output: string
}

/** Returns how the command failed, if it did. Its output goes to a file, since it may leave a server running. */
async function runCustomCommand(
  { commandLine, cwd }: CustomCommand,
  { descriptor }: TestOutput,
  signal: AbortSignal | undefined,
): Promise<string | undefined> {
  const [program = '', ...args] = parseCMakeArguments(commandLine)
  try {
    const child = spawn(program, args, { cwd, signal, stdio: ['ignore', descriptor, descriptor] })
    const [status, signalName] = await once(child, 'exit')
    if (signalName) return `was ended by ${signalName}`
    return status === 0 ? undefined : `exited with status ${status}`
  } catch (error) {
    return `did not complete: ${getErrorMessage(error)}`
  }
}

/** Runs commands of CTestCustom.cmake in order, outside the checker, up to the first that fails. */
export async function runCustomCommands(
  commands: CustomCommand[],
  signal: AbortSignal | undefined,
): Promise<CommandFailure | undefined> {
  if (commands.length === 0) return undefined
  const directory = createRunDirectory()
  const output = new TestOutput(join(directory, 'output'))
  try {
    for (const command of commands) {
      const { variable, commandLine } = command
      const failure = await runCustomCommand(command, output, signal)
      if (failure)
        return {
          variable,
          message: `the command "${commandLine}" of ${variable} ${failure}`,
          output: output.readExcerpt(),
        }
    }
    return undefined
  } finally {
    output.close()
    rmSync(directory, { recursive: true, force: true })
  }
}
