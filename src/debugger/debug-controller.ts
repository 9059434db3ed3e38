import type { ChildProcess } from 'node:child_process'
import { writeIpcMessage } from '../debugger-ipc.ts'
import type { Finding } from '../findings/finding.ts'
import { type DebuggerTools, startGdb } from './gdb.ts'
import { listMatchingNames, readIpcMessage } from './ipc-messages.ts'
import { type FindingStop, StopClassifier } from './stop-classifier.ts'
import { type ProcessStop, StopTracker } from './stop-tracker.ts'
import { GdbserverConnection } from './vgdb.ts'

export interface DebugControllerOptions {
  /** The directory of IPC messages. */
  ipcDirectory: string
  tools: DebuggerTools
  /** The stream that receives the finding and gdb's output. */
  output: NodeJS.WriteStream & { fd: number }
}

/** Opens gdb for the first finding of a run, and resumes every other stopped process. */
export class DebugController {
  readonly #options: DebugControllerOptions
  readonly #stopTracker: StopTracker
  readonly #classifier: StopClassifier
  #gdb: { process: ChildProcess; pid: number } | undefined
  #isDisarmed = false
  #hasOpened = false

  constructor(options: DebugControllerOptions) {
    this.#options = options
    this.#stopTracker = new StopTracker(options.ipcDirectory)
    this.#classifier = new StopClassifier(options.ipcDirectory)
  }

  get hasOpened(): boolean {
    return this.#hasOpened
  }

  get isOpen(): boolean {
    return this.#gdb !== undefined
  }

  /** Handles the stops and findings that have appeared since the previous call. */
  async pollEvents(): Promise<void> {
    for (const stop of this.#stopTracker.listPendingStops())
      if (stop.pid !== this.#gdb?.pid) await this.#handleStop(stop)
    if (!this.#isDisarmed) this.#handleDeferredFindings()
  }

  /** Closes gdb if it is open, and prevents it from being opened later. */
  cancel(): void {
    this.#isDisarmed = true
    if (this.#gdb) this.#gdb.process.kill('SIGTERM')
    else writeIpcMessage(this.#options.ipcDirectory, 'closed')
  }

  async #handleStop(stop: ProcessStop): Promise<void> {
    const connection = GdbserverConnection.open(stop.run.directory, stop.pid)
    if (!connection) return
    const runMonitorCommand = (command: string): Promise<string> =>
      connection.runMonitorCommand(this.#options.tools.vgdb, command)
    const findingStop = this.#isDisarmed ? undefined : await this.#classifier.classifyStop(stop, runMonitorCommand)
    if (findingStop && !this.#isDisarmed) return this.#openGdb(findingStop, connection)
    this.#stopTracker.removeStop(stop)
    connection.close()
  }

  #handleDeferredFindings(): void {
    const { ipcDirectory } = this.#options
    const [name] = listMatchingNames(ipcDirectory, /^finding\./)
    if (!name) return
    const pid = Number(name.replace('finding.', ''))
    for (const run of this.#stopTracker.listActiveRuns()) {
      const connection = GdbserverConnection.open(run.directory, pid)
      if (!connection) continue
      this.#openGdb(
        this.#classifier.createDeferredStop(run, pid, readIpcMessage(ipcDirectory, name) as Finding),
        connection,
      )
      return
    }
    // The finding's host has terminated, and its session must not wait indefinitely.
    this.cancel()
  }

  #openGdb(findingStop: FindingStop, connection: GdbserverConnection): void {
    const { ipcDirectory } = this.#options
    this.#isDisarmed = this.#hasOpened = true
    writeIpcMessage(ipcDirectory, 'opened')
    const gdb = startGdb(findingStop, connection, this.#options)
    this.#gdb = { process: gdb, pid: connection.pid }
    gdb.once('close', () => {
      connection.close()
      writeIpcMessage(ipcDirectory, 'closed')
      this.#gdb = undefined
    })
  }
}
