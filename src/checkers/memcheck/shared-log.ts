import { closeSync, fstatSync, openSync, readSync } from 'node:fs'

const PID_PREFIX = /^(?:==|--|\*\*)(\d+)(?:==|--|\*\*)/
const MAX_READ_BYTES = 64 * 1024 * 1024

/** Returns the lines that `pid` wrote. A line with no pid prefix belongs to the next line that has one. */
function filterLinesByPid(log: string, pid: number): string {
  const lines = log.split('\n')
  const matchingLines: string[] = []
  for (let index = lines.length - 1, writerPid = pid; index >= 0; index--) {
    writerPid = Number(PID_PREFIX.exec(lines[index] as string)?.[1] ?? writerPid)
    if (writerPid === pid) matchingLines.push(lines[index] as string)
  }
  return matchingLines.reverse().join('\n')
}

/**
 * Valgrind's text log, filtered to one host. All of a supervisor's hosts write to the same file: after a fork
 * Valgrind reopens the text log or the XML log, never both, and each host needs its own XML log.
 */
export class SharedTextLog {
  readonly #descriptor: number
  readonly #pid: number
  #offset = 0

  constructor(path: string, pid: number) {
    this.#descriptor = openSync(path, 'r')
    this.#pid = pid
    this.seekToEnd()
  }

  seekToEnd(): void {
    this.#offset = fstatSync(this.#descriptor).size
  }

  /** Returns the text that the host has written since the previous read or seek. */
  readNewText(): string {
    const startOffset = this.#offset
    this.seekToEnd()
    const bytes = Buffer.allocUnsafe(Math.min(this.#offset - startOffset, MAX_READ_BYTES))
    readSync(this.#descriptor, bytes, 0, bytes.length, this.#offset - bytes.length)
    return filterLinesByPid(bytes.toString(), this.#pid)
  }

  close(): void {
    closeSync(this.#descriptor)
  }
}
