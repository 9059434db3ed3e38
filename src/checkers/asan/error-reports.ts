import { isCheckerFrame, isMemvetFrame } from '../../findings/frames.ts'
import { type AddressInfo, getAccessRule, type RawFinding, type RawFrame } from '../../findings/raw-finding.ts'
import { describeBlockAddress, describeBlockEvent, describeWildAddress } from '../address-descriptions.ts'
import type { ObjectMapping } from '../mappings.ts'
import type { CrashCause } from '../termination-findings.ts'
import { type AsanLogSection, parseLogEntries } from './log-sections.ts'

export interface ParsedAsanLog {
  rawFindings: RawFinding[]
  /** The number of parsed entries that the host includes in its error count. */
  errorCount: number
  /** Stacks that the host logged, by label. */
  markerStacks: Map<string, RawFrame[]>
  /** A signal that AddressSanitizer caught, after which it terminates the process. */
  crash?: { signal: string; cause?: CrashCause; stack: RawFrame[] }
}

const ENTRY_START = /ERROR: AddressSanitizer|^memvet note /
const ERROR_MARKER_LABELS = ['undefined', 'wild']
const SIGNAL_TITLE = /^(SEGV|ABRT|FPE|ILL|BUS|TRAP|stack-overflow)/
const NON_HEAP_DESCRIPTIONS: Record<string, string> = {
  'stack-buffer-overflow': 'past the end of a local variable',
  'stack-buffer-underflow': 'before the start of a local variable',
  'dynamic-stack-buffer-overflow': 'outside a variable-length array',
  'global-buffer-overflow': 'outside a global variable',
  'stack-use-after-return': 'in a local variable of a function that has returned',
  'stack-use-after-scope': 'in a local variable that has gone out of scope',
}

export function parseAsanLog(log: string, mappings: ObjectMapping[]): ParsedAsanLog {
  const parsedLog: ParsedAsanLog = { rawFindings: [], errorCount: 0, markerStacks: new Map() }
  for (const sections of parseLogEntries(log, ENTRY_START, mappings)) {
    const { text, stack } = sections[0] as AsanLogSection
    const [, label, detail = ''] = /^memvet note (\S+) ?(.*)/.exec(text) ?? []
    const title = /AddressSanitizer: (.*)/.exec(text)?.[1] ?? ''
    if (!label || ERROR_MARKER_LABELS.includes(label)) parsedLog.errorCount++
    if (label) parseMarker(label, detail, stack, parsedLog)
    else if (SIGNAL_TITLE.test(title)) parseSignalReport(title, text, stack, parsedLog)
    else parsedLog.rawFindings.push(parseErrorReport(title, sections))
  }
  return parsedLog
}

function parseMarker(
  label: string,
  detail: string,
  loggedStack: RawFrame[],
  { rawFindings, markerStacks }: ParsedAsanLog,
): void {
  // Drop the innermost frames, which belong to the logging code.
  const isRelevantFrame = (frame: RawFrame): boolean =>
    frame.function?.startsWith('memvet_') || !(isCheckerFrame(frame) || isMemvetFrame(frame))
  const stack = loggedStack.slice(Math.max(0, loggedStack.findIndex(isRelevantFrame)))
  if (label === 'undefined')
    rawFindings.push({ kind: 'undefined-behaviour', what: detail, stack, related: [], rule: 'Memvet:Undefined' })
  else if (label === 'wild')
    rawFindings.push({
      kind: `invalid-${detail as 'read' | 'write'}`,
      what: `invalid ${detail}`,
      detail: 'the address is in no block',
      stack,
      related: [],
      rule: 'Memcheck:User',
    })
  else markerStacks.set(label, stack)
}

