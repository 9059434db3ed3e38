import { readlinkSync } from 'node:fs'
import type { Finding } from '../findings/finding.ts'
import type { HostClient } from '../forkserver/client.ts'
import { PURPOSE } from '../forkserver/protocol.ts'
import {
  enableTracing,
  type Trace,
  type TracedHost,
  type TracedLibrary,
  type TraceEvent,
} from '../session/host-state/trace.ts'
import type { Scope } from '../session/scopes/scope.ts'
import type { Session } from '../session/session.ts'
import { EventSnapshot } from './event-snapshot.ts'
import { type EventNode, type EventOf, listEventNodes, type RecordedEvent } from './events.ts'

/** A host's event history, up to one point in time. */
export interface Recording extends TracedLibrary {
  lastEvent: EventNode | undefined
  /** The scope that was running. */
  scope: Scope | undefined
  /** The addresses that JS still referenced. */
  rootAddresses: Set<bigint>
  /** The entries of the library's address table that were looked up, by index. */
  addressTable: Map<number, bigint>
}

/** Both limits are documented in docs/reproducers.md. */
const MAX_EVENT_COUNT = 100_000
const MAX_RECORDING_MIB = 32
const LIMIT_DESCRIPTION = `its limit of ${MAX_EVENT_COUNT.toLocaleString('en')} operations or ${MAX_RECORDING_MIB} MiB`
const MIN_DESCRIPTOR = 3
const MAX_DESCRIPTOR = 511

/** Keyed by a finding's stack, which is shared by the copies that searches make of the finding. */
const recordings = new WeakMap<Finding['stack'], Recording>()
const eventSizes = new WeakMap<RecordedEvent, number>()

/** Records what is done in every library that is loaded from now on. */
export function startRecording(): void {
  enableTracing((host, pid) => new Recorder(host, pid))
}

/** The events that led to `finding`, if they were recorded. */
export function getFindingRecording(finding: Finding): Recording | undefined {
  return recordings.get(finding.stack)
}

/** The events recorded so far, if `session` has a running host. */
export function getCurrentRecording(session: Session): Recording | undefined {
  return (session.runningHost?.trace as Recorder | undefined)?.getRecording(session)
}

class Recorder implements Trace {
  serial = 0
  readonly #host: TracedHost
  readonly #pid: number
  #lastEvent: EventNode | undefined
  #eventCount = 0
  #byteCount = 0
  /** The scope in which the limit was reached. Nothing is recorded until that has ended. */
  #stoppedIn: { scope: Scope | undefined } | undefined
  #libraryHandle: bigint | undefined
  #addressTable = new Map<number, bigint>()
  /** The /proc link target of each descriptor that a call returned. */
  #descriptors = new Map<number, string>()

  constructor(host: TracedHost, pid: number) {
    this.#host = host
    this.#pid = pid
  }

  cloneForFork(host: TracedHost, pid: number): Recorder {
    const copy = new Recorder(host, pid)
    copy.serial = this.serial
    copy.#lastEvent = this.#lastEvent
    copy.#eventCount = this.#eventCount
    copy.#byteCount = this.#byteCount
    copy.#stoppedIn = this.#stoppedIn
    copy.#libraryHandle = this.#libraryHandle
    copy.#addressTable = new Map(this.#addressTable)
    copy.#descriptors = new Map(this.#descriptors)
    return copy
  }

