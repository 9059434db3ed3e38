import { existsSync, renameSync, statSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { getWallTime } from './clock.ts'

/**
 * With `--gdb`, one memvet process owns the terminal (src/debugger/), and the checks run in its descendants.
 * They communicate through IPC messages, which are JSON files in one directory:
 *
 *   run.<name>       a Valgrind log directory, and for whole programs the filter for their findings
 *   overdue.<name>   that run's timeout, once it has expired
 *   library.<group>  the data needed to classify the findings of one process group's hosts
 *   call.<group>     which of those hosts is running, and which function it is calling
 *   finding.<pid>    a finding at which Valgrind did not stop, whose host is waiting for gdb
 *   opened, continued, closed   the state of gdb
 */

/** Undefined unless this process is a descendant of the debugger process. */
export const debuggerIpcDirectory: string | undefined = process.env.MEMVET_DEBUGGER_FOLDER || undefined

/** Writes the message atomically. */
export function writeIpcMessage(ipcDirectory: string, name: string, content: unknown = true): void {
  const temporaryPath = join(ipcDirectory, `draft.${name}`)
  writeFileSync(temporaryPath, JSON.stringify(content))
  renameSync(temporaryPath, join(ipcDirectory, name))
}

/** Makes the debugger watch a run's log directory. Returns `flags` plus those that make Valgrind stop for gdb. */
export function registerWithDebugger(flags: string[], directory: string, filter?: object): string[] {
  if (!debuggerIpcDirectory) return flags
  writeIpcMessage(debuggerIpcDirectory, `run.${basename(directory)}`, { directory, filter })
  const tracesChildren = flags.findLast((flag) => flag.startsWith('--trace-children=')) === '--trace-children=yes'
  return [
    ...flags,
    // With less than "full", registers and variables may be out of date at a stop.
    '--vgdb=full',
    '--vgdb-error=1',
    `--vgdb-prefix=${join(directory, 'vgdb')}`,
    ...(filter ? ['--vgdb-stop-at=exit'] : []),
    // A fork starts with a gdbserver only if children are traced. The skip pattern excludes every exec from tracing.
    ...(tracesChildren ? [] : ['--trace-children=yes', '--trace-children-skip=*']),
  ]
}

export function notifyDebuggerOfTimeout(runDirectory: string, timeoutMs: number): void {
  if (debuggerIpcDirectory) writeIpcMessage(debuggerIpcDirectory, `overdue.${basename(runDirectory)}`, timeoutMs)
}

/** Whether gdb has been open within the last `intervalMs`. If so, the caller must postpone its timeout. */
export function wasGdbRecentlyOpen(intervalMs: number): boolean {
  if (!debuggerIpcDirectory || !existsSync(join(debuggerIpcDirectory, 'opened'))) return false
  const closedStats = statSync(join(debuggerIpcDirectory, 'closed'), { throwIfNoEntry: false })
  return !closedStats || getWallTime() - closedStats.mtimeMs < intervalMs
}
