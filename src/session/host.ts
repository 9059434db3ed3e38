import type { HostConnection, Monitor, MonitorFactory } from '../checkers/checker.ts'
import type { RawFinding } from '../findings/raw-finding.ts'
import type { Channel } from '../forkserver/channel.ts'
import { createHostClient, type HostClient } from '../forkserver/client.ts'
import { type Callback, type CallbackReturn, EVENTS, FLAG, MESSAGE, type Status } from '../forkserver/protocol.ts'
import { type IncomingMessage, type OutgoingMessage, readFields, toCallbackReturn } from '../forkserver/wire.ts'
import { countThreads } from '../system/process-table.ts'
import { CallbackRegistry } from './host-state/callback-registry.ts'
import { DescriptorTracker } from './host-state/descriptor-tracker.ts'
import { RootSet } from './host-state/root-set.ts'
import { createTrace, type Trace } from './host-state/trace.ts'
import { LeakChecker } from './leak-checker.ts'
import type { Scope } from './scopes/scope.ts'
import { SymbolResolver } from './symbol-resolver.ts'

/** Handles a callback from C. */
export type RunCallback = (host: Host, callback: Callback) => CallbackReturn

/** A point in a host's fork history. The host's memory at that point is inherited by all later forks. */
export interface ForkGeneration {
  host: Host
  /** The number of times that `host` had been forked by then. */
  forkCount: number
}

/** An initial host gets a new monitor, unless checking is off. A fork inherits all state from `parent`. */
type HostOrigin = { parent: Host } | { parent?: undefined; makeMonitor?: MonitorFactory }

/** One process that runs the library, and the state that memvet tracks for it. */
export class Host {
  /** Findings that the checker reports during these requests are buffered for `takeFindings`. */
  readonly client: HostClient
  readonly symbols: SymbolResolver
  readonly rootSet: RootSet
  readonly callbacks: CallbackRegistry
  /** The patches that mocks have applied to the host's memory. Opaque outside src/library/mocks/. */
  readonly patches: Map<object, object>
  /** Absent unless reproducers are asked for. */
  readonly trace: Trace | undefined
  /** These three are absent when nothing is checked. */
  readonly monitor: Monitor | undefined
  readonly leakChecks: LeakChecker | undefined
  readonly descriptors: DescriptorTracker | undefined
  #channel: Channel
  readonly #runCallback: RunCallback
  /** The generation at which this host, and each of its ancestors, was forked. */
  readonly #ancestry: ForkGeneration[]
  #forkCount = 0
  #rawFindings: RawFinding[] = []
  #activeScope: Scope | undefined
  #hasChanged = false
  #status: Status
  #hasForked = false
  #hasRejectedCallback = false
  /** The count at the last leak check. It restarts at 0 in a fork. */
  #childrenWithErrors = 0
  #isClosed = false