  add(traceEvent: TraceEvent): number {
    if (this.#isStopped()) return this.serial
    const { event, size } = new EventSnapshot(traceEvent)
    eventSizes.set(event, size)
    this.#recordEvent(event)
    if (event.kind === 'return') this.#recordDescriptor(event)
    return this.serial
  }

  markUnreplayable(reason: string): void {
    this.#recordEvent({ kind: 'gap', reason })
  }

  recordFindings(findings: Finding[], library: TracedLibrary): void {
    if (findings.length === 0) return
    this.#recordEvent({ kind: 'findings', findings })
    const recording = this.getRecording(library)
    for (const { stack } of findings) recordings.set(stack, recording)
  }

  getRecording({ built, settings }: TracedLibrary): Recording {
    const { activeScope: scope, rootSet } = this.#host
    return {
      built,
      settings,
      lastEvent: this.#lastEvent,
      scope,
      rootAddresses: new Set(rootSet.listRoots()),
      addressTable: this.#addressTable,
    }
  }

  wrapClient(client: HostClient): HostClient {
    return {
      ...client,
      openLibrary: (request, timeout) => {
        const reply = client.openLibrary(request, timeout)
        this.#libraryHandle = reply.handle
        return reply
      },
      resolve: (request, timeout) => {
        const reply = client.resolve(request, timeout)
        if (request.handle === this.#libraryHandle) this.#addressTable.set(request.index, reply.address)
        return reply
      },
      free: (request, timeout) => {
        // A call's own step frees its arguments.
        const blocks = request.purpose === PURPOSE.argument ? [] : request.blocks
        const isAutomatic = request.purpose !== PURPOSE.owned
        for (const address of blocks) this.#recordEvent({ kind: 'free', address, isAutomatic })
        return client.free(request, timeout)
      },
    }
  }

  /** A descriptor's number may differ in the reproducer, so it must be passed in a variable. */
  #recordDescriptor({ start, reply: { result } }: EventOf<'return'>): void {
    const descriptor = result.length === 4 ? result.readInt32LE() : 0
    if (descriptor < MIN_DESCRIPTOR || descriptor > MAX_DESCRIPTOR) return
    const target = readDescriptorTarget(this.#pid, descriptor)
    if (target === undefined || target === this.#descriptors.get(descriptor)) return
    this.#descriptors.set(descriptor, target)
    this.#recordEvent({ kind: 'descriptor', start })
  }

  #isStopped(): boolean {
    if (this.#stoppedIn?.scope?.ended) this.#stoppedIn = undefined
    return this.#stoppedIn !== undefined
  }

  #recordEvent(event: RecordedEvent): void {
    if (this.#isStopped()) return
    const scope = this.#host.activeScope
    const size = eventSizes.get(event) ?? 0
    if (!this.#hasCapacity(size, 1)) {
      this.#evictEndedTests()
      // With less free capacity than this, the next events would reach the limit again.
      if (!this.#hasCapacity(size, 0.9)) {
        this.#stoppedIn = { scope: getEnclosingTest(scope) }
        this.#appendEvent(
          { kind: 'gap', reason: `Recording stopped at ${LIMIT_DESCRIPTION}, so later calls are missing.` },
          scope,
        )
        return
      }
    }
    this.#appendEvent(event, scope)
  }

  #hasCapacity(size: number, fraction: number): boolean {
    return (
      this.#eventCount < fraction * MAX_EVENT_COUNT && this.#byteCount + size <= fraction * MAX_RECORDING_MIB * 2 ** 20
    )
  }

  #appendEvent(event: RecordedEvent, scope: Scope | undefined, serial: number = ++this.serial): void {
    this.#lastEvent = { event, serial, scope, previous: this.#lastEvent }
    this.#eventCount++
    this.#byteCount += eventSizes.get(event) ?? 0
  }

  #evictEndedTests(): void {
    const nodes = listEventNodes(this.#lastEvent)
    const isEvicted = ({ scope }: EventNode): boolean =>
      scope?.isSetUp === false && Boolean(getEnclosingTest(scope)?.ended)
    const first = nodes.find(isEvicted)
    if (!first) return
    this.#lastEvent = undefined
    this.#eventCount = this.#byteCount = 0
    const reason = `To stay within ${LIMIT_DESCRIPTION}, recording forgot the calls of earlier tests.`
    for (const node of nodes) {
      if (node === first) this.#appendEvent({ kind: 'gap', reason }, node.scope, node.serial)
      else if (!isEvicted(node)) this.#appendEvent(node.event, node.scope, node.serial)
    }
  }
}

/** The outermost enclosing scope that is not a set-up scope, or else `scope` itself. */
export function getEnclosingTest(scope: Scope | undefined): Scope | undefined {
  const parent = scope?.options.parent
  return parent && !parent.isSetUp ? getEnclosingTest(parent) : scope
}

function readDescriptorTarget(pid: number, descriptor: number): string | undefined {
  try {
    return readlinkSync(`/proc/${pid}/fd/${descriptor}`)
  } catch {
    return undefined
  }
}
