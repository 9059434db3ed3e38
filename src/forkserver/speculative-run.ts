import { type CallbackHandler, type Channel, HostTerminatedError } from './channel.ts'
import { FLAG, type OperationName } from './protocol.ts'
import { encodeMessage, getOperationName, type IncomingMessage, type OutgoingMessage } from './wire.ts'

/**
 * A body is JS, and runs on one core. But until a run's injected fault, its requests equal those of the previous run.
 * So each request is also sent to a speculative run's host, and the reply is buffered until that run's body makes it.
 */

/** These operations write nothing to the checker's log, where the output would be read too early. */
const SPECULATIVE_OPERATIONS: OperationName[] = [
  'call',
  'resolve',
  'openGlue',
  'allocate',
  'free',
  'read',
  'readText',
  'write',
  'probe',
  'renewRelay',
  'findThunk',
]

export function canSendSpeculatively(request: OutgoingMessage): boolean {
  return SPECULATIVE_OPERATIONS.includes(getOperationName(request))
}

/** Returns equal bytes for equivalent requests. `callNumber` is ignored, since it only selects call-ID frames. */
export function encodeForComparison(request: OutgoingMessage): Buffer {
  return Buffer.from(encodeMessage({ ...request, values: { ...request.values, callNumber: 0 } }))
}

export class SpeculativeRun {
  readonly #channel: Channel
  readonly #onDivergence: () => void
  /** The requests that were sent speculatively. The last may still be executing. */
  readonly #sentRequests: { request: OutgoingMessage; content: Buffer; reply?: IncomingMessage }[] = []
  #consumedCount = 0
  #hasDiverged = false

  constructor(channel: Channel, onDivergence: () => void) {
    this.#channel = channel
    this.#onDivergence = onDivergence
  }

  /** Sends the leading run's `request` without waiting for the reply. */
  sendSpeculatively(request: OutgoingMessage, content: Buffer, timeout: number): void {
    this.#hasDiverged ||= !this.#awaitLastReply(timeout)
    if (this.#hasDiverged) return
    this.#channel.post?.(request)
    this.#sentRequests.push({ request, content })
  }

  exchange(request: OutgoingMessage, timeout: number, onCallback: CallbackHandler): IncomingMessage {
    const speculated = this.#sentRequests[this.#consumedCount++]
    if (this.#hasDiverged || (speculated && !speculated.content.equals(encodeForComparison(request)))) {
      this.#onDivergence()
      this.#channel.close()
      throw new HostTerminatedError({ signal: 'SIGKILL' })
    }
    return speculated?.reply ?? this.#channel.exchange(request, timeout, onCallback)
  }

  /** Returns whether the last request behaved as in the leading run: no injected fault, callback or termination. */
  #awaitLastReply(timeout: number): boolean {
    const last = this.#sentRequests.at(-1)
    if (!last) return true
    try {
      last.reply = this.#channel.exchange(last.request, timeout, rejectCallback)
      return (last.reply.status.flags & FLAG.failedCall) === 0
    } catch (error) {
      if (error instanceof HostTerminatedError) return false
      throw error
    }
  }
}

function rejectCallback(): never {
  throw new HostTerminatedError()
}
