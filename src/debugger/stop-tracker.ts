import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { SUPERVISOR_LOG } from '../forkserver/supervisor.ts'
import { isAlive } from '../system/process-table.ts'
import { FileTail } from './file-tail.ts'
import { listMatchingNames, readIpcMessage, type WatchedRun } from './ipc-messages.ts'

/** A process that Valgrind has suspended until a debugger attaches and detaches. */
export interface ProcessStop {
  run: WatchedRun
  pid: number
  reason: 'error' | 'fatal signal' | 'exit'
}

/** Newer Valgrind releases print more inside the parentheses, such as the exit code. */
const STOP_OR_CONTINUE_MESSAGE =
  /==(\d+)== (?:\(action (?:on|at) (error|fatal signal|exit)[^)]*\) vgdb me|Continuing \.\.\.)/g

/** Tracks which processes are stopped, by reading Valgrind's text logs. */
export class StopTracker {
  readonly #ipcDirectory: string
  readonly #runs = new Map<string, WatchedRun>()
  readonly #tails = new Map<string, FileTail>()
  readonly #stopsByPid = new Map<number, ProcessStop>()

  constructor(ipcDirectory: string) {
    this.#ipcDirectory = ipcDirectory
  }

  /** Returns the runs that have not ended. */
  listActiveRuns(): WatchedRun[] {
    for (const name of listMatchingNames(this.#ipcDirectory, /^run\./))
      if (!this.#runs.has(name)) this.#runs.set(name, readIpcMessage(this.#ipcDirectory, name) as WatchedRun)
    return [...this.#runs.values()].filter(({ directory }) => existsSync(directory))
  }

  /** Returns the stopped processes, earliest first. */
  listPendingStops(): ProcessStop[] {
    for (const run of this.listActiveRuns()) {
      const logs = run.filter ? listMatchingNames(run.directory, /^log\./) : [SUPERVISOR_LOG]
      for (const log of logs) this.#readLog(run, join(run.directory, log))
    }
    for (const pid of this.#stopsByPid.keys()) if (!isAlive(pid)) this.#stopsByPid.delete(pid)
    return [...this.#stopsByPid.values()]
  }

  removeStop({ pid }: ProcessStop): void {
    this.#stopsByPid.delete(pid)
  }

  #readLog(run: WatchedRun, path: string): void {
    const tail = this.#tails.get(path) ?? new FileTail()
    this.#tails.set(path, tail)
    for (const [, pidText, reason] of tail.readNewLines(path).matchAll(STOP_OR_CONTINUE_MESSAGE)) {
      const pid = Number(pidText)
      if (reason) this.#stopsByPid.set(pid, { run, pid, reason: reason as ProcessStop['reason'] })
      else this.#stopsByPid.delete(pid)
    }
  }
}
