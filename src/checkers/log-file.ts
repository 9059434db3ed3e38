import { closeSync, existsSync, openSync, readSync, rmSync, statfsSync } from 'node:fs'
import { StringDecoder } from 'node:string_decoder'
import { MemvetError } from '../errors.ts'

const readBuffer = Buffer.allocUnsafeSlow(1 << 16)

/** `reason` describes the mismatch between the log and the checker's counts. */
export function createIncompleteLogError(reason: string): MemvetError {
  const hint =
    'Check that TMPDIR has room, and that the library neither limits the size of files nor turns the checker off.'
  return new MemvetError('CHECKER_FAILED', `${reason}, so the result cannot be reported as clean. ${hint}`)
}

/** Guards a log whose completeness cannot be verified against an error count. */
export function assertFreeDiskSpace(logDirectory: string): void {
  const { blocks, bavail } = statfsSync(logDirectory)
  if (blocks > 0 && bavail === 0) throw createIncompleteLogError("The disk that holds a child process's log is full")
}

/** Tails a log file that a checker is writing. */
export class LogFile {
  readonly #path: string
  readonly #descriptor: number
  readonly #decoder = new StringDecoder()

  constructor(path: string) {
    if (!existsSync(path)) throw createIncompleteLogError(`The checker wrote no log at ${path}`)
    this.#path = path
    this.#descriptor = openSync(path, 'r')
  }

  /** Returns the text appended since the previous call. */
  readNewText(): string {
    let text = ''
    for (
      let bytesRead = readSync(this.#descriptor, readBuffer);
      bytesRead > 0;
      bytesRead = readSync(this.#descriptor, readBuffer)
    ) {
      text += this.#decoder.write(readBuffer.subarray(0, bytesRead))
    }
    return text
  }

  /** Removes the directory entry. The open descriptor stays readable. */
  unlink(): void {
    rmSync(this.#path, { force: true })
  }

  close(): void {
    closeSync(this.#descriptor)
    this.unlink()
  }
}
