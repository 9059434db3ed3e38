import { type ChildProcess, spawn } from 'node:child_process'
import { join } from 'node:path'
import { WORKER_DIRECTORY } from '../build/build-helper.ts'
import { MemvetError } from '../errors.ts'
import { isFatal, isLeak } from '../findings/finding.ts'
import { buildFromSpecs } from '../programs/helper-binaries.ts'
import { createColours, formatFinding } from '../report/text.ts'
import { findProgram } from '../system/find-program.ts'
import type { FindingStop } from './stop-classifier.ts'
import { findVgdb, type GdbserverConnection } from './vgdb.ts'

/** The paths of the programs that a gdb session needs. */
export type DebuggerTools = Record<'gdb' | 'vgdb' | 'foreground', string>

const MAX_LISTED_BLOCK_COUNT = 10

export async function findDebuggerTools(): Promise<DebuggerTools> {
  const configuredPath = process.env.MEMVET_GDB
  const gdb = findProgram(configuredPath || 'gdb')
  if (!gdb) {
    throw new MemvetError(
      'DEBUGGER_NOT_FOUND',
      `${configuredPath ? `gdb was not found at "${configuredPath}", which MEMVET_GDB names` : 'gdb was not found on PATH'}. ` +
        'Install it (Debian and Ubuntu: sudo apt-get install gdb), or set MEMVET_GDB to its path.',
    )
  }
  const vgdb = findVgdb()
  const { foreground } = await buildFromSpecs({
    foreground: { product: 'memvet-foreground', args: ['debugger-foreground.c'] },
  })
  return { gdb, vgdb, foreground }
}

function describeStopLocation({ finding, isAtFault }: FindingStop): string[] {
  const { kind } = finding
  if (isAtFault) {
    return [
      `gdb is stopped at this finding${isFatal(finding) ? ', just before the process ends' : ''}. Try "bt", "info locals" and "monitor help".`,
    ]
  }
  if (!isLeak(finding))
    return ['Valgrind did not stop at this finding, so gdb is stopped just after the call that had it.']
  const commands =
    kind === 'leak' ? '"x/8gx <address>" and "monitor who_points_at <address>"' : '"monitor v.info open_fds"'
  return [
    'A leak has no faulting instruction, so gdb is stopped where the leak was found, with memory as it was left.',
    `Try ${commands}. The stack above shows where it was made.`,
  ]
}

/** Returns the gdb commands that select the user's frame, not one in `free` or `memcpy`, or list a leak's blocks. */
function getInitialCommands({ userFrameAddress, lossRecord }: FindingStop): string[] {
  if (userFrameAddress) return [`memvet-up-to ${userFrameAddress}`]
  return lossRecord ? [`monitor block_list ${lossRecord} limited ${MAX_LISTED_BLOCK_COUNT}`] : []
}

/** Prints the finding, and starts gdb on its process. gdb reads memvet's stdin. */
export function startGdb(
  findingStop: FindingStop,
  { pid, prefix }: GdbserverConnection,
  {
    tools,
    ipcDirectory,
    output,
  }: { tools: DebuggerTools; ipcDirectory: string; output: NodeJS.WriteStream & { fd: number } },
): ChildProcess {
  const advice = [...describeStopLocation(findingStop), '"quit" lets the run go on to its report.']
  const finding = formatFinding(findingStop.finding, createColours(output))
  output.write(`\n${finding}\n\n${advice.map((line) => `memvet: ${line}\n`).join('')}\n`)
  const commands = getInitialCommands(findingStop).flatMap((command) => ['-ex', command])
  // gdb starts vgdb through a shell, so the paths are passed in the environment, where they need no quoting.
  const env = {
    ...process.env,
    MEMVET_DEBUGGER_FOLDER: ipcDirectory,
    MEMVET_VGDB: tools.vgdb,
    MEMVET_VGDB_PREFIX: prefix,
    MEMVET_VGDB_PID: String(pid),
  }
  const args = [tools.gdb, '-q', '-x', join(WORKER_DIRECTORY, 'debugger.gdb'), ...commands]
  return spawn(tools.foreground, args, { env, stdio: ['inherit', output.fd, 'inherit'] })
}
