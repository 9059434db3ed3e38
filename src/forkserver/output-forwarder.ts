import { read } from '../system/system-calls.ts'

type Stream = 'stdout' | 'stderr'
export type OutputSink = (stream: Stream, bytes: Buffer) => void

/** One call's output beyond this limit is dropped, or a print in an infinite loop would fill the disk. */
const MAX_BYTES_PER_CALL = 16 * 1024 * 1024
const STDERR_TAIL_LENGTH = 2000
const chunk = Buffer.allocUnsafeSlow(1 << 16)

/** Forwards a library's stdout and stderr. */
export class OutputForwarder {
  /** The tail of the current call's stderr, which holds the message of a failed `assert`. */
  #errorTail = ''
  #forwardedBytes = 0
  readonly #print: OutputSink

  constructor(print: OutputSink) {
    this.#print = print
  }

  get errorTail(): string {
    return this.#errorTail
  }

  beginCall(): void {
    this.#errorTail = ''
    this.#forwardedBytes = 0
  }

  /** Forwards the bytes now in the pipe. A read that fills `chunk` has drained a pipe of the default capacity. */
  forward(stream: Stream, descriptor: number): void {
    const size = read(descriptor, chunk, chunk.length)
    if (size <= 0) return
    if (stream === 'stderr')
      this.#errorTail = (this.#errorTail + chunk.toString('utf8', Math.max(0, size - STDERR_TAIL_LENGTH), size)).slice(
        -STDERR_TAIL_LENGTH,
      )
    if (this.#forwardedBytes > MAX_BYTES_PER_CALL) return
    this.#forwardedBytes += size
    this.#print(stream, Buffer.from(chunk.subarray(0, size)))
    if (this.#forwardedBytes > MAX_BYTES_PER_CALL)
      this.#print(
        'stderr',
        Buffer.from('\nmemvet: this call passed the limit of 16 MiB of output. The rest is dropped.\n'),
      )
  }
}
