import type { IncomingMessage, OutgoingMessage } from './wire.ts'

/** Handles a callback from the library, and returns the response message. */
export type CallbackHandler = (message: IncomingMessage) => OutgoingMessage

/** The transport to one host. */
export interface Channel {
  readonly pid: number
  /** Where the checker writes its logs. */
  readonly directory: string
  /** Sends a request and returns its reply. `timeout` counts only the host's own time. */
  exchange(request: OutgoingMessage, timeout: number, onCallback: CallbackHandler): IncomingMessage
  /** Sends `request` without waiting. The next `exchange` must pass the same request, and only awaits the reply. */
  post?(request: OutgoingMessage): void
  /** Forks the host, and returns the fork's channel. `expectAnother` hints that the next request is also a fork. */
  fork(expectAnother: boolean): Channel
  /** With `waitsForExit`, the process has released its descriptors by the time that this method returns. */
  close(waitsForExit?: boolean): void
}

export interface HostTermination {
  signal?: string
  status?: number
  /** The timeout in milliseconds, if memvet terminated the host for exceeding it. */
  timeout?: number
  /** The tail of what the call wrote to stderr. */
  errorOutput?: string
}

/** Thrown by `exchange` when the host has terminated. */
export class HostTerminatedError extends Error {
  readonly termination: HostTermination

  constructor(termination: HostTermination = {}) {
    super('The host process has terminated.')
    this.termination = termination
  }
}

/** Thrown through a JS callback when C jumps out of it with `longjmp`. */
export class LongjmpUnwindError extends Error {
  override message = 'C code jumped out of this callback with longjmp.'
}
