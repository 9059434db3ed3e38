import type { RawFinding, RawFrame } from '../../findings/raw-finding.ts'
import type { ChildLogParser } from '../child-logs.ts'
import type { ObjectMapping } from '../mappings.ts'
import { createCrashFinding } from '../termination-findings.ts'
import { type ParsedAsanLog, parseAsanLog } from './error-reports.ts'

const UNLOADED_OBJECT_LINE = /^memvet unloaded ([\da-f]+) ([\da-f]+) (.*)$/gm

/** Incrementally parses the sanitizer log of one host or child into findings, marker stacks and a crash. */
export class AsanLog {
  readonly #rawFindings: RawFinding[] = []
  readonly #markerStacks = new Map<string, RawFrame[]>()
  #unloadedMappings: ObjectMapping[]
  #loggedErrorCount: number
  #crash: ParsedAsanLog['crash']

  constructor(parent?: AsanLog) {
    this.#unloadedMappings = parent ? parent.#unloadedMappings : []
    this.#loggedErrorCount = parent ? parent.#loggedErrorCount : 0
  }

  /** The address ranges of unloaded objects, which stacks may still refer to. */
  get unloadedMappings(): ObjectMapping[] {
    return this.#unloadedMappings
  }

  /** How many of the errors that the host counts have appeared in the log. */
  get loggedErrorCount(): number {
    return this.#loggedErrorCount
  }

  parseChunk(text: string): void {
    for (const [, start, end, object = ''] of text.matchAll(UNLOADED_OBJECT_LINE))
      this.#unloadedMappings = [
        ...this.#unloadedMappings,
        { object, start: Number(`0x${start}`), end: Number(`0x${end}`) },
      ]
    if (!/AddressSanitizer:|memvet note/.test(text)) return
    const { rawFindings, errorCount, markerStacks, crash } = parseAsanLog(text, this.#unloadedMappings)
    this.#rawFindings.push(...rawFindings)
    this.#loggedErrorCount += errorCount
    for (const [label, stack] of markerStacks) this.#markerStacks.set(label, stack)
    this.#crash ??= crash
  }

  takeFindings(): RawFinding[] {
    return this.#rawFindings.splice(0)
  }

  takeCrash(): ParsedAsanLog['crash'] {
    const crash = this.#crash
    this.#crash = undefined
    return crash
  }

  takeMarkerStack(label: string): RawFrame[] | undefined {
    const stack = this.#markerStacks.get(label)
    this.#markerStacks.delete(label)
    return stack
  }
}

export class AsanChildLogParser implements ChildLogParser {
  readonly #log: AsanLog
  #hasErrors = false

  constructor(hostLog: AsanLog) {
    this.#log = new AsanLog(hostLog)
  }

  get hasErrors(): boolean {
    return this.#hasErrors
  }

  parseChunk(text: string): RawFinding[] {
    this.#log.parseChunk(text)
    const crash = this.#log.takeCrash()
    const rawFindings = [
      ...this.#log.takeFindings(),
      ...(crash ? [createCrashFinding(crash.signal, crash.stack, crash.cause)] : []),
    ]
    this.#hasErrors ||= rawFindings.length > 0
    return rawFindings
  }
}
