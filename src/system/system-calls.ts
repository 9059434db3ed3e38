import { constants, openSync } from 'node:fs'
import { MemvetError } from '../errors.ts'
import { requireLazily } from '../package.ts'

/** The system calls that Node lacks, or offers only with exceptions on the hot path. */

export const koffi = requireLazily('koffi') as typeof import('koffi')
export const libc: ReturnType<typeof koffi.load> = koffi.load(null)

type Transfer = (descriptor: number, bytes: Uint8Array, size: number) => number
export const read: Transfer = libc.func('read', 'long', ['int', 'void *', 'size_t'])
export const write: Transfer = libc.func('write', 'long', ['int', 'void *', 'size_t'])
const poll = libc.func('poll', 'int', ['void *', 'unsigned long', 'int'])
const unlink = libc.func('unlink', 'int', ['str'])
const mkfifo = libc.func('mkfifo', 'int', ['str', 'unsigned int'])

export const POLL = { in: 1, out: 4 } as const
export const { O_RDONLY, O_RDWR, O_WRONLY } = constants

/** Makes a FIFO and opens it without blocking. */
export function createFifo(path: string, mode: number): number {
  if (mkfifo(path, 0o600) !== 0) {
    throw new MemvetError(
      'CHECKER_FAILED',
      `Cannot make the FIFO ${path} (errno ${koffi.errno()}). Set TMPDIR to a local directory that you can write to.`,
    )
  }
  return openFifo(path, mode)
}

export function openFifo(path: string, mode: number): number {
  return openSync(path, mode | constants.O_NONBLOCK)
}

/**
 * Not `rmSync`, which looks at the file first: after a `stat` of a FIFO, Node's `realpathSync` stops at
 * the first symbolic link, and the next import from a linked package fails.
 */
export function removeFifo(path: string): void {
  unlink(path)
}

export class PollSet {
  readonly #entries: Int32Array

  constructor(entries: [descriptor: number, events: number][]) {
    this.#entries = Int32Array.from(entries.flat())
  }

  /** Whether anything became ready in time. */
  wait(milliseconds: number): boolean {
    return poll(this.#entries, this.#entries.length / 2, milliseconds) > 0
  }

  isReady(index: number): boolean {
    return (this.#entries[2 * index + 1] as number) >>> 16 !== 0
  }
}