  constructor(channel: Channel, runCallback: RunCallback, origin: HostOrigin) {
    const { parent } = origin
    this.#channel = channel
    this.#runCallback = runCallback
    this.#ancestry = parent ? [...parent.#ancestry, { host: parent, forkCount: parent.#forkCount++ }] : []
    this.#status = parent ? parent.#status : { kind: MESSAGE.reply, depth: 0, errorCount: 0, flags: 0 }
    this.client = createHostClient((request, timeout) =>
      this.#handleStatus(this.#channel.exchange(request, timeout, this.#onCallback)),
    )
    this.trace = parent ? parent.trace?.cloneForFork(this, channel.pid) : createTrace(this, channel.pid)
    if (this.trace) this.client = this.trace.wrapClient(this.client)
    this.symbols = new SymbolResolver(this.client, parent?.symbols)
    this.rootSet = parent?.rootSet.clone() ?? new RootSet()
    this.callbacks = parent?.callbacks.clone() ?? new CallbackRegistry()
    this.patches = new Map(parent?.patches)
    try {
      this.monitor = parent
        ? parent.monitor?.createForkMonitor(this.#createHostLink())
        : origin.makeMonitor?.(channel.directory, this.#createHostLink())
      this.leakChecks = this.monitor && new LeakChecker(this.monitor, this.rootSet, parent?.leakChecks)
      this.descriptors = this.monitor && new DescriptorTracker(channel.pid, channel.directory, parent?.descriptors)
    } catch (error) {
      this.close()
      throw error
    }
  }

  get pid(): number {
    return this.#channel.pid
  }

  /** The directory of the host's FIFOs and the checker's logs. */
  get runDirectory(): string {
    return this.#channel.directory
  }

  get isClosed(): boolean {
    return this.#isClosed
  }

  /** The scope whose code ran last. */
  get activeScope(): Scope | undefined {
    return this.#activeScope
  }

  activate(scope: Scope): void {
    this.#activeScope = scope
  }

  /** Records that the library's state may have changed, so that a leak check is due. */
  markChanged(): void {
    this.#hasChanged = true
  }

  /** Returns and clears the flag that `markChanged` sets. */
  takeChanged(): boolean {
    const hasChanged = this.#hasChanged
    this.#hasChanged = false
    return hasChanged
  }

  get hasFindings(): boolean {
    return this.#rawFindings.length > 0
  }

  addFindings(rawFindings: RawFinding[]): void {
    if (rawFindings.length > 0) this.#rawFindings = this.#rawFindings.concat(rawFindings)
  }

  takeFindings(): RawFinding[] {
    return this.#rawFindings.splice(0)
  }

  /** Whether the in-process host has rejected a thread's callback since the previous call. */
  takeRejectedCallback(): boolean {
    const wasRejected = this.#hasRejectedCallback
    this.#hasRejectedCallback = false
    return wasRejected
  }

  get isInCallback(): boolean {
    return this.#status.depth > 0
  }

  /** Whether the library has ever started a thread. */
  get hasHadThreads(): boolean {
    return (this.#status.flags & FLAG.threads) !== 0
  }

  /** A fork has only the calling thread, so work that depends on other threads would hang in it. */
  get hasThreadsRunning(): boolean {
    return this.hasHadThreads && countThreads(this.#channel.pid) > 1
  }

  /** Adds the errors of the library's child processes. Call it after a leak check, whose counts verify their logs. */
  collectChildErrors(until: 'idle' | 'ended'): void {
    const children = this.monitor?.childLogs
    if (!children) return
    if (this.#hasForked && until === 'idle') children.waitUntilIdle()
    else if (this.#hasForked) children.waitForExit()
    this.addFindings(children.takeErrors())
    children.assertAllErrorsLogged(this.#childrenWithErrors)
  }

  /** Returns the `addresses` at which no memory is allocated. */
  findFreedAddresses(addresses: bigint[]): Set<bigint> {
    const { alive } = this.client.probe({ addresses })
    return new Set(addresses.filter((_, index) => !alive[index]))
  }

  fork(expectAnother = false): Host {
    return new Host(this.#channel.fork(expectAnother), this.#runCallback, { parent: this })
  }

  /** Replaces the host's channel with the wrapper that `wrap` returns. */
  wrapChannel<Outer extends Channel>(wrap: (channel: Channel) => Outer): Outer {
    const outer = wrap(this.#channel)
    this.#channel = outer
    return outer
  }

  getForkGeneration(): ForkGeneration {
    return { host: this, forkCount: this.#forkCount }
  }

  hasMemoryOf({ host, forkCount }: ForkGeneration): boolean {
    return host === this || this.#ancestry.some((ancestor) => ancestor.host === host && forkCount <= ancestor.forkCount)
  }

  close(): void {
    if (this.#isClosed) return
    this.#isClosed = true
    // Until the process exits, it holds the library's locks, ports and pipes.
    this.#channel.close(this.descriptors?.areAnyOpen())
    this.monitor?.close()
  }

  readonly #onCallback = (message: IncomingMessage): OutgoingMessage => {
    this.#handleStatus(message)
    // Pending findings belong to the outer call, so hide them from calls that the callback makes.
    const outer = this.takeFindings()
    try {
      return toCallbackReturn(this.#runCallback(this, readFields(EVENTS.callback, message.fields)))
    } finally {
      this.#rawFindings = outer.concat(this.#rawFindings)
    }
  }

  /** Acts on the status that each message carries. */
  #handleStatus(message: IncomingMessage): IncomingMessage {
    const { kind, errorCount, flags } = message.status
    const hasNewErrors = errorCount !== this.#status.errorCount
    this.#status = message.status
    if (flags & FLAG.refusedCallback) this.#hasRejectedCallback = true
    if (!this.monitor) return message
    if (hasNewErrors) {
      const found = this.monitor.takeErrors(errorCount)
      this.addFindings(found)
      if (kind === MESSAGE.reply && found.some((rawFinding) => rawFinding.kind === 'invalid-write'))
        this.monitor.verifyHeap()
    }
    if (flags & FLAG.forked) {
      this.#hasForked = true
      this.addFindings(this.monitor.childLogs.takeErrors())
    }
    return message
  }

  #createHostLink(): HostConnection {
    return {
      pid: this.#channel.pid,
      client: createHostClient((request, timeout) => this.#channel.exchange(request, timeout, this.#onCallback)),
      runLeakCheck: (mode, roots) => {
        const counts = this.client.census({ mode, roots })
        this.#childrenWithErrors = counts.childrenWithErrors
        return counts
      },
    }
  }
}
