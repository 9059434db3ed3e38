import { formatCount, packageRoot } from '../../src/entries/basics.ts'
import {
  type Cause,
  callSites,
  describeConsequences,
  describeStack,
  type Finding,
  type Frame,
  findSourceFrame,
  formatHeadline,
  formatStackWithExcerpt,
  getConsequenceLabel,
  groupCauses,
  readFrameSource,
  toPrintable,
} from '../../src/entries/findings.ts'

/** An error in the form that vitest sends to reporters. vitest would print any other property under the failure. */
export interface SerializedFailure {
  name: string
  message: string
  stack: string
  /** vitest prints this in place of the stack. */
  frame?: string
  cause?: SerializedFailure
}

const MAX_C_FRAME_COUNT = 12
const MAX_FAILURE_COUNT = 10

/** vitest parses a frame only if it has a column. The first non-blank column puts the caret under the statement. */
function formatFrameLines(stack: Frame[]): string[] {
  return stack.slice(0, MAX_C_FRAME_COUNT).flatMap((frame) => {
    const { function: name = '???', file, line } = frame
    if (!file || !line) return []
    const indent = readFrameSource(frame)?.split('\n')[line - 1]?.search(/\S/) ?? 0
    return `    at ${name.replace(/\(.*/, '')} (${file}:${line}:${Math.max(indent, 0) + 1})`
  })
}

export function getUserFrameLines(stack: string | undefined): string[] {
  return (stack ?? '').split('\n').filter((line) => /^\s+at /.test(line) && !line.includes(`${packageRoot}/dist/`))
}

/** Prepends the finding's C frame to a failed matcher's stack, since vitest shows the code of the top frame. */
export function prependSourceFrame(error: { stack?: string }, finding: Finding): void {
  const [line] = formatFrameLines([findSourceFrame(finding) ?? {}])
  if (line) error.stack = error.stack?.replace(/^(?= +at )/m, () => `${line}\n`)
}

/** Creates the notes printed below a failure: the block's allocation and free stacks, and the consequences. */
function createNotes(cause: Cause): SerializedFailure[] {
  const createNote = (message: string, lines: string[]): SerializedFailure => ({
    name: 'Note',
    message,
    stack: '',
    frame: `${lines.join('\n')}\n`,
  })
  const notes = cause.finding.related.map(({ message, stack }) =>
    createNote(toPrintable(message), formatStackWithExcerpt(stack)),
  )
  if (cause.consequences.length > 0) notes.push(createNote(getConsequenceLabel(cause), describeConsequences(cause)))
  return notes
}

/** The failure has the headline, the C frames, the test's call site, and then the notes. */
export function toFailure(cause: Cause): SerializedFailure {
  const { finding } = cause
  const name = 'MemoryError'
  const hasSource = finding.stack.some(({ file }) => file)
  // Without debug information, only function names are available.
  const message = [formatHeadline(finding), ...(hasSource ? [] : describeStack(finding.stack))].join('\n')
  const displayedStack = hasSource ? finding.stack : [findSourceFrame(finding) ?? {}]
  const frames = [...formatFrameLines(displayedStack), ...getUserFrameLines(callSites.get(finding)?.stack)]
  // The `json` reporter shows only `stack`, so it includes the notes too, in a form that is not parsed as frames.
  const related = finding.related.flatMap((entry) => [toPrintable(entry.message), ...describeStack(entry.stack)])
  const stack = [`${name}: ${message}`, ...frames, ...related, ...describeConsequences(cause)].join('\n')
  const chain = [{ name, message, stack }, ...createNotes(cause)]
  return chain.reduceRight((next, failure) => ({ ...failure, cause: next }))
}

/** vitest prints a note as an error's cause, and first writes "Caused by" into its `name`. The setter ignores that. */
export function pinNoteNames(error: { name?: string; cause?: unknown }): void {
  if (error.name !== 'MemoryError') return
  for (let note = error.cause as SerializedFailure | undefined; note?.frame; note = note.cause) {
    const { name } = note
    Object.defineProperty(note, 'name', { get: () => name, set: () => {}, enumerable: true, configurable: true })
  }
}

export function toFailures(errors: Finding[]): SerializedFailure[] {
  const causes = groupCauses(errors)
  const omittedCount = causes.length - MAX_FAILURE_COUNT
  const message = `… and ${formatCount(omittedCount, 'more finding')}; the report files have them all`
  return [
    ...causes.slice(0, MAX_FAILURE_COUNT).map(toFailure),
    ...(omittedCount > 0 ? [{ name: 'MemoryError', message, stack: '' }] : []),
  ]
}
