import { resolve } from 'node:path'
import { getErrorMessage, MemvetError } from '../errors.ts'
import { readSource } from '../header/comments.ts'
import type { OutputKind } from '../output-file.ts'
import type { RawFinding, RawFrame } from './raw-finding.ts'
import { recordSuppressionUsage } from './suppression-usage.ts'
import { getVisibleFrames, isUserFrame } from './visible-frames.ts'

/**
 * Valgrind's suppression files. memvet matches them itself, so they apply alike under every checker,
 * to kinds that Valgrind lacks, and to each repeat of an error.
 */

export interface Suppression {
  name: string
  file: string
  /** The line of the entry's opening brace. */
  line: number
  /** Such as `Memcheck:Leak`; one for each tool named. */
  rules: string[]
  detail?: string
  leakKinds?: string[]
  /** `...`, or `fun:`, `obj:` or `src:` and a pattern. */
  frames: string[]
}

/** The name prefix of the entries that memvet generates. */
export const GENERATED_NAME_PREFIX = 'memvet:'
/** The placeholder function name for a finding that has neither a stack nor a call. */
export const NO_FUNCTION = '(javascript)'
const SUPPORTED_TOOL_PREFIX = /^(Memcheck|Memvet|CoreError)(Injected)?:/
const INJECTED_SUFFIX = ' after an injected failure'
const FRAME_LINE = /^(\.\.\.$|(fun|obj|src):)/

