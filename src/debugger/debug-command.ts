import { rmSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { buildHelpers } from '../programs/helper-binaries.ts'
import { DEFAULT_WAIT_MS, requireProgram } from '../programs/run-program.ts'
import { Subreaper } from '../programs/subreaper.ts'
import { createRunDirectory } from '../system/run-directory.ts'
import { DebugController, type DebugControllerOptions } from './debug-controller.ts'
import { findDebuggerTools } from './gdb.ts'

export interface DebugOptions extends Pick<DebugControllerOptions, 'output'> {
  /** Called once the command has started. `interrupt` closes gdb, and sends `signal` to the command. */
  onStart(interrupt: (signal?: NodeJS.Signals) => void): void
}

const POLL_INTERVAL_MS = 25
/** The Check framework enforces its own test timeouts, and multiplies each by this value. */
const CK_TIMEOUT_MULTIPLIER = '100000'

/** Runs a command that uses memvet, and opens gdb at its first finding. `status` is the command's exit status. */
export async function runWithDebugger(
  [name = '', ...args]: string[],
  { output, onStart }: DebugOptions,
): Promise<{ status: number; hasOpened: boolean }> {
  const program = requireProgram(name)
  const [tools, helpers] = await Promise.all([findDebuggerTools(), buildHelpers()])
  const ipcDirectory = createRunDirectory()
  const controller = new DebugController({ ipcDirectory, tools, output })
  const subreaper = new Subreaper(helpers.keeper, [ipcDirectory, String(DEFAULT_WAIT_MS), program, ...args], {
    env: { ...process.env, MEMVET_DEBUGGER_FOLDER: ipcDirectory, CK_TIMEOUT_MULTIPLIER: CK_TIMEOUT_MULTIPLIER },
    // stdin is reserved for gdb.
    stdio: ['ignore', 'inherit', 'inherit'],
  })
  let isRunning = true
  const exitStatus = subreaper.exitStatus.finally(() => {
    isRunning = false
  })
  onStart((signal) => {
    controller.cancel()
    if (signal) subreaper.sendSignal(signal)
  })
  const pollUntilDone = async (): Promise<void> => {
    for (; isRunning || controller.isOpen; await setTimeout(POLL_INTERVAL_MS)) await controller.pollEvents()
  }
  try {
    const [{ status }] = await Promise.all([exitStatus, pollUntilDone()])
    return { status, hasOpened: controller.hasOpened }
  } finally {
    await subreaper.dispose()
    rmSync(ipcDirectory, { recursive: true, force: true })
  }
}
