import { spawn } from 'node:child_process'
import { closeSync, openSync, rmSync } from 'node:fs'
import { constants } from 'node:os'
import { join } from 'node:path'
import { getMonotonicTime } from '../clock.ts'
import { MemvetError } from '../errors.ts'
import { createRunDirectory } from '../system/run-directory.ts'
import { createFifo, O_RDONLY, O_RDWR, O_WRONLY, POLL, PollSet, read, write } from '../system/system-calls.ts'
import { buildOverlayServer } from './builds.ts'

const REPLY_TIMEOUT_MS = 300_000

let current: OverlayServer | undefined

/** The process of worker/overlay-server.c. It exits, and removes its directory, when this one does. */
export class OverlayServer {
  readonly directory: string
  readonly pid: number
  readonly #commands: number
  /** The server's stdout, which reaches EOF when the server exits. */
  readonly #heartbeat: number

  static acquire(): OverlayServer {
    if (!current?.isAlive) current = new OverlayServer()
    return current
  }

  private constructor() {
    const program = buildOverlayServer()
    this.directory = createRunDirectory()
    const [commandsPath, heartbeatPath] = [join(this.directory, 'commands'), join(this.directory, 'heartbeat')]
    this.#commands = createFifo(commandsPath, O_RDWR)
    this.#heartbeat = createFifo(heartbeatPath, O_RDONLY)
    const stdio = [openSync(commandsPath, O_RDONLY), openSync(heartbeatPath, O_WRONLY)]
    // Detached, so that it can remove the copies after this process group is killed.
    const child = spawn(program, [this.directory], { stdio: [...stdio, 'ignore'], detached: true })
    // EOF on the heartbeat pipe also reports a spawn error.
    child.on('error', () => {})
    child.unref()
    this.pid = child.pid ?? 0
    for (const descriptor of stdio) closeSync(descriptor)
    if (this.#readReply() === 0) return
    for (const descriptor of [this.#commands, this.#heartbeat]) closeSync(descriptor)
    rmSync(this.directory, { recursive: true, force: true })
    throw new MemvetError(
      'CHECKER_FAILED',
      `The file overlay's server did not start in ${this.directory}. Set TMPDIR to a local directory with free disk space.`,
    )
  }

  get isAlive(): boolean {
    return read(this.#heartbeat, Buffer.alloc(1), 1) !== 0
  }

  removeOverlay(id: number): void {
    this.#sendCommand(id, false)
  }

  /** Applies the changes of overlay `id` to the real files, and removes the overlay. Returns an errno, or 0. */
  applyOverlay(id: number): number {
    this.#sendCommand(id, true)
    return this.#readReply()
  }

  #sendCommand(id: number, applies: boolean): void {
    const command = new Uint8Array(BigUint64Array.of(BigInt(id), BigInt(applies)).buffer)
    write(this.#commands, command, command.length)
  }

  #readReply(): number {
    const [readable, reply] = [new PollSet([[this.#heartbeat, POLL.in]]), Buffer.alloc(1)]
    // A signal ends a wait early.
    for (
      const deadline = getMonotonicTime() + REPLY_TIMEOUT_MS;
      !readable.wait(1000) && getMonotonicTime() < deadline;
    );
    return read(this.#heartbeat, reply, 1) === 1 ? reply.readUInt8() : constants.errno.EPIPE
  }
}
