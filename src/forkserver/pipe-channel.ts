import { closeSync } from 'node:fs'
import { constants } from 'node:os'
import { join } from 'node:path'
import { getMonotonicTime } from '../clock.ts'
import { wasGdbRecentlyOpen } from '../debugger-ipc.ts'
import { MemvetError } from '../errors.ts'
import { raiseDescriptorLimit } from '../system/process-limits.ts'
import { isAlive } from '../system/process-table.ts'
import { createFifo, O_RDWR, POLL, PollSet, read, removeFifo, write } from '../system/system-calls.ts'
import { type CallbackHandler, type Channel, HostTerminatedError, LongjmpUnwindError } from './channel.ts'
import { createFifoName, HostGroup } from './host-group.ts'
import { Mailbox } from './mailbox.ts'
import type { OutputSink } from './output-forwarder.ts'
import { type PreforkRequest, requestHost } from './prefork.ts'
import { BULK, EVENTS, type Handshake, LENGTH_PREFIX, MESSAGE, OPERATIONS } from './protocol.ts'
import type { Supervisor } from './supervisor.ts'
import {
  decodeMessage,
  encodeMessage,
  type IncomingMessage,
  isCall,
  type OutgoingMessage,
  readFields,
  toRequest,
} from './wire.ts'

const START_TIMEOUT_MS = 120_000
/** How long a host that is being terminated may take to log its stack. */
const EXIT_TIMEOUT_MS = 5000
const POLL_INTERVAL_MS = 100
/** The approximate time to create a host's next fork and to tear down the previous one. */
const FORK_DURATION_MS = 50
/** Data transfer is slow under a checker, so it extends the call's deadline at this rate. */
const TRANSFER_BYTES_PER_MS = 5000
/** Libraries rarely handle this signal, and the checkers log a stack when it terminates a process. */
const TIMEOUT_SIGNAL = 'SIGXCPU'
const [CHANNEL, STDOUT, STDERR, EXIT_EVENTS] = [0, 1, 2, 3]
const firstChunk = Buffer.allocUnsafeSlow(4096)

/** A host in a process of its own, reached through a pair of FIFOs. */
export class PipeChannel implements Channel {
  #pid = 0
  readonly #group: HostGroup
  readonly #requests: number
  readonly #replies: number
  readonly #paths: string[]
  readonly #mailbox: Mailbox
  readonly #readable: PollSet
  readonly #writable: PollSet
  #deadline = 0
  #timeout = 0
  /** The number of callbacks in progress, as reported by the host. */
  #depth = 0
  /** The reply to an outer request, which came early because C used `longjmp`. */
  #earlyReply: IncomingMessage | undefined
  /** A fork that was requested in advance. It is valid only until the next request. */
  #pendingFork: PipeChannel | undefined
  #terminationError: Error | undefined
  #isClosed = false
  #isPosted = false

  /**
   * The caller must have acquired `supervisor`. Apart from `configure`, the host's first request must be the one in
   * `preforkRequest`.
   */
  static open(supervisor: Supervisor, print: OutputSink, preforkRequest?: PreforkRequest): PipeChannel {
    const group = new HostGroup(supervisor, print)
    group.addHost()
    try {
      const channel = new PipeChannel(group, group.name)
      requestHost(supervisor, group.name, preforkRequest)
      if (channel.#awaitHandshake().isStale) {
        channel.close()
        return PipeChannel.open(supervisor.retain(), print)
      }
      group.unlinkFifos()
      raiseDescriptorLimit(channel.pid)
      return channel
    } finally {
      group.removeHost()
    }
  }

  private constructor(group: HostGroup, name: string) {
    const paths = ['requests', 'replies', 'mailbox'].map((suffix) =>
      join(group.supervisor.directory, `${name}.${suffix}`),
    ) as [string, string, string]
    this.#mailbox = new Mailbox(paths[2])
    this.#group = group
    // Open for reading too, so that writing to a dead host raises no SIGPIPE.
    this.#requests = createFifo(paths[0], O_RDWR)
    // Open for writing too, so that a library which closes every descriptor does not look dead.
    this.#replies = createFifo(paths[1], O_RDWR)
    const others = [group.stdout, group.stderr, group.events].map((descriptor): [number, number] => [
      descriptor,
      POLL.in,
    ])
    this.#readable = new PollSet([[this.#replies, POLL.in], ...others])
    this.#writable = new PollSet([[this.#requests, POLL.out], ...others])
    group.addHost()
    this.#paths = paths
  }

  get pid(): number {
    return this.#pid
  }

  get directory(): string {
    return this.#group.supervisor.directory
  }

