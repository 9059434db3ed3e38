import { isAbsolute, join } from 'node:path'
import type { FindingKind } from '../../findings/finding.ts'
import {
  type AddressInfo,
  getAccessRule,
  type HeapSite,
  type MessageParts,
  type RawFinding,
  type RawFrame,
} from '../../findings/raw-finding.ts'
import { describeBlockAddress, describeBlockEvent, describeWildAddress } from '../address-descriptions.ts'
import { findChild, getChildText, type XmlElement } from './xml.ts'

/** Converts the records of Valgrind's XML to raw findings. */

const KINDS_BY_XML_KIND: Record<string, [FindingKind, rule: string]> = {
  InvalidRead: ['invalid-read', 'Addr'],
  InvalidWrite: ['invalid-write', 'Addr'],
  InvalidFree: ['invalid-free', 'Memcheck:Free'],
  MismatchedFree: ['mismatched-free', 'Memcheck:Free'],
  SizeMismatch: ['mismatched-free', 'Memcheck:SizeMismatch'],
  MismatchedAllocateDeallocateSize: ['mismatched-free', 'Memcheck:SizeMismatch'],
  MismatchedAllocateDeallocateAlignment: ['mismatched-free', 'Memcheck:AlignMismatch'],
  UninitCondition: ['uninitialised', 'Memcheck:Cond'],
  UninitValue: ['uninitialised', 'Value'],
  Overlap: ['overlap', 'Memcheck:Overlap'],
  SyscallParam: ['invalid-read', 'Memcheck:Param'],
  ClientCheck: ['invalid-read', 'Memcheck:User'],
  InvalidJump: ['other', 'Memcheck:Jump'],
  FishyValue: ['other', 'Memcheck:FishyValue'],
  ReallocSizeZero: ['other', 'Memcheck:ReallocZero'],
  InvalidAlignment: ['other', 'Memcheck:BadAlign'],
  InvalidSizeAndAlignment: ['other', 'Memcheck:BadAlign'],
  InvalidSize: ['other', 'Memcheck:BadSize'],
  InvalidMemPool: ['other', 'Memcheck:Mempool'],
  CoreMemError: ['other', 'Memcheck:CoreMem'],
  FdBadClose: ['other', 'CoreError:FdBadClose'],
  FdBadUse: ['other', 'CoreError:FdBadUse'],
  FdNotClosed: ['fd-leak', 'CoreError:FdNotClosed'],
}
/** These tools use the same error kind names in their XML and in suppression files. */
const THREAD_TOOLS: ReadonlyMap<string, string> = new Map([
  ['helgrind', 'Helgrind'],
  ['drd', 'drd'],
])
const REALLOC_ZERO: MessageParts = {
  what: 'realloc() with size 0',
  advice:
    'What that does differs between C libraries, and C23 leaves it undefined. Call free(), or ask for at least 1 byte.',
}
const LEAK_STATES: Record<string, HeapSite['state']> = {
  Leak_DefinitelyLost: 'definite',
  Leak_PossiblyLost: 'possible',
  Leak_StillReachable: 'reachable',
}
const OUTPUT_BUFFER_SYSCALL = /^(p?read|recv|getcwd|getrandom|readlink|getdents|\w*stat\w*\((stat)?buf)/
const BLOCK_ADDRESS =
  /^Address \w+ is ([\d,]+) bytes (inside|after|before) an? (?:recently re-allocated )?block of size ([\d,]+) (alloc|free)'d/

export function readStack(element: XmlElement | undefined): RawFrame[] {
  return (element?.children ?? []).map((frame) => {
    const [directory, file, line] = ['dir', 'file', 'line'].map((name) => getChildText(frame, name))
    return {
      address: getChildText(frame, 'ip'),
      function: getChildText(frame, 'fn'),
      object: getChildText(frame, 'obj'),
      file: file && directory && !isAbsolute(file) ? join(directory, file) : file,
      line: line ? Number(line) : undefined,
    }
  })
}

/** Reads the error's primary stack. Mangled names come from the suppression that Valgrind generates for it. */
export function readMainStack(error: XmlElement): RawFrame[] {
  const symbols = findChild(error, 'suppression')?.children.filter(({ name }) => name === 'sframe') ?? []
  return readStack(findChild(error, 'stack')).map((frame, index) => ({
    ...frame,
    symbol: getChildText(symbols[index], 'fun'),
  }))
}

export function readErrorText(error: XmlElement): string {
  return (
    getChildText(error, 'what') ??
    getChildText(findChild(error, 'xwhat'), 'text') ??
    getChildText(error, 'kind') ??
    'an error that was cut off'
  )
}

export function isLeakRecord(error: XmlElement): boolean {
  return getChildText(error, 'kind')?.startsWith('Leak_') === true
}

/** Returns undefined for indirect losses, whose bytes are included in the directly lost blocks that reference them. */
export function readHeapSite(error: XmlElement): HeapSite | undefined {
  const state = LEAK_STATES[getChildText(error, 'kind') ?? '']
  const readAmount = (name: string): number => Number(getChildText(findChild(error, 'xwhat'), name) ?? 0)
  return (
    state && {
      state,
      bytes: readAmount('leakedbytes'),
      blocks: readAmount('leakedblocks'),
      stack: readMainStack(error),
    }
  )
}

function classifyError(error: XmlElement, errorText: string, tool: string): [FindingKind, rule: string] {
  const name = getChildText(error, 'kind') ?? ''
  const kindAndRule = Object.hasOwn(KINDS_BY_XML_KIND, name) ? KINDS_BY_XML_KIND[name] : undefined
  if (!kindAndRule) {
    const threadTool = THREAD_TOOLS.get(tool)
    if (threadTool && /^\w+$/.test(name)) return ['other', `${threadTool}:${name}`]
    return ['other', getChildText(findChild(error, 'suppression'), 'skind') ?? 'Memvet:Other']
  }
  const [kind, rule] = kindAndRule
  if (rule === 'Addr' || rule === 'Value') return [kind, getAccessRule(rule, Number(/size (\d+)/.exec(errorText)?.[1]))]
  // Valgrind renamed the kind when it reworded the error.
  if (name === 'InvalidSize' && errorText.startsWith('Unsafe')) return [kind, 'Memcheck:UnsafeZeroSize']
  return kindAndRule
}

function normalizeErrorText(kind: FindingKind, errorText: string): string {
  if (kind === 'invalid-free') return 'invalid free'
  return errorText.replace(/^[A-Z](?=[a-z])/, (letter) => letter.toLowerCase()).replace(/0x\w+, /g, '…, ')
}

export function readError(error: XmlElement): RawFinding {
  return readToolError(error, 'memcheck')
}

/** `tool` is the Valgrind tool that wrote the record. */
export function readToolError(error: XmlElement, tool: string): RawFinding {
  const errorText = readErrorText(error)
  let [kind, rule] = classifyError(error, errorText, tool)
  const parameter = /^Syscall param (.+?) (?:points to|contains) /.exec(errorText)?.[1]
  const [, argument, allocator] = /^Argument '(\w+)' of function (\w+)/.exec(errorText) ?? []
  if (kind === 'invalid-read' && /uninitialised/i.test(errorText)) kind = 'uninitialised'
  else if (OUTPUT_BUFFER_SYSCALL.test(parameter ?? '')) kind = 'invalid-write'
  const { addressInfo, related } = readAuxiliary(error)
  const messageParts =
    rule === 'Memcheck:ReallocZero' ? REALLOC_ZERO : { what: normalizeErrorText(kind, errorText), ...addressInfo }
  return {
    kind,
    ...messageParts,
    stack: readMainStack(error),
    related,
    rule,
    ruleDetail: parameter ?? (allocator && `${allocator}(${argument})`),
  }
}

/** Each `auxwhat` describes the address or the value, and may be followed by a stack. */
function readAuxiliary({ children }: XmlElement): { addressInfo?: AddressInfo; related: RawFinding['related'] } {
  const related: RawFinding['related'] = []
  let addressInfo: AddressInfo | undefined
  for (const [index, element] of children.entries()) {
    if (element.name !== 'auxwhat' && element.name !== 'xauxwhat') continue
    let message = getChildText(element, 'text') ?? element.text.trim()
    const [, distance, side = '', size = '', state] = BLOCK_ADDRESS.exec(message) ?? []
    if (distance) {
      addressInfo = describeBlockAddress(
        Number(distance.replaceAll(',', '')),
        side,
        Number(size.replaceAll(',', '')),
        state === 'free',
      )
      message = describeBlockEvent(state === 'free')
    } else if (message.startsWith('Address ')) addressInfo = { detail: describeAddress(message) }
    else if (message.startsWith("Block was alloc'd")) message = describeBlockEvent(false)
    const nextElement = children[index + 1]
    if (nextElement?.name === 'stack') related.push({ message, stack: readStack(nextElement) })
  }
  return { addressInfo, related }
}

function describeAddress(text: string): string {
  const [, address = '', description = ''] = /^Address (0x[\da-f]+) is (.*)$/is.exec(text) ?? []
  if (!address) return text
  return description.startsWith("not stack'd") ? describeWildAddress(address) : `the address is ${description}`
}
