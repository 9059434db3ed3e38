import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import type { Duplex } from 'node:stream'
import { getErrorMessage, MemvetError } from '../errors.ts'

/** Each is `'inherit'`, `'ignore'` or a descriptor. */
export type StdioTargets = [stdin: StdioTarget, stdout: StdioTarget, stderr: StdioTarget]
type StdioTarget = 'inherit' | 'ignore' | number

export interface SubreaperSpawnOptions {
  cwd?: string
  env?: NodeJS.ProcessEnv
  stdio?: StdioTargets
  /** Starts a new session, which receives no signals from the terminal. */
  detached?: boolean
}

export interface ProgramExitStatus {
  /** As a shell reports it: the exit status, or 128 plus the signal number. */
  status: number
  wasSignalled: boolean
  /** How many descendants were still running when the wait for them timed out. */
  leakedProcessCount: number
}

function toShellStatus(waitStatus: number): number {
  const signal = waitStatus & 0x7f
  return signal ? 128 + signal : waitStatus >> 8
}

/** The process that runs a command and waits for all of its descendants (worker/program-keeper.c). */
export class Subreaper {
  /** Settles when the last descendant has exited. */
  readonly exitStatus: Promise<ProgramExitStatus>
  readonly #process: ChildProcess
  readonly #controlPipe: Duplex | undefined
  readonly #exitReason: Promise<unknown>

  constructor(path: string, args: string[], spawnOptions: SubreaperSpawnOptions) {
    const { cwd, env, detached, stdio = ['ignore', 'inherit', 'inherit'] } = spawnOptions
    // Not execa, which would kill the subreaper as memvet exits, before the subreaper has cleaned up.
    this.#process = spawn(path, args, { cwd, env, detached, stdio: [...stdio, 'pipe'] })
    this.#controlPipe = this.#process.stdio[3] as Duplex | undefined
    this.#controlPipe?.on('error', () => {})
    this.#exitReason = once(this.#process, 'exit').then(() => 'it was killed', getErrorMessage)
    this.exitStatus = this.#readExitStatus()
  }

  /** Forwards a signal to the program. After the program has exited, a signal cancels the wait for its descendants. */
  sendSignal(signalName: NodeJS.Signals): void {
    this.#process.kill(signalName)
  }

  /** Terminates every process in a way that lets Valgrind complete its logs. `exitStatus` then settles. */
  stopProcesses(): void {
    this.#process.kill('SIGALRM')
  }

  /** Kills the remaining processes, and removes the run directory. */
  async dispose(): Promise<void> {
    this.#controlPipe?.destroy()
    await this.#exitReason
  }

  async #readExitStatus(): Promise<ProgramExitStatus> {
    const statusPipe = this.#process.pid !== undefined && this.#controlPipe
    const lines = statusPipe ? createInterface({ input: statusPipe }) : undefined
    // `dispose` destroys the stream, and readline waits only for its 'end' event.
    this.#controlPipe?.once('close', () => lines?.close())
    for await (const line of lines ?? []) {
      const [waitStatus = 0, leakedProcessCount = 0] = line.split(' ').map(Number)
      return { status: toShellStatus(waitStatus), wasSignalled: (waitStatus & 0x7f) !== 0, leakedProcessCount }
    }
    throw new MemvetError(
      'CHECKER_FAILED',
      `The subreaper exited before it reported the program's exit status, so nothing was checked: ${await this.#exitReason}. If the build cache is on a noexec mount, set MEMVET_CACHE to another directory.`,
    )
  }
}
