import { formatBriefValue, formatCount } from '../text.ts'
import { explainBoundary } from './boundary.ts'
import { callSites, codeAddresses, type Finding } from './finding.ts'
import { getStackKey, isCheckerFrame, isLoaderOverread } from './frames.ts'
import { formatMessage, formatSummary, type MessageParts, type RawFinding } from './raw-finding.ts'
import { findSuppression } from './suppression-match.ts'
import { recordSuppressionUsage } from './suppression-usage.ts'
import { formatSuppression, restrictToInjection, type Suppression } from './suppressions.ts'
import { getVisibleFrames, isUserFrame, toFrame } from './visible-frames.ts'

export interface FindingCall {
  name: string
  args: readonly unknown[]
  /** Holds the JS stack. */
  site?: { stack?: string }
  /** The call's result is copied into a JS string and not freed. */
  borrowsText?: boolean
}

interface FindingContext {
  getCall(rawFinding: RawFinding): FindingCall | undefined
  /** For a repeated finding, returns the earlier call that its stack comes from. */
  getEarlierCall?(rawFinding: RawFinding): FindingCall | undefined
  suppressions: readonly Suppression[]
  isWarning(rawFinding: RawFinding): boolean
  /** False if the checker's origin tracking was disabled. */
  origins?: boolean
  /** Whether the raw findings come from a sweep's run with an injected failure. */
  isInjected?: boolean
}

const REPEAT_NOTE = "(Seen before: these stacks are the earlier finding's, and may differ from this one's.)"
const UNLOAD_ADVICE = "Only the library's globals held this; a destructor could free it."
const ORIGINS_ADVICE = 'To see where the value came from, run again with origins: true, or without --no-origins.'
const LEAK_KIND_PHRASES: Record<string, string> = { possible: 'possibly leaked', reachable: 'left reachable' }

/** Converts a checker's raw findings to findings: adds explanations, drops suppressed ones and merges duplicates. */
export function createFindings(
  rawFindings: RawFinding[],
  { getCall, getEarlierCall, suppressions, isWarning, origins = true, isInjected }: FindingContext,
): Finding[] {
  const merged = new Map<string, { rawFinding: RawFinding; call?: FindingCall }>()
  const suppressed = new Map<string, Suppression>()
  for (const raw of rawFindings) {
    if (isLoaderOverread(raw)) continue
    const call = getCall(raw)
    const rawFinding = origins ? explainBoundary(raw) : addOriginsAdvice(explainBoundary(raw))
    const calls = { name: call?.name, earlierName: rawFinding.repeat && getEarlierCall?.(rawFinding)?.name, isInjected }
    const frames = getVisibleFrames(rawFinding.stack)
    const isDistinct = rawFinding.kind === 'fd-leak' || frames.length === 0
    const distinctSummary = isDistinct && formatSummary(rawFinding)
    const key = [rawFinding.kind, rawFinding.leakKind, call?.name, getStackKey(frames), distinctSummary].join()
    const entry = findSuppression(rawFinding, suppressions, calls)
    if (entry) {
      suppressed.set(key, entry)
      continue
    }
    const first = merged.get(key)?.rawFinding
    if (!first || (first.repeat && !rawFinding.repeat)) merged.set(key, { rawFinding, call })
    else if (rawFinding.kind === 'leak') {
      first.bytes = (first.bytes ?? 0) + (rawFinding.bytes ?? 0)
      first.blocks = (first.blocks ?? 0) + (rawFinding.blocks ?? 0)
    }
  }
  for (const entry of suppressed.values()) recordSuppressionUsage(entry, 1)
  const findings = [...merged.values()].map(({ rawFinding, call }) =>
    toFinding(rawFinding, call, isWarning(rawFinding)),
  )
  if (isInjected) for (const finding of findings) finding.suppression = restrictToInjection(finding.suppression)
  return findings
}

function addOriginsAdvice(rawFinding: RawFinding): RawFinding {
  const { kind, stack, advice } = rawFinding
  // A finding without a stack comes from memvet itself, and never has an origin.
  if (kind !== 'uninitialised' || stack.length === 0) return rawFinding
  return { ...rawFinding, advice: advice ? `${advice} ${ORIGINS_ADVICE}` : ORIGINS_ADVICE }
}

function toFinding(rawFinding: RawFinding, call: FindingCall | undefined, isWarning: boolean): Finding {
  const { kind, bytes, blocks, leakKind, signal, repeat, growth } = rawFinding
  const messageParts = kind === 'leak' ? describeLeak(rawFinding, call) : addReplacedFunctionName(rawFinding)
  const optionalFields = {
    summary: repeat || messageParts.advice ? formatSummary(messageParts) : undefined,
    call: call && { name: call.name, args: call.args.map(formatBriefValue) },
    bytes,
    blocks,
    leakKind,
    signal,
    repeat,
    growth,
  }
  const finding: Finding = {
    kind,
    message: repeat ? `${formatMessage(messageParts)} ${REPEAT_NOTE}` : formatMessage(messageParts),
    stack: getVisibleFrames(rawFinding.stack).map(toFrame),
    related: rawFinding.related.map((entry) => ({
      message: entry.message,
      stack: getVisibleFrames(entry.stack).map(toFrame),
    })),
    ...Object.fromEntries(Object.entries(optionalFields).filter(([, value]) => value !== undefined)),
    severity: isWarning ? 'warning' : 'error',
    suppression: formatSuppression(rawFinding, call?.name),
  }
  if (call?.site) callSites.set(finding, call.site)
  const address = (kind === 'crash' || kind === 'exit') && getVisibleFrames(rawFinding.stack).find(isUserFrame)?.address
  if (address) codeAddresses.set(finding, address)
  return finding
}

/** The checker's replacement for a function such as strcpy is hidden from the stack, so the message names it. */
function addReplacedFunctionName(rawFinding: RawFinding): MessageParts {
  const { what, stack } = rawFinding
  const [top] = stack
  const name = top && isCheckerFrame(top) && top.function?.replace(/^(__interceptor_|__GI_)|[@(].*$/g, '')
  // The checker's message often contains the name already.
  if (!name || name.startsWith('__') || what.includes(name)) return rawFinding
  return { ...rawFinding, what: `${what} in ${name}()` }
}

function describeLeak(
  { bytes = 0, blocks = 0, leakKind = '', stack, growth }: RawFinding,
  call: FindingCall | undefined,
): MessageParts {
  const allocator = call?.name ?? getVisibleFrames(stack).find(isUserFrame)?.function
  const allocatorSuffix = allocator ? `, allocated by ${allocator.includes('(') ? allocator : `${allocator}()`}` : ''
  const amount = `${formatCount(bytes, 'byte')} in ${formatCount(blocks, 'block')}`
  if (growth)
    return { what: `the heap grows by ${formatCount(growth.bytesPerRound, 'byte')} a round${allocatorSuffix}` }
  if (leakKind === 'unload') return { what: `leaked ${amount} at unload${allocatorSuffix}`, advice: UNLOAD_ADVICE }
  const what = `${LEAK_KIND_PHRASES[leakKind] ?? 'leaked'} ${amount}${allocatorSuffix}`
  if (!call?.borrowsText) return { what }
  const advice = `If the caller owns the returned string, say so with functions: { ${call.name}: { free: 'free' } }, or the library's own function.`
  return { what, advice }
}
