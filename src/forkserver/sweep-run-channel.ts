import { getMonotonicTime } from '../clock.ts'
import { type CallbackHandler, type Channel, HostTerminatedError } from './channel.ts'
import { FLAG } from './protocol.ts'
import { canSendSpeculatively, encodeForComparison, SpeculativeRun } from './speculative-run.ts'
import { type IncomingMessage, isCall, type OutgoingMessage } from './wire.ts'

/** The channel to the host of one sweep run. It times the run's calls, and forwards them to speculative runs. */
export class SweepRunChannel implements Channel {
  readonly #channel: Channel
  readonly #totalTimeoutMs: number | undefined
  #speculation: SpeculativeRun | undefined
  #speculativeRuns: SpeculativeRun[] = []
  #elapsedMs = 0
  #hasCalledBack = false
  #isInCall = false
  #errorCount = 0
  #lastCall = { number: 0, hasFailed: false }

  /** `totalTimeoutMs` covers all of the run's calls together, so that it also stops a loop in the body. */
  constructor(channel: Channel, totalTimeoutMs?: number) {
    this.#channel = channel
    this.#totalTimeoutMs = totalTimeoutMs
  }

  get pid(): number {
    return this.#channel.pid
  }

  get directory(): string {
    return this.#channel.directory
  }

  /** The total duration of the run's calls. */
  get elapsedMs(): number {
    return this.#elapsedMs
  }

  get hasCalledBack(): boolean {
    return this.#hasCalledBack
  }

  /** The ID of the last call from JS, if the fault was injected during that call. */
  get failingLastCall(): number | undefined {
    return this.#lastCall.hasFailed ? this.#lastCall.number : undefined
  }

  /** Until this run's fault is injected, each of its requests is also sent to `other`. */
  addSpeculativeRun(other: SweepRunChannel, onDivergence: () => void): void {
    other.#speculation = new SpeculativeRun(other.#channel, onDivergence)
    this.#speculativeRuns.push(other.#speculation)
  }

  exchange(request: OutgoingMessage, timeout: number, onCallback: CallbackHandler): IncomingMessage {
    if (!canSendSpeculatively(request)) this.#speculativeRuns = []
    if (this.#speculativeRuns.length > 0) {
      const content = encodeForComparison(request)
      for (const speculativeRun of this.#speculativeRuns) speculativeRun.sendSpeculatively(request, content, timeout)
    }
    if (!isCall(request) || this.#isInCall) return this.#forwardRequest(request, timeout, onCallback)
    this.#lastCall = { number: request.values.callNumber, hasFailed: false }
    return this.#timeCall(request, timeout, onCallback)
  }

  fork(expectAnother: boolean): Channel {
    return this.#channel.fork(expectAnother)
  }

  close(awaitsEnd?: boolean): void {
    this.#channel.close(awaitsEnd)
  }

  #timeCall(request: OutgoingMessage, defaultTimeout: number, onCallback: CallbackHandler): IncomingMessage {
    const limit = this.#totalTimeoutMs
    const startTime = getMonotonicTime()
    this.#isInCall = true
    try {
      return this.#forwardRequest(request, limit === undefined ? defaultTimeout : limit - this.#elapsedMs, onCallback)
    } catch (error) {
      const isOverLimit =
        limit !== undefined && error instanceof HostTerminatedError && error.termination.timeout !== undefined
      throw isOverLimit ? new HostTerminatedError({ ...error.termination, timeout: limit }) : error
    } finally {
      this.#isInCall = false
      this.#elapsedMs += getMonotonicTime() - startTime
    }
  }

  #forwardRequest(request: OutgoingMessage, timeout: number, onCallback: CallbackHandler): IncomingMessage {
    const next = this.#speculation ?? this.#channel
    const reply = next.exchange(request, timeout, (callback) => {
      this.#hasCalledBack = true
      this.#handleStatus(callback)
      return onCallback(callback)
    })
    this.#handleStatus(reply)
    return reply
  }

  #handleStatus({ status }: IncomingMessage): void {
    const hasFailed = (status.flags & FLAG.failedCall) !== 0
    if (hasFailed) this.#lastCall.hasFailed = true
    if (hasFailed || this.#hasCalledBack || status.errorCount !== this.#errorCount) this.#speculativeRuns = []
    this.#errorCount = status.errorCount
  }
}
