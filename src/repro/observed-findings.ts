import { basename } from 'node:path'
import type { Finding, FindingKind, Frame } from '../findings/finding.ts'

/** The findings that a checker reports for a reproducer, and their comparison with the expected finding. */

export type ObservedFinding = Pick<Finding, 'kind' | 'stack' | 'leakKind' | 'blocks'> & {
  related: { stack: Frame[] }[]
}

/** The program's file name during a verification run. */
export const VERIFICATION_FILE = 'memvet-trial.c'
const MAX_COMPARED_FRAME_COUNT = 6

function isInProgram({ file }: Frame): boolean {
  return file !== undefined && basename(file) === VERIFICATION_FILE
}

function getFrameKey({ file, line, function: name, object = '' }: Frame): string {
  return file ? `${basename(file)}:${line}` : (name ?? basename(object))
}

/** A key that is equal for the same finding in two programs, although their own line numbers differ. */
export function getFindingSignature({ kind, leakKind, stack, related }: ObservedFinding): string {
  const listLibraryFrameKeys = (frames: Frame[]): string[] =>
    frames.filter((frame) => !isInProgram(frame)).map(getFrameKey)
  return JSON.stringify([
    kind,
    leakKind,
    listLibraryFrameKeys(stack),
    related.map((entry) => listLibraryFrameKeys(entry.stack)),
  ])
}

/** `isIncluded` identifies a frame whose code is copied into the program, and so has another line number there. */
export function hasStackOf(
  observed: Pick<ObservedFinding, 'stack'>,
  finding: Pick<Finding, 'stack' | 'repeat'>,
  isIncluded: (frame: Frame) => boolean,
): boolean {
  const located = finding.stack.filter(({ file }) => file)
  // Without line information, the top frames may be libc's, which each checker names differently.
  const significantFrames = located.length > 0 ? located : finding.stack.slice(-1)
  // A repeat has the stack of an earlier finding, of which only the top frame must match.
  const expectedFrames = significantFrames.slice(0, finding.repeat ? 1 : MAX_COMPARED_FRAME_COUNT)
  const matches = (frame: Frame, actual: Frame): boolean =>
    frame.file && !isIncluded(frame)
      ? getFrameKey(frame) === getFrameKey(actual)
      : !frame.function || frame.function === actual.function
  return expectedFrames.every((frame) => observed.stack.some((actual) => matches(frame, actual)))
}

/** Whether the finding is the marker that a verification run raises at the injected allocation failure. */
export function isFailureMarker({ stack }: ObservedFinding): boolean {
  return stack.some((frame) => isInProgram(frame) && frame.function === 'must_fail')
}

/** Whether the finding is in the program's own code, as a macro's errors and JS's replayed reads are. */
export function isInProgramCode({ stack }: ObservedFinding): boolean {
  const first = stack.find(({ file }) => file)
  return first !== undefined && isInProgram(first)
}

const SANITIZER_KINDS: [RegExp, FindingKind][] = [
  [/^(Direct|Indirect) leak/, 'leak'],
  [/runtime error:/, 'undefined-behaviour'],
  [/AddressSanitizer: (attempting|bad-free)/, 'invalid-free'],
  [/AddressSanitizer: (alloc-dealloc|new-delete-type)-mismatch/, 'mismatched-free'],
  [/AddressSanitizer: \w+-param-overlap/, 'overlap'],
  [/AddressSanitizer: (SEGV|FPE|ABRT|BUS|ILL|stack-overflow)/, 'crash'],
  [/^READ of size/m, 'invalid-read'],
  [/^WRITE of size/m, 'invalid-write'],
]

/** Parses the default text output of AddressSanitizer, LeakSanitizer and UBSan. */
export function parseSanitizerReports(text: string): ObservedFinding[] {
  const reports = text.split(/^(?=.*ERROR: AddressSanitizer|(?:Direct|Indirect) leak of|.*: runtime error: )/m)
  return reports.flatMap((report): ObservedFinding | ObservedFinding[] => {
    const kind = SANITIZER_KINDS.find(([heading]) => heading.test(report))?.[1]
    if (!kind) return []
    const [stack = [], ...others] = report
      .split(/^(?= +#0 )/m)
      .slice(1)
      .map(parseStack)
    const blocks = Number(/ in (\d+) object/.exec(report)?.[1] ?? 0)
    const leak = kind === 'leak' && { leakKind: report.startsWith('Direct') ? 'definite' : 'indirect', blocks }
    const observed = { kind, stack, related: others.map((frames) => ({ stack: frames })), ...leak }
    // memvet reports the access that led to a crash as well.
    const access = /signal is caused by a (READ|WRITE)/.exec(report)?.[1]
    return access ? [{ ...observed, kind: access === 'READ' ? 'invalid-read' : 'invalid-write' }, observed] : observed
  })
}

function parseStack(text: string): Frame[] {
  return [...text.matchAll(/^ +#\d+ 0x\w+ in (.+?) (?:\(\S+\+0x.*|(\S.*?):(\d+)(?::\d+)?)$/gm)].map(
    ([, name, file, line]) =>
      file && !/libsanitizer|compiler-rt/.test(file)
        ? { function: name, file, line: Number(line) }
        : { function: name },
  )
}
