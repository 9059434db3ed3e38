import { spawn } from 'node:child_process'
import { closeSync, existsSync, openSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { clearTimeout, setTimeout } from 'node:timers'
import type { MemvetError } from '../errors.ts'
import { applyCheckerProcessLimits } from '../system/process-limits.ts'
import { createRunDirectory } from '../system/run-directory.ts'
import { createFifo, O_RDONLY, O_RDWR, O_WRONLY, openFifo, read, write } from '../system/system-calls.ts'

/** How to start the host under a checker. */
export interface SupervisorLaunchSpec {
  /** Launch specs with equal keys can share a supervisor. */
  key: string
  getCommand(directory: string): { file: string; args: string[]; env: Record<string, string | undefined> }
  explainFailure(output: string): MemvetError
}

/** The file for the supervisor's stderr, in its run directory. Valgrind's text log goes there too. */
export const SUPERVISOR_LOG = 'output'
/** An unused supervisor is kept this long, so that a `load` soon after a `close` need not restart the checker. */
const IDLE_TIMEOUT_MS = 1000
const supervisors = new Map<string, Supervisor>()

/** The process (worker/supervisor.c) that starts under the checker once and forks every host. */
export class Supervisor {
  readonly directory: string
  readonly #launchSpec: SupervisorLaunchSpec
  readonly #requests: number
  /** The supervisor's stdout. It carries no data, and reaches EOF when the supervisor exits. */
  readonly #heartbeat: number
  /** A supervisor that this process started stops when this descriptor closes, including at process exit. */
  readonly #parentDeathPipe: number | undefined
  #referenceCount = 0
  #idleTimer: NodeJS.Timeout | undefined
  #isStopped = false

  /**
   * The caller must call `release`. `sharedDirectories` has the directories of other processes' supervisors, by key.
   */
  static acquire(launchSpec: SupervisorLaunchSpec, sharedDirectories: Record<string, string> = {}): Supervisor {
    let supervisor = supervisors.get(launchSpec.key)
    if (!supervisor?.isAlive) {
      supervisor?.stop()
      supervisor = Supervisor.#adopt(launchSpec, sharedDirectories[launchSpec.key]) ?? Supervisor.#start(launchSpec)
      supervisors.set(launchSpec.key, supervisor)
    }
    return supervisor.retain()
  }

  static #adopt(launchSpec: SupervisorLaunchSpec, directory: string | undefined): Supervisor | undefined {
    if (!directory || !existsSync(join(directory, 'heartbeat'))) return undefined
    const supervisor = new Supervisor(
      launchSpec,
      directory,
      openFifo(join(directory, 'requests'), O_RDWR),
      openFifo(join(directory, 'heartbeat'), O_RDONLY),
    )
    if (supervisor.isAlive) return supervisor
    supervisor.stop()
    return undefined
  }

  static #start(launchSpec: SupervisorLaunchSpec): Supervisor {
    const directory = createRunDirectory()
    const getPath = (name: string): string => join(directory, name)
    const requests = createFifo(getPath('requests'), O_RDWR)
    const heartbeat = createFifo(getPath('heartbeat'), O_RDONLY)
    const parentDeathPipe = createFifo(getPath('lifeline'), O_RDWR)
    const stdio = [
      openSync(getPath('requests'), O_RDONLY),
      openSync(getPath('heartbeat'), O_WRONLY),
      openSync(getPath(SUPERVISOR_LOG), 'a'),
      openSync(getPath('lifeline'), O_RDONLY),
    ]
    const { file, args, env } = launchSpec.getCommand(directory)
    // Detached, so that Ctrl-C reaches only Node, and the supervisor lives to clean up after it.
    const options = { stdio, env: { ...process.env, ...env }, cwd: directory, detached: true }
    // Not execa, whose import would hold back the checker's start.
    const child = applyCheckerProcessLimits(() => spawn(file, args, options))
    // EOF on the heartbeat pipe also reports a spawn error.
    child.on('error', () => {})
    child.unref()
    for (const descriptor of stdio) closeSync(descriptor)
    return new Supervisor(launchSpec, directory, requests, heartbeat, parentDeathPipe)
  }

  private constructor(
    launchSpec: SupervisorLaunchSpec,
    directory: string,
    requests: number,
    heartbeat: number,
    parentDeathPipe?: number,
  ) {
    this.#launchSpec = launchSpec
    this.directory = directory
    this.#requests = requests
    this.#heartbeat = heartbeat
    this.#parentDeathPipe = parentDeathPipe
  }

  /** Whether another process owns the supervisor, so that it will outlive this process. */
  get isAdopted(): boolean {
    return this.#parentDeathPipe === undefined
  }

  get isAlive(): boolean {
    return !this.#isStopped && read(this.#heartbeat, Buffer.alloc(4096), 4096) !== 0
  }

  /** `message` is an encoded `SupervisorRequest`. Many processes share the pipe, so it must fit in an atomic write. */
  send(message: Buffer): void {
    write(this.#requests, message, message.length)
  }

  /** Stops the supervisor, and returns an error that explains from its logs why it is not running. */
  diagnoseFailure(): MemvetError {
    const logs = existsSync(this.directory)
      ? readdirSync(this.directory).filter((name) => name === SUPERVISOR_LOG || /^log\.\d+$/.test(name))
      : []
    const error = this.#launchSpec.explainFailure(
      logs.map((name) => readFileSync(join(this.directory, name), 'utf8')).join(''),
    )
    this.stop()
    return error
  }

  /** Increments the reference count. */
  retain(): Supervisor {
    this.#referenceCount++
    clearTimeout(this.#idleTimer)
    return this
  }

  release(): void {
    if (--this.#referenceCount > 0) return
    if (!this.isAlive) this.stop()
    else this.#idleTimer = setTimeout(() => this.stop(), IDLE_TIMEOUT_MS).unref()
  }

  stop(): void {
    if (this.#isStopped) return
    // A supervisor that never started, or was killed, cannot remove its directory itself.
    if (!this.isAdopted && !this.isAlive) rmSync(this.directory, { recursive: true, force: true })
    this.#isStopped = true
    for (const descriptor of [this.#requests, this.#heartbeat, this.#parentDeathPipe])
      if (descriptor !== undefined) closeSync(descriptor)
  }
}