  exchange(request: OutgoingMessage, timeout: number, onCallback: CallbackHandler): IncomingMessage {
    if (this.#earlyReply) throw new LongjmpUnwindError()
    if (this.#pendingFork) this.#finishFork().close(true)
    const depth = this.#depth
    if (depth === 0 && isCall(request)) this.#group.output.beginCall()
    let remaining = timeout
    for (let outgoing = request; ;) {
      this.#timeout = timeout
      this.#deadline = getMonotonicTime() + remaining
      const message: IncomingMessage = this.#earlyReply ?? this.#roundTrip(outgoing)
      this.#earlyReply = message.status.depth < depth ? message : undefined
      if (this.#earlyReply) throw new LongjmpUnwindError()
      this.#depth = message.status.depth
      if (message.status.kind === MESSAGE.reply) return message
      remaining = this.#deadline - getMonotonicTime()
      outgoing = onCallback(message)
    }
  }

  post(request: OutgoingMessage): void {
    this.#deadline = getMonotonicTime() + START_TIMEOUT_MS
    this.#send(request)
    this.#isPosted = true
  }

  fork(expectAnother: boolean): Channel {
    if (!this.#pendingFork) this.#beginFork()
    const fork = this.#finishFork()
    // The next fork is created on another core while this one runs.
    if (expectAnother) this.#beginFork()
    return fork
  }

  close(waitsForExit = false): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.#cancelFork(waitsForExit)
    for (const path of this.#paths) removeFifo(path)
    if (!this.#terminationError) this.#sendSignal('SIGKILL')
    if (!this.#terminationError && waitsForExit) this.#waitForExit()
    this.#terminationError ??= new HostTerminatedError()
    this.#mailbox.close()
    closeSync(this.#requests)
    closeSync(this.#replies)
    this.#group.removeHost()
  }

  /** Waits for the pending fork before closing it, since it can be killed only once its pid is known. */
  #cancelFork(waitsForExit: boolean): void {
    const fork = this.#pendingFork
    try {
      if (fork && !this.#terminationError) this.#finishFork()
    } catch {
      // The fork or its original has already terminated, so there is nothing to kill.
    }
    fork?.close(waitsForExit)
    this.#pendingFork = undefined
  }

  #beginFork(): void {
    const name = createFifoName()
    this.#pendingFork = new PipeChannel(this.#group, name)
    this.#mailbox.limitSpinning(FORK_DURATION_MS)
    this.#deadline = getMonotonicTime() + START_TIMEOUT_MS
    this.#send(toRequest('fork', { name }))
  }

  #finishFork(): PipeChannel {
    const fork = this.#pendingFork as PipeChannel
    this.#deadline = getMonotonicTime() + START_TIMEOUT_MS
    fork.#pid = readFields(OPERATIONS.fork.reply, this.#receive().fields).pid
    this.#pendingFork = undefined
    fork.#mailbox.limitSpinning(FORK_DURATION_MS)
    fork.#awaitHandshake()
    return fork
  }

  #awaitHandshake(): Handshake {
    try {
      this.#deadline = getMonotonicTime() + START_TIMEOUT_MS
      const handshake = readFields(EVENTS.greeting, this.#receive().fields)
      this.#pid = handshake.pid
      return handshake
    } catch (error) {
      this.close()
      throw error instanceof HostTerminatedError ? this.#createStartError() : error
    }
  }

  #roundTrip(request: OutgoingMessage): IncomingMessage {
    if (!this.#isPosted) this.#send(request)
    this.#isPosted = false
    return this.#receive()
  }

  #send(request: OutgoingMessage): void {
    if (this.#terminationError) throw this.#terminationError
    const bulk: Buffer[] = []
    const message = encodeMessage(request, bulk)
    if (!this.#mailbox.send(message)) this.#write(message)
    for (const bytes of bulk) this.#write(bytes)
  }

  #write(all: Buffer): void {
    let bytes = all
    this.#deadline += bytes.length / TRANSFER_BYTES_PER_MS
    for (;;) {
      const sent = Math.max(0, write(this.#requests, bytes, bytes.length))
      if (sent === bytes.length) return
      bytes = bytes.subarray(sent)
      this.#waitUntilReady(this.#writable)
    }
  }

  #receive(): IncomingMessage {
    const mailboxBody = this.#mailbox.receive()
    if (mailboxBody) this.#pollPipesOnce()
    const message = mailboxBody ? decodeMessage(mailboxBody) : this.#readMessage()
    this.#mailbox.reset()
    return message
  }

  /** After a mailbox reply, handles the output, exit events and deadline that a wait on the pipes would have. */
  #pollPipesOnce(): void {
    if (this.#readable.wait(0)) this.#handleReadyPipes(this.#readable)
    this.#enforceDeadline()
  }

  #enforceDeadline(): void {
    if (getMonotonicTime() > this.#deadline && !wasGdbRecentlyOpen(this.#timeout)) this.#terminateOnTimeout()
  }

  #readMessage(): IncomingMessage {
    const bulk: Buffer[] = []
    for (;;) {
      const { body, isBulk } = this.#readFrame()
      if (!isBulk) return decodeMessage(body, bulk)
      bulk.push(body)
    }
  }

  #readFrame(): { body: Buffer; isBulk: boolean } {
    let size = this.#readAvailable(firstChunk)
    while (size < LENGTH_PREFIX) size += this.#readAvailable(firstChunk.subarray(size))
    const length = firstChunk.readUInt32LE(0)
    const isBulk = length >= BULK.mark
    const body = Buffer.allocUnsafe(isBulk ? length - BULK.mark : length)
    this.#deadline += body.length / TRANSFER_BYTES_PER_MS
    for (let filled = firstChunk.copy(body, 0, LENGTH_PREFIX, size); filled < body.length;)
      filled += this.#readAvailable(body.subarray(filled))
    return { body, isBulk }
  }

  #readAvailable(buffer: Buffer): number {
    this.#waitUntilReady(this.#readable)
    return Math.max(read(this.#replies, buffer, buffer.length), 0)
  }

  /** Waits until the channel is ready, and forwards the library's output meanwhile. */
  #waitUntilReady(set: PollSet): void {
    for (;;) {
      this.#enforceDeadline()
      if (set.wait(POLL_INTERVAL_MS)) {
        const isSupervisorAlive = this.#handleReadyPipes(set)
        if (set.isReady(CHANNEL)) return
        if (!isSupervisorAlive) this.#throwTermination()
      } else if (!this.#group.supervisor.isAlive || (this.#pid && !isAlive(this.#pid))) this.#throwTermination()
      if (this.#hasExited) this.#throwTermination()
    }
  }

  /** Before its handshake the first host's pid is unknown, but no other host in the group could have exited. */
  get #hasExited(): boolean {
    const { waitStatuses } = this.#group
    return this.#pid ? waitStatuses.has(this.#pid) : waitStatuses.size > 0
  }

  /** Forwards output and reads exit events. Returns false if the supervisor has exited. */
  #handleReadyPipes(set: PollSet): boolean {
    const group = this.#group
    if (set.isReady(STDOUT)) group.output.forward('stdout', group.stdout)
    if (set.isReady(STDERR)) group.output.forward('stderr', group.stderr)
    return !set.isReady(EXIT_EVENTS) || group.readEvents()
  }

  /** Returns the host's wait status, if it exits in time. Its logs are complete only after it exits. */
  #waitForExit(): number | undefined {
    const { waitStatuses, stdout, stderr, events } = this.#group
    const set = new PollSet([-1, stdout, stderr, events].map((descriptor) => [descriptor, POLL.in]))
    for (
      const deadline = getMonotonicTime() + EXIT_TIMEOUT_MS;
      this.#pid &&
      !waitStatuses.has(this.#pid) &&
      (getMonotonicTime() < deadline || wasGdbRecentlyOpen(EXIT_TIMEOUT_MS));
    ) {
      if (set.wait(POLL_INTERVAL_MS) && !this.#handleReadyPipes(set)) break
    }
    if (set.wait(0)) this.#handleReadyPipes(set)
    return waitStatuses.get(this.#pid)
  }

  #terminateOnTimeout(): never {
    this.#sendSignal(TIMEOUT_SIGNAL)
    return this.#throwTermination(this.#timeout)
  }

  #throwTermination(timeout?: number): never {
    const { supervisor, output } = this.#group
    let status = this.#waitForExit()
    if (status === undefined && supervisor.isAlive) {
      this.#sendSignal('SIGKILL')
      status = this.#waitForExit()
    }
    if (status === undefined) {
      this.#terminationError = supervisor.isAlive ? this.#createStartError() : supervisor.diagnoseFailure()
    } else {
      const signalNumber = status & 0x7f
      const signal =
        Object.entries(constants.signals).find(([, value]) => value === signalNumber)?.[0] ?? `signal ${signalNumber}`
      const exitStatus = signalNumber === 0 ? { status: (status >> 8) & 0xff } : { signal }
      this.#terminationError = new HostTerminatedError({ ...exitStatus, timeout, errorOutput: output.errorTail })
    }
    throw this.#terminationError
  }

  #createStartError(): MemvetError {
    const cause = 'The machine may be out of memory or processes, or TMPDIR out of disk space.'
    return new MemvetError('CHECKER_FAILED', `The host did not start. ${cause}\n${this.#group.output.errorTail}`.trim())
  }

  #sendSignal(signal: NodeJS.Signals): void {
    if (!this.#pid || this.#group.waitStatuses.has(this.#pid)) return
    try {
      process.kill(this.#pid, signal)
    } catch {
      // The process has already exited.
    }
  }
}
