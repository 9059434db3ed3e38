import { closeSync, fstatSync, openSync, readSync } from 'node:fs'

/** Follows a growing file without keeping it open, since its owner may remove it. */
export class FileTail {
  #offset = 0

  /** Returns the complete lines appended since the previous call, or '' if the file has been removed. */
  readNewLines(path: string): string {
    let descriptor: number
    try {
      descriptor = openSync(path, 'r')
    } catch {
      return ''
    }
    const bytes = Buffer.alloc(Math.max(fstatSync(descriptor).size - this.#offset, 0))
    readSync(descriptor, bytes, 0, bytes.length, this.#offset)
    closeSync(descriptor)
    const end = bytes.lastIndexOf('\n') + 1
    this.#offset += end
    return bytes.toString('utf8', 0, end)
  }
}
