import { closeSync, fstatSync, openSync, readSync } from 'node:fs'
import type { ObservedCase } from '../cases/attribution-scope.ts'

const MAX_EXCERPT_BYTES = 16 * 1024

/** The file that receives a test's stdout and stderr. */
export class TestOutput {
  readonly descriptor: number

  constructor(path: string) {
    this.descriptor = openSync(path, 'a+')
  }

  /** Returns the output of `testCase`, or else of the whole test, truncated to its last `MAX_EXCERPT_BYTES`. */
  readExcerpt(testCase?: ObservedCase): string {
    const inode = String(fstatSync(this.descriptor, { bigint: true }).ino)
    // A script may have redirected the program's output to another file.
    const matchingCase = testCase?.begin.output.inode === inode ? testCase : undefined
    const text = this.#readRange(matchingCase?.begin.output.size ?? 0, matchingCase?.end?.output.size ?? this.#size)
    // The end of a cmocka case is detected only after cmocka has printed the next case's RUN line.
    return matchingCase?.framework === 'cmocka' ? text.replace(/\[ RUN +\].*\n$/, '') : text
  }

  close(): void {
    closeSync(this.descriptor)
  }

  get #size(): number {
    return fstatSync(this.descriptor).size
  }

  #readRange(start: number, end: number): string {
    const offset = Math.max(start, end - MAX_EXCERPT_BYTES)
    const bytes = Buffer.alloc(Math.max(0, end - offset))
    const text = bytes.toString('utf8', 0, readSync(this.descriptor, bytes, 0, bytes.length, offset))
    return offset > start ? `…${text}` : text
  }
}
