import { getChildText, type XmlElement } from '../../checkers/memcheck/xml.ts'

/** Parses the markers that worker/cases.c writes into Valgrind's XML as client messages. */

export type TestFramework = 'unity' | 'cmocka' | 'check' | 'gtest' | 'catch2' | 'doctest' | 'named'
/** `tolerated`: the case failed an assertion, as expected. `absent`: the case was filtered out. */
export type CaseVerdict = 'passed' | 'failed' | 'skipped' | 'tolerated' | 'absent'

/** The time and the output offset at which a marker was written. */
export interface MarkerPosition {
  /** In microseconds, on a clock that all processes share. */
  time: number
  /** The process's output file, and its size in bytes at that time. */
  output: { inode: string; size: number }
}

/** Every log record since the previous boundary describes an event before this boundary. */
export type CaseBoundary = MarkerPosition & {
  /** How many errors Valgrind had counted, repeats included. */
  errorCount: number
  /** The number of the process's error count dump for this boundary, or 0 if the counts are unchanged. */
  dumpNumber: number
} & (
    | { event: 'start' | 'fork'; ancestors: number[] }
    | { event: 'begin'; framework: TestFramework; name: string }
    | { event: 'end'; verdict: CaseVerdict }
    | { event: 'exit'; ranCase: boolean }
  )

export type CaseMarker =
  | CaseBoundary
  | { event: 'plan'; name: string }
  | { event: 'planned' }
  /** `path` is empty for the main executable. */
  | { event: 'object'; base: number; path: string }
  | { event: 'opened'; descriptor: number; target: string }
  | { event: 'closed'; descriptor: number }
  /** `descriptor` is open at exit, and the program still stores its number. */
  | { event: 'held'; descriptor: number }

function decodeHex(hex: string): string {
  return Buffer.from(hex, 'hex').toString()
}

function decodeCaseName(encoded = ''): string {
  return encoded.split('.').map(decodeHex).filter(Boolean).join('.') || '(unnamed)'
}

function parseBoundary([event, time, errorCount, dumpNumber, inode = '', size, ...details]: string[]):
  | CaseBoundary
  | undefined {
  const common = {
    time: Number(time),
    errorCount: Number(errorCount),
    dumpNumber: Number(dumpNumber),
    output: { inode, size: Number(size) },
  }
  const [first, second] = details
  if (event === 'start' || event === 'fork') return { ...common, event, ancestors: details.map(Number) }
  if (event === 'begin') return { ...common, event, framework: first as TestFramework, name: decodeCaseName(second) }
  if (event === 'end') return { ...common, event, verdict: first as CaseVerdict }
  return event === 'exit' ? { ...common, event, ranCase: first === 'case' } : undefined
}

export function parseMarker(message: XmlElement): CaseMarker | undefined {
  const [prefix, event, ...fields] = (getChildText(message, 'text') ?? '').split(' ')
  if (prefix !== 'memvet') return undefined
  const [first, second = ''] = fields
  if (event === 'mark') return parseBoundary(fields)
  if (event === 'plan') return { event, name: decodeCaseName(first) }
  if (event === 'opened') return { event, descriptor: Number(first), target: decodeHex(second) }
  if (event === 'object') return { event, base: Number(first), path: decodeHex(second) }
  if (event === 'closed' || event === 'held') return { event, descriptor: Number(first) }
  return event === 'planned' ? { event } : undefined
}
