import type { HeapSite, RawFinding, RawFrame } from '../../findings/raw-finding.ts'
import { isLeakRecord, readError, readErrorText, readHeapSite, readStack } from './records.ts'
import { findChild, getChildText, type XmlElement, XmlRecordParser } from './xml.ts'

/** An error that Valgrind logged, and counted once. */
export interface LoggedError {
  rawFinding: RawFinding
  /** Valgrind's message and id for the error. Absent for an error that the host detected. */
  identity?: { what: string; unique: string }
  /** The error is counted, but produces no finding. */
  isIgnored: boolean
}

/** Newer Valgrinds report these kinds only because memvet passes --track-fds. `close(-1)` is not a memory error. */
export const DESCRIPTOR_MISUSE: RegExp = /^FdBad/

/** Incrementally parses the XML log of one host or child into errors, heap sites and marker stacks. */
export class HostXmlLog {
  readonly #recordParser = new XmlRecordParser()
  readonly #markerStacks = new Map<string, RawFrame[]>()
  #errors: LoggedError[] = []
  #sites: HeapSite[] = []
  #finalCounts = new Map<string, number>()
  #fatalSignal: { signal: string; stack: RawFrame[] } | undefined
  #isFinished = false

  /** The occurrence count of each error by id. Empty until the process has terminated. */
  get finalCounts(): ReadonlyMap<string, number> {
    return this.#finalCounts
  }

  parseChunk(text: string): void {
    for (const record of this.#recordParser.parseChunk(text)) this.#handleRecord(record)
  }

  /** Parses the available part of a truncated last record. */
  end(): void {
    for (const record of this.#recordParser.end()) this.#handleRecord(record)
  }

  takeErrors(): LoggedError[] {
    return this.#errors.splice(0)
  }

  takeSites(): HeapSite[] {
    return this.#sites.splice(0)
  }

  takeFatalSignal(): { signal: string; stack: RawFrame[] } | undefined {
    const fatalSignal = this.#fatalSignal
    this.#fatalSignal = undefined
    return fatalSignal
  }

  takeMarkerStack(label: string): RawFrame[] | undefined {
    const stack = this.#markerStacks.get(label)
    this.#markerStacks.delete(label)
    return stack
  }

  #handleRecord(record: XmlElement): void {
    const stack = (): RawFrame[] => readStack(findChild(record, 'stack'))
    if (record.name === 'status') this.#isFinished = getChildText(record, 'state') === 'FINISHED'
    else if (record.name === 'fatal_signal')
      this.#fatalSignal = { signal: getChildText(record, 'signame') ?? '', stack: stack() }
    else if (record.name === 'errorcounts') this.#finalCounts = readErrorCounts(record)
    else if (record.name === 'clientmsg') this.#handleClientMessage(getChildText(record, 'text') ?? '', stack())
    // Blocks that remain when the process terminates are not reported as leaks.
    else if (record.name === 'error' && !this.#isFinished) this.#handleError(record)
  }

  #handleError(record: XmlElement): void {
    const kind = getChildText(record, 'kind') ?? ''
    if (isLeakRecord(record)) {
      const site = readHeapSite(record)
      if (site) this.#sites.push(site)
    } else if (kind !== 'FdNotClosed') {
      const identity = { what: readErrorText(record), unique: getChildText(record, 'unique') ?? '' }
      this.#errors.push({ rawFinding: readError(record), identity, isIgnored: DESCRIPTOR_MISUSE.test(kind) })
    }
  }

  #handleClientMessage(text: string, stack: RawFrame[]): void {
    const [, label = '', size] = /^memvet (\S+) ?(\d*)$/.exec(text) ?? []
    if (label === 'overlap') this.#errors.push({ rawFinding: createOverlapFinding(size, stack), isIgnored: false })
    else this.#markerStacks.set(label, stack)
  }
}

/** Parses the descriptor number from Valgrind's line about an open descriptor. */
export function parseDescriptorNumber(line: string): number {
  return Number(/(?:descriptor|socket) (\d+)/.exec(line)?.[1])
}

export function readErrorCounts({ children }: XmlElement): Map<string, number> {
  return new Map(children.map((pair) => [getChildText(pair, 'unique') ?? '', Number(getChildText(pair, 'count'))]))
}

function createOverlapFinding(size: string | undefined, stack: RawFrame[]): RawFinding {
  const memcpyIndex = stack.findIndex((frame) => frame.function === 'memcpy')
  return {
    kind: 'overlap',
    what: `source and destination overlap in memcpy(…, …, ${size})`,
    advice: 'Use memmove.',
    stack: stack.slice(Math.max(0, memcpyIndex)),
    related: [],
    rule: 'Memcheck:Overlap',
  }
}
