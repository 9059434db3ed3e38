import { stripVTControlCharacters } from 'node:util'
import type { LogSink } from './process-log.ts'
import { isBanner, ProcessTextParser } from './process-text-parser.ts'

/** `==123== ` or `==00:00:00:01.211 123== `, possibly preceded by output of the program or a CI service. */
const PID_PREFIX = /==(?:\d{2,}:\d\d:\d\d:\d\d\.\d{3} )?(\d{1,10})==(?: |$)/
export const MAX_LINE_LENGTH = 1024 * 1024
const MAX_OPEN_PROCESS_COUNT = 1000

export function hasTextPrefix(text: string): boolean {
  return PID_PREFIX.test(text)
}

/** Incrementally parses Valgrind's text log, in which processes and other output are interleaved. */
export class TextLogParser {
  /** A Valgrind line exceeded `MAX_LINE_LENGTH` and was dropped. */
  hasDroppedLines = false

  readonly #sink: LogSink
  /** In least recently used order. */
  readonly #parsersByPid = new Map<number, ProcessTextParser>()
  #lastPid: number | undefined
  #partialLine = ''

  constructor(sink: LogSink) {
    this.#sink = sink
  }

  parseChunk(text: string): void {
    const lines = text.split(/\r*\n|\r/)
    lines[0] = this.#partialLine + lines[0]
    this.#partialLine = lines.pop() ?? ''
    for (const line of lines) this.#parseLine(line)
    if (this.#partialLine.length <= MAX_LINE_LENGTH) return
    // Keep the tail of an overlong line, since a Valgrind line may follow the program's unterminated output.
    const dropped = this.#partialLine.slice(0, -MAX_LINE_LENGTH / 2)
    this.#partialLine = this.#partialLine.slice(-MAX_LINE_LENGTH / 2)
    if (PID_PREFIX.test(dropped)) this.hasDroppedLines = true
  }

  end(): void {
    this.#parseLine(this.#partialLine)
    this.#partialLine = ''
    for (const parser of this.#parsersByPid.values()) parser.close()
    this.#parsersByPid.clear()
  }

  #parseLine(rawLine: string): void {
    if (!rawLine.includes('==')) return
    // A log that was copied from a terminal has colours, and one from a web page has no-break spaces.
    const line = (rawLine.includes('\u001b') ? stripVTControlCharacters(rawLine) : rawLine).replaceAll('\u00a0', ' ')
    const prefix = PID_PREFIX.exec(line)
    if (!prefix) return
    const body = line.slice(prefix.index + prefix[0].length).trimEnd()
    this.#getProcessParser(Number(prefix[1]), isBanner(body)).parseLine(body)
  }

  #getProcessParser(pid: number, isNewImage: boolean): ProcessTextParser {
    let parser = this.#parsersByPid.get(pid)
    if (parser && !isNewImage && pid === this.#lastPid) return parser
    if (isNewImage) {
      parser?.close(true)
      parser = undefined
    }
    parser ??= new ProcessTextParser(pid, this.#sink)
    this.#lastPid = pid
    this.#parsersByPid.delete(pid)
    this.#parsersByPid.set(pid, parser)
    if (this.#parsersByPid.size > MAX_OPEN_PROCESS_COUNT) this.#evictProcesses()
    return parser
  }

  /** Among the least recently used half, closes the processes that have terminated, or all if none has. */
  #evictProcesses(): void {
    const oldestEntries = [...this.#parsersByPid].slice(0, MAX_OPEN_PROCESS_COUNT / 2)
    const endedEntries = oldestEntries.filter(([, parser]) => parser.hasEnded)
    for (const [pid, parser] of endedEntries.length > 0 ? endedEntries : oldestEntries) {
      parser.close()
      this.#parsersByPid.delete(pid)
    }
  }
}