export const SUPPRESSIONS_OUTPUT: OutputKind = {
  description: 'a suppression file',
  // Only comments may precede the file's first entry.
  signature: /^(\s*#.*(\n|$))*\s*(\{\s*\n|$)/,
}

/** Returns a rule that matches only under an injected failure. Valgrind skips the entry, as its tool is unknown. */
export function toInjectedRule(rule: string): string {
  return rule.replace(':', 'Injected:')
}

/** `entry` is text that `formatSuppression` returned. */
export function restrictToInjection(entry: string): string {
  const [opening, name = '', rule = '', ...rest] = entry.split('\n')
  if (name.endsWith(INJECTED_SUFFIX)) return entry
  return [opening, name + INJECTED_SUFFIX, toInjectedRule(rule), ...rest].join('\n')
}

export function readSuppressions(path: string): Suppression[] {
  let text: string
  try {
    text = readSource(path)
  } catch (error) {
    throw new MemvetError(
      'INVALID_SUPPRESSION',
      `The suppression file ${path} cannot be read: ${getErrorMessage(error)}. Check its path.`,
    )
  }
  const entries = parseSuppressions(text, path)
  for (const entry of entries) recordSuppressionUsage(entry, 0)
  return entries
}

export function parseSuppressions(text: string, path: string): Suppression[] {
  const createSyntaxError = (line: number, reason: string): MemvetError =>
    new MemvetError(
      'INVALID_SUPPRESSION',
      `${path}:${line}: ${reason}. An entry is "{", a name, "Tool:Kind", its frames and "}", each on a line of its own.`,
    )
  if (text.includes('\0'))
    throw new MemvetError('INVALID_SUPPRESSION', `${path} is saved as UTF-16, or is not text. Save it as UTF-8.`)
  const entries: Suppression[] = []
  let openEntry: { start: number; lines: string[] } | undefined
  for (const [index, line] of text
    .split('\n')
    .map((row) => row.trim())
    .entries()) {
    if (line === '' || line.startsWith('#')) continue
    if (!openEntry) {
      if (line !== '{') throw createSyntaxError(index + 1, `expected "{" but found "${line}"`)
      openEntry = { start: index + 1, lines: [] }
    } else if (line !== '}') openEntry.lines.push(line)
    else {
      const entry = parseEntry(openEntry.lines)
      if (typeof entry === 'string') throw createSyntaxError(openEntry.start, entry)
      entries.push({ ...entry, file: resolve(path), line: openEntry.start })
      openEntry = undefined
    }
  }
  if (openEntry) throw createSyntaxError(openEntry.start, 'this entry is never closed')
  return entries
}

/** Returns the entry, or a description of its syntax error. */
function parseEntry([name = '', kindLine = '', ...frames]: string[]): Omit<Suppression, 'file' | 'line'> | string {
  const [, tools, kind] = /^([^:]+):(.*)$/.exec(kindLine) ?? []
  if (!tools || FRAME_LINE.test(kindLine)) return `expected a kind such as "Memcheck:Leak" but found "${kindLine}"`
  const rules = tools.split(',').map((tool) => `${tool.trim()}:${kind}`)
  // Valgrind skips another tool's entry without validating it.
  if (!rules.some((rule) => SUPPORTED_TOOL_PREFIX.test(rule))) return { name, rules, frames }
  const extra = FRAME_LINE.test(frames[0] ?? '') ? undefined : frames.shift()
  const leakKinds = /^match-leak-kinds:\s*(.*)$/.exec(extra ?? '')?.[1]?.split(/\s*,\s*/)
  const invalidLine = (!leakKinds && kind === 'Leak' && extra) || frames.find((line) => !FRAME_LINE.test(line))
  if (invalidLine) return `"${invalidLine}" is not a frame; those start with fun:, obj: or src:`
  if (frames.length === 0) return 'this entry has no frames'
  return {
    name,
    rules,
    detail: leakKinds ? undefined : extra,
    leakKinds,
    frames,
  }
}

export function toValgrindLeakKind({ leakKind }: RawFinding): string {
  return leakKind === 'unload' ? 'definite' : leakKind === 'growth' ? 'reachable' : (leakKind ?? '')
}

/** Returns the function's name without the optimiser's or the checker's affixes. C++ names become wildcards. */
export function toFunctionPattern(frame: RawFrame): string | undefined {
  const name = frame.function?.replace(/^__interceptor_|(\.\w+)+$|@.*$/g, '')
  if (!name || /^[\w$]+$/.test(name)) return name
  const base = /(\w+)(?:<.*>)?(?:\[.*\])?\(/.exec(name.replaceAll('(anonymous namespace)', ''))?.[1]
  return base && !name.includes('operator') ? `_Z*${base.length}${base}*` : '_Z*'
}

/** Names only the innermost function and the called function, so that the entry survives inlining and edits. */
export function formatSuppression(rawFinding: RawFinding, callName: string | undefined): string {
  const visible = getVisibleFrames(rawFinding.stack)
  const userFrames = visible.filter(isUserFrame)
  const formatFrameLine = (frame: RawFrame): string => {
    const name = toFunctionPattern(frame)
    return name ? `fun:${name}` : `obj:*/${frame.object?.replace(/.*\//, '') ?? '*'}`
  }
  const [innermost = visible[0], caller] = userFrames
  const anchor = callName && /^\w+$/.test(callName) ? { function: callName } : caller
  const lines = [...new Set([innermost, anchor].flatMap((frame) => (frame ? formatFrameLine(frame) : [])))].flatMap(
    (line) => ['...', line],
  )
  const isOnTop = innermost !== undefined && rawFinding.stack[0] === innermost
  const detail =
    rawFinding.kind === 'leak' ? `match-leak-kinds: ${toValgrindLeakKind(rawFinding)}` : rawFinding.ruleDetail
  const name = `${GENERATED_NAME_PREFIX} ${rawFinding.kind} in ${innermost?.function ?? callName ?? 'unknown code'}`
  const body = [
    name,
    rawFinding.rule,
    ...(detail ? [detail] : []),
    ...(lines.length > 0 ? lines.slice(isOnTop ? 1 : 0) : ['...', `fun:${callName ?? NO_FUNCTION}`]),
  ]
  return `{\n${body.map((line) => `   ${line}\n`).join('')}}`
}
