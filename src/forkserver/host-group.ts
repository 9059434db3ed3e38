import { closeSync } from 'node:fs'
import { join } from 'node:path'
import { threadId } from 'node:worker_threads'
import { createFifo, O_RDONLY, O_RDWR, read, removeFifo } from '../system/system-calls.ts'
import { OutputForwarder, type OutputSink } from './output-forwarder.ts'
import type { Supervisor } from './supervisor.ts'

let fifoNameCount = 0

/** Returns a FIFO name prefix that no other client of the supervisor uses. */
export function createFifoName(): string {
  return `${process.pid}-${threadId}-${fifoNameCount++}`
}

/** One library's hosts: the first, and its forks. They share their output, and are killed together. */
export class HostGroup {
  readonly supervisor: Supervisor
  readonly name: string = createFifoName()
  readonly output: OutputForwarder
  readonly stdout: number
  readonly stderr: number
  /** The FIFO that reports host exits. When this end closes, for any reason, the supervisor kills all the hosts. */
  readonly events: number
  /** Wait statuses, by process id. */
  readonly waitStatuses = new Map<number, number>()
  #hostCount = 0

  /** The group releases `supervisor` when its last host is removed. */
  constructor(supervisor: Supervisor, print: OutputSink) {
    this.supervisor = supervisor
    this.output = new OutputForwarder(print)
    this.stdout = createFifo(this.#getFifoPath('stdout'), O_RDWR)
    this.stderr = createFifo(this.#getFifoPath('stderr'), O_RDWR)
    this.events = createFifo(this.#getFifoPath('events'), O_RDONLY)
  }

  /** Reads pending exit events. Returns false if the supervisor has exited. */
  readEvents(): boolean {
    const exitEvents = new Int32Array(128)
    const size = read(this.events, new Uint8Array(exitEvents.buffer), exitEvents.byteLength)
    for (let index = 0; index < size / 4; index += 2)
      this.waitStatuses.set(exitEvents[index] as number, exitEvents[index + 1] as number)
    for (const pid of this.waitStatuses.keys()) if (this.waitStatuses.size > 1000) this.waitStatuses.delete(pid)
    return size !== 0
  }

  addHost(): void {
    this.#hostCount++
  }

  removeHost(): void {
    if (--this.#hostCount > 0) return
    for (const descriptor of [this.stdout, this.stderr, this.events]) closeSync(descriptor)
    this.unlinkFifos()
    this.supervisor.release()
  }

  /** Once both ends are open the names are not needed. */
  unlinkFifos(): void {
    for (const suffix of ['stdout', 'stderr', 'events']) removeFifo(this.#getFifoPath(suffix))
  }

  #getFifoPath(suffix: string): string {
    return join(this.supervisor.directory, `${this.name}.${suffix}`)
  }
}
