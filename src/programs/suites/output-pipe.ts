import { execFileSync } from 'node:child_process'
import { closeSync, constants, openSync, readSync } from 'node:fs'
import { Socket } from 'node:net'

const BUFFER_BYTES = 64 * 1024

/**
 * A FIFO for the output that decides a test's outcome. A script's `> /dev/stderr` would truncate a regular file, and
 * would fail on the socket that Node calls a pipe.
 */
export class OutputPipe {
  readonly writeDescriptor: number
  readonly #readDescriptor: number
  readonly #socket: Socket
  readonly #buffer = Buffer.allocUnsafe(BUFFER_BYTES)
  readonly #onData: (bytes: Buffer) => void
  #error: unknown

  /** The argument of `onData` is valid only during the call. */
  constructor(path: string, onData: (bytes: Buffer) => void) {
    execFileSync('mkfifo', [path])
    this.#onData = onData
    this.#readDescriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK)
    this.writeDescriptor = openSync(path, constants.O_WRONLY)
    const onread = { buffer: this.#buffer, callback: (byteCount: number) => this.#deliverBytes(byteCount) }
    this.#socket = new Socket({ fd: this.#readDescriptor, readable: true, writable: false, onread })
    this.#socket.resume()
  }

  /** Delivers what the pipe still holds, and throws what `onData` threw. Call it once every writer has exited. */
  drain(): void {
    try {
      // `writeDescriptor` is open, so an empty pipe gives EAGAIN.
      for (;;) this.#deliverBytes(readSync(this.#readDescriptor, this.#buffer))
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') throw error
    }
    if (this.#error) throw this.#error
  }

  close(): void {
    this.#socket.destroy()
    closeSync(this.writeDescriptor)
  }

  #deliverBytes(byteCount: number): true {
    try {
      this.#onData(this.#buffer.subarray(0, byteCount))
    } catch (error) {
      this.#error ??= error
    }
    return true
  }
}