function parseSignalReport(title: string, text: string, stack: RawFrame[], parsedLog: ParsedAsanLog): void {
  const name = SIGNAL_TITLE.exec(title)?.[1]
  parsedLog.crash =
    name === 'stack-overflow'
      ? { signal: 'SIGSEGV', cause: { detail: 'a stack overflow' }, stack }
      : { signal: `SIG${name}`, stack }
  const access = /caused by a (READ|WRITE)/.exec(text)?.[1]?.toLowerCase() as 'read' | 'write' | undefined
  const address = /address (0x\w+)/.exec(title)?.[1]
  if (name !== 'SEGV' || !access || !address) return
  // ASan's `free` writes to the block header before it validates the pointer. Its internal functions have no symbols.
  const checkerFrames = stack.filter(isCheckerFrame)
  const isFree =
    access === 'write' &&
    checkerFrames.length > 0 &&
    checkerFrames.every((frame) => /free(_(aligned_)?sized)?$/.test(frame.function ?? 'free'))
  if (isFree)
    parsedLog.rawFindings.push({
      kind: 'invalid-free',
      what: 'invalid free',
      detail: 'the address is in no block',
      stack,
      related: [],
      rule: 'Memcheck:Free',
    })
  else
    parsedLog.rawFindings.push({
      kind: `invalid-${access}`,
      what: `invalid ${access}`,
      detail: describeWildAddress(address),
      stack,
      related: [],
      rule: getAccessRule('Addr', 1),
    })
}

function parseErrorReport(title: string, sections: AsanLogSection[]): RawFinding {
  const [{ text, stack }, ...otherSections] = sections as [AsanLogSection, ...AsanLogSection[]]
  const reportText = sections.map((section) => section.text).join('')
  const related = otherSections.flatMap((section) => {
    const event = /(freed|allocated) by thread .* here/.exec(section.text)?.[1]
    if (event) return { message: describeBlockEvent(event === 'freed'), stack: section.stack }
    return /in stack of thread/.test(section.text) ? { message: 'The variable belongs to', stack: section.stack } : []
  })
  const addressInfo = parseAddressInfo(title, reportText)
  const createRawFinding = (kind: RawFinding['kind'], summary: string, rule: string): RawFinding => ({
    kind,
    what: summary,
    ...addressInfo,
    stack,
    related,
    rule,
  })
  const [, access, size] = /^(READ|WRITE) of size (\d+)/m.exec(text) ?? []
  if (access)
    return createRawFinding(
      `invalid-${access.toLowerCase() as 'read' | 'write'}`,
      `invalid ${access.toLowerCase()} of size ${size}`,
      getAccessRule('Addr', Number(size)),
    )
  if (/^attempting (double-)?free/.test(title)) return createRawFinding('invalid-free', 'invalid free', 'Memcheck:Free')
  if (/-mismatch/.test(title))
    return createRawFinding('mismatched-free', `mismatched free${/ \(.*\)/.exec(title)?.[0] ?? ''}`, 'Memcheck:Free')
  const overlapFunctionName = /^(\w+)-param-overlap/.exec(title)?.[1]
  if (overlapFunctionName) {
    const summary = `source and destination overlap in ${overlapFunctionName}()`
    return { kind: 'overlap', what: summary, stack, related, rule: 'Memcheck:Overlap' }
  }
  return createRawFinding('other', title.replace(/ on address.*/, ''), 'Memvet:Other')
}

function parseAddressInfo(title: string, report: string): AddressInfo | undefined {
  const [, distance, side = '', size] =
    /is located (\d+) bytes (to the right|to the left|inside|after|before)(?: of)? (\d+)-byte region/.exec(report) ?? []
  if (distance)
    return describeBlockAddress(
      Number(distance),
      { 'to the right': 'after', 'to the left': 'before' }[side] ?? side,
      Number(size),
      /freed by thread/.test(report),
    )
  const description = NON_HEAP_DESCRIPTIONS[title.split(' ')[0] as string]
  const variable = /'(\w+)'.*<== Memory access|global variable '(\w+)'/.exec(report)?.slice(1).find(Boolean)
  if (!description) return undefined
  return { detail: variable ? `${description}, '${variable}'` : description }
}
