const MAX_LINE_LENGTH = 1 << 24

/** Splits a stream into lines, in bounded memory. */
export class LineSplitter {
  readonly #terminator: RegExp
  readonly #onLine: (line: string, isPartial: boolean) => void
  #pending = ''

  /** A line longer than `MAX_LINE_LENGTH` arrives in parts, with `isPartial` set for all but the last. */
  constructor(terminator: RegExp, onLine: (line: string, isPartial: boolean) => void) {
    this.#terminator = terminator
    this.#onLine = onLine
  }

  /** The text after the last terminator. */
  get unterminatedLine(): string {
    return this.#pending
  }

  appendText(text: string): void {
    const [first = '', ...others] = text.split(this.#terminator)
    if (this.#pending.length > MAX_LINE_LENGTH && others.length === 0) {
      this.#onLine(this.#pending, true)
      this.#pending = ''
    }
    this.#pending += first
    for (const line of others) {
      this.#onLine(this.#pending, false)
      this.#pending = line
    }
  }
}
