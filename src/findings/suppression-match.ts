import { isMemvetFrame } from './frames.ts'
import type { RawFinding, RawFrame } from './raw-finding.ts'
import {
  GENERATED_NAME_PREFIX,
  NO_FUNCTION,
  type Suppression,
  toFunctionPattern,
  toInjectedRule,
  toValgrindLeakKind,
} from './suppressions.ts'

/** Matches a raw finding against suppressions as plain Valgrind would if a C `main` had made the call. */

interface CallContext {
  /** The function that JS called. */
  name?: string
  /** For a repeated finding, the function of the earlier call that its stack comes from. */
  earlierName?: string
  /** The call was made in a sweep's run that has an injected failure. */
  isInjected?: boolean
}

/** Valgrind compares at most `--num-callers` frame lines of an entry. This is that option's default. */
const VG_DEFAULT_NUM_CALLERS = 12
/** The number of innermost frames by which Valgrind distinguishes errors. */
const DEDUPLICATION_FRAME_COUNT = 4
const RULE_ALIASES: Record<string, string> = {
  'Memcheck:Value0': 'Memcheck:Cond',
  'Memcheck:BadSize': 'Memcheck:UnsafeZeroSize',
  'CoreError:FdNotClosed': 'Memvet:FdLeak',
}
const BELOW_MAIN_FRAMES: RawFrame[] = [
  { function: '(below main)' },
  { function: '__libc_start_main' },
  { function: '(below main)' },
]
/** The host's interposers for these functions appear in a stack where libc's functions would. */
const LIBC_INTERPOSERS = /^(memcpy|strn?dup)$/
const compiledPatterns = new Map<string, RegExp>()

/** Returns the first of `entries` that matches `rawFinding`. */
export function findSuppression(
  rawFinding: RawFinding,
  entries: readonly Suppression[],
  callContext: CallContext,
): Suppression | undefined {
  const candidates = entries.filter((entry) => matchesKind(rawFinding, entry, callContext))
  const stacks = candidates.length > 0 ? getEquivalentProgramStacks(rawFinding, callContext) : []
  return candidates.find(({ frames }) =>
    stacks.some((stack) => matchesFrames(frames.slice(0, VG_DEFAULT_NUM_CALLERS), stack)),
  )
}

function matchesKind(
  rawFinding: RawFinding,
  { name, rules, detail, leakKinds }: Suppression,
  { isInjected }: CallContext,
): boolean {
  const normalizeRule = (rule: string): string => {
    const canonical = RULE_ALIASES[rule] ?? rule
    // Optimisation changes the size of an access, and converts between branches and arithmetic.
    return name.startsWith(GENERATED_NAME_PREFIX)
      ? canonical.replace(/Addr\d+$/, 'Addr').replace(/Value\d+$/, 'Cond')
      : canonical
  }
  const expected = normalizeRule(rawFinding.rule)
  const matchesRule = (rule: string): boolean =>
    rule === expected || (isInjected === true && rule === toInjectedRule(expected))
  if (!rules.map(normalizeRule).some(matchesRule)) return false
  if (detail && detail !== rawFinding.ruleDetail) return false
  // A program never unloads the library, so in a program a block leaked at unload is still reachable.
  const accepted = ['all', toValgrindLeakKind(rawFinding), ...(rawFinding.leakKind === 'unload' ? ['reachable'] : [])]
  return !leakKinds || leakKinds.some((kind) => accepted.includes(kind))
}

/** Returns the stacks that a linked C program could have produced for `rawFinding`. */
function getEquivalentProgramStacks(rawFinding: RawFinding, { name, earlierName }: CallContext): RawFrame[][] {
  const hostMainIndex = rawFinding.stack.findIndex((frame) => frame.function === 'main' && isMemvetFrame(frame))
  const aboveMain = hostMainIndex < 0 ? rawFinding.stack : rawFinding.stack.slice(0, hostMainIndex)
  let frames = aboveMain.filter((frame) => !isMemvetFrame(frame) || LIBC_INTERPOSERS.test(frame.function ?? ''))
  if (rawFinding.repeat && name && name !== earlierName) {
    // The outer frames belong to the earlier call.
    const entryFrameIndex = frames.findIndex((frame) => frame.function === name)
    frames = frames.slice(0, entryFrameIndex < 0 ? DEDUPLICATION_FRAME_COUNT : entryFrameIndex + 1)
  }
  // A tail call leaves no frame for the function that was called.
  const withCall = [...frames, { function: name ?? NO_FUNCTION }]
  if (hostMainIndex < 0) return [withCall]
  const fromMain = [{ function: 'main' }, ...BELOW_MAIN_FRAMES]
  return [
    [...frames, ...fromMain],
    [...withCall, ...fromMain],
    [...frames, ...BELOW_MAIN_FRAMES],
  ]
}

/** Whether `lines` match the innermost `frames`. */
function matchesFrames(lines: string[], frames: RawFrame[]): boolean {
  // The index of the next frame, for each partial match.
  let positions = [0]
  for (const line of lines) {
    const [first] = positions
    if (first === undefined) return false
    positions =
      line === '...'
        ? Array.from({ length: frames.length + 1 - first }, (_, skipped) => first + skipped)
        : positions.filter((index) => matchesFrame(line, frames[index])).map((index) => index + 1)
  }
  return positions.length > 0
}

function matchesFrame(line: string, frame: RawFrame | undefined): boolean {
  return frame !== undefined && getFrameNames(frame, line).some((name) => compileWildcard(line.slice(4)).test(name))
}

function getFrameNames(frame: RawFrame, line: string): string[] {
  if (line.startsWith('obj:')) return [frame.object ?? '???']
  const file = frame.file?.replace(/.*\//, '')
  if (line.startsWith('src:')) return file ? [file, `${file}:${frame.line}`] : []
  return [frame.symbol ?? frame.function ?? '???', toFunctionPattern(frame) ?? '???']
}

function compileWildcard(pattern: string): RegExp {
  let expression = compiledPatterns.get(pattern)
  if (!expression) {
    const literal = pattern.replace(/[.+^${}()|[\]\\]/g, '\\$&')
    expression = new RegExp(`^${literal.replaceAll('*', '.*').replaceAll('?', '.')}$`)
    compiledPatterns.set(pattern, expression)
  }
  return expression
}
