import { basename, isAbsolute, relative } from 'node:path'
import { formatCount } from '../text.ts'
import { type Cause, getAllocationSiteKey, groupCauses } from './causes.ts'
import type { Finding, Frame } from './finding.ts'
import { findPrimaryFrame, foldStack, isFoldedFrames } from './stack-folding.ts'

const MAX_DESCRIBED_CAUSE_COUNT = 5
const MAX_CONSEQUENCE_COUNT = 5

/** Returns `file` relative to `base` if it is inside `base`, and otherwise unchanged. */
export function shortenPath(file: string, base: string = process.cwd()): string {
  const path = isAbsolute(file) ? relative(base, file) : file
  return path.startsWith('..') ? file : path
}

function escapeCharacter(character: string): string {
  return `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`
}

/** A CI runner interprets a line that starts with `::`, and `##[` or `##vso[` anywhere in a line, as a command. */
export function escapeCiCommands(text: string): string {
  return text
    .replace(/^([^\S\n]*):(?=:)/gm, `$1${escapeCharacter(':')}`)
    .replace(/(##(?:vso)?)\[/gi, `$1${escapeCharacter('[')}`)
}

/** A terminal would interpret control characters from C strings or file names. */
export function escapeControlCharacters(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]/gu, escapeCharacter)
}

/** Escapes untrusted `text` so that it is safe to print. */
export function toPrintable(text: string): string {
  return escapeCiCommands(escapeControlCharacters(text))
}

export function describeFrame({ function: name = '???', file, line, object }: Frame): string {
  if (file) return `${name} ${shortenPath(file)}${line ? `:${line}` : ''}`
  return object ? `${name} in ${basename(object)}` : name
}

export function describeCall({ name, args }: NonNullable<Finding['call']>): string {
  return `${name}(${args.join(', ')})`
}

export function describeStack(
  stack: Frame[],
  style: (text: string, frame?: Frame) => string = (text) => text,
): string[] {
  return foldStack(stack).map((entry) =>
    isFoldedFrames(entry) ? style(`   … ${entry.label}`) : style(` ❯ ${toPrintable(describeFrame(entry))}`, entry),
  )
}

/** Returns the message, with the call unless the message already names it. The result is not escaped for printing. */
export function formatRawHeadline({ message, summary = message, call, kind }: Finding): string {
  if (!call || kind === 'leak') return message
  return `${summary}, during ${describeCall(call)}${message.slice(summary.length)}`
}

export function formatHeadline(finding: Finding): string {
  return toPrintable(formatRawHeadline(finding))
}

/** Returns the heading for a cause's list of consequences. */
export function getConsequenceLabel({ finding, consequences }: Cause): string {
  if (consequences.some((other) => getAllocationSiteKey(other.finding) !== getAllocationSiteKey(finding)))
    return 'So many callers leak that the same fault probably lost these too'
  return finding.kind === 'leak' ? 'The same lines also leaked by other routes' : 'It led to'
}

/** A leak shares its innermost frames with its cause, so it is identified by the first frame that differs. */
export function findConsequenceFrame({ finding: causeFinding }: Cause, { kind, stack }: Finding): Frame | undefined {
  const differsFromCause = (frame: Frame, index: number): boolean =>
    frame.line !== causeFinding.stack[index]?.line || frame.file !== causeFinding.stack[index]?.file
  return findPrimaryFrame(kind === 'leak' ? stack.slice(stack.findIndex(differsFromCause)) : stack) ?? stack[0]
}

/** Returns one line for each of the first `MAX_CONSEQUENCE_COUNT` consequences. */
export function describeConsequences(cause: Cause): string[] {
  const lines = cause.consequences.slice(0, MAX_CONSEQUENCE_COUNT).map(({ finding }) => {
    const frame = findConsequenceFrame(cause, finding)
    const text = formatHeadline({ ...finding, message: finding.summary ?? finding.message })
    return ` ↳ ${text}${frame ? `, at ${toPrintable(describeFrame(frame))}` : ''}`
  })
  const omittedCount = cause.consequences.length - lines.length
  return omittedCount > 0 ? [...lines, `   … and ${omittedCount} more`] : lines
}

function describeCause(cause: Cause): string {
  const { finding, consequences } = cause
  const related = finding.related.flatMap(({ message, stack }) => [toPrintable(message), ...describeStack(stack)])
  const consequenceLines = consequences.length > 0 ? [getConsequenceLabel(cause), ...describeConsequences(cause)] : []
  return [formatHeadline(finding), ...describeStack(finding.stack), ...related, ...consequenceLines].join('\n')
}

/** Formats `findings` as plain text for an error message. */
export function describeFindings(findings: Finding[]): string {
  const causes = groupCauses(findings)
  const omittedCount = causes.length - MAX_DESCRIBED_CAUSE_COUNT
  const described = causes.slice(0, MAX_DESCRIBED_CAUSE_COUNT).map(describeCause)
  return [...described, ...(omittedCount > 0 ? [`… and ${formatCount(omittedCount, 'more finding')}`] : [])].join(
    '\n\n',
  )
}
