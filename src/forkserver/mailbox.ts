import { closeSync, openSync, writeFileSync } from 'node:fs'
import { getMonotonicTime } from '../clock.ts'
import { getErrorMessage, MemvetError } from '../errors.ts'
import { countFreeCores } from '../system/process-table.ts'
import { koffi, libc, removeFifo } from '../system/system-calls.ts'
import { LENGTH_PREFIX } from './protocol.ts'

const [EMPTY, USE_PIPE, FULL] = [0, 1, 2]
const SLOT_BYTES = 256
const SLOT_HEADER_BYTES = 8
const MAPPING_BYTES = 2 * SLOT_BYTES + 4
/** Offsets in the page, in 32-bit words. */
const [REQUEST, REPLY, HAS_FREE_CORES] = [0, SLOT_BYTES / 4, SLOT_BYTES / 2]
/** The long spin exceeds the duration of a leak check. */
const [SHORT_SPIN_MS, LONG_SPIN_MS] = [0.15, 2]
const POLLS_PER_CLOCK_READ = 200
const LOAD_CHECK_INTERVAL_MS = 10
const MAX_BACKOFF_COUNT = 255
const [PROT_READ_WRITE, MAP_SHARED] = [3, 1]

const mmap = libc.func('mmap', 'void *', ['void *', 'size_t', 'int', 'int', 'int', 'long'])
const munmap = libc.func('munmap', 'int', ['void *', 'size_t'])

/** The file is filled now, since touching a sparse page on a full disk would kill the process. */
function createPage(path: string): number {
  try {
    writeFileSync(path, Buffer.alloc(MAPPING_BYTES), { mode: 0o600 })
    return openSync(path, 'r+')
  } catch (error) {
    removeFifo(path)
    throw new MemvetError(
      'CHECKER_FAILED',
      `Cannot write ${path}: ${getErrorMessage(error)}. Check that TMPDIR has room.`,
    )
  }
}

/** A page shared with one host, for short messages whose receiver is still spinning. See worker/mailbox.c. */
export class Mailbox {
  readonly #address: bigint
  readonly #words: Int32Array
  readonly #request: Buffer
  readonly #reply: Buffer
  #backOff = 0
  #spinsToSkip = 0
  #nextLoadCheckTime = 0

  constructor(path: string) {
    const descriptor = createPage(path)
    this.#address = mmap(null, MAPPING_BYTES, PROT_READ_WRITE, MAP_SHARED, descriptor, 0)
    closeSync(descriptor)
    if (BigInt.asIntN(64, this.#address) === -1n)
      throw new MemvetError('CHECKER_FAILED', `Cannot map ${path}. Set TMPDIR to a local directory.`)
    const page = koffi.view(this.#address, MAPPING_BYTES)
    this.#words = new Int32Array(page)
    this.#request = Buffer.from(page, SLOT_HEADER_BYTES, SLOT_BYTES - SLOT_HEADER_BYTES)
    this.#reply = Buffer.from(page, SLOT_BYTES + SLOT_HEADER_BYTES, SLOT_BYTES - SLOT_HEADER_BYTES)
  }

  /** Returns false if the message must go through the pipe. */
  send(message: Buffer): boolean {
    if (message.length > this.#request.length || Atomics.load(this.#words, REQUEST) !== EMPTY) {
      Atomics.compareExchange(this.#words, REQUEST, EMPTY, USE_PIPE)
      return false
    }
    this.#request.set(message)
    this.#words[REQUEST + 1] = message.length
    if (Atomics.compareExchange(this.#words, REQUEST, EMPTY, FULL) === EMPTY) return true
    this.#request.fill(0)
    return false
  }

  /** Limits both sides to short spins for `durationMs`, since another memvet process needs a core. */
  limitSpinning(durationMs: number): void {
    this.#words[HAS_FREE_CORES] = 0
    this.#nextLoadCheckTime = getMonotonicTime() + durationMs
  }

  /** Returns the reply's body, or undefined if it uses the pipe. Either way, call `reset` after receiving it. */
  receive(): Buffer | undefined {
    this.#spin()
    if (Atomics.compareExchange(this.#words, REPLY, EMPTY, USE_PIPE) !== FULL) return undefined
    const body = Buffer.from(this.#reply.subarray(LENGTH_PREFIX, this.#words[REPLY + 1]))
    // An address left here would keep a lost block "reachable".
    this.#words.fill(0, REPLY + 1, HAS_FREE_CORES)
    return body
  }

  reset(): void {
    Atomics.store(this.#words, REPLY, EMPTY)
  }

  close(): void {
    munmap(this.#address, MAPPING_BYTES)
  }

  /** On a busy machine spinning takes CPU time from the host, so each miss doubles the number of spins to skip. */
  #spin(): void {
    const start = getMonotonicTime()
    if (start >= this.#nextLoadCheckTime) {
      this.#nextLoadCheckTime = start + LOAD_CHECK_INTERVAL_MS
      // The host has just received a request, so the count of running threads includes it.
      this.#words[HAS_FREE_CORES] = Number(countFreeCores() >= 0)
    }
    if (this.#words[HAS_FREE_CORES]) this.#awaitReply(start + LONG_SPIN_MS)
    else if (this.#spinsToSkip-- <= 0) {
      this.#backOff = this.#awaitReply(start + SHORT_SPIN_MS) ? 0 : Math.min(2 * this.#backOff + 1, MAX_BACKOFF_COUNT)
      this.#spinsToSkip = this.#backOff >> 1
    }
  }

  #awaitReply(deadline: number): boolean {
    do {
      for (let pollCount = 0; pollCount < POLLS_PER_CLOCK_READ; pollCount++)
        if (Atomics.load(this.#words, REPLY) !== EMPTY) return true
    } while (getMonotonicTime() < deadline)
    return false
  }
}
