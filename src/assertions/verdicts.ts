import type { IoSweepOptions } from '../faults/io-failure.ts'
import type { SweepOptions } from '../faults/sweep.ts'
import { FINDING_KINDS, type Finding, type FindingKind, isError } from '../findings/finding.ts'
import { describeFindings } from '../findings/format-findings.ts'
import { MemoryError } from '../findings/memory-error.ts'
import { requireLazyModule } from '../lazy-modules.ts'
import { type OptionRule, validateOptions } from '../options.ts'
import { type Body, createCheckScope, requireCalls, runChecked, type Steps } from '../session/scopes/check.ts'
import { getCurrentScope } from '../session/scopes/runner-context.ts'
import type { Scope } from '../session/scopes/scope.ts'
import { formatBriefValue, formatCount } from '../text.ts'
import { detectHeapGrowth, type GrowthOptions } from './heap-growth.ts'
import type { SweepVerdict } from './sweep-verdicts.ts'

/** The assertion logic shared by the vitest matchers and `memvet/assert`. */

export interface Amount {
  bytes?: number
  blocks?: number
}

export interface Verdict {
  pass: boolean
  /** Completes "expected the body to", or "not to". */
  claim: string
  /** What happened instead. */
  outcome: string
  findings: Finding[]
}

const WHOLE_NUMBER_RULE: OptionRule = ['a whole number', (value) => Number.isInteger(value) && (value as number) >= 0]
const AMOUNT_RULES = { bytes: WHOLE_NUMBER_RULE, blocks: WHOLE_NUMBER_RULE }

export function formatFailureMessage({ claim, outcome, findings }: Verdict, negated: boolean): string {
  const details = findings.length > 0 ? `:\n\n${describeFindings(findings)}` : ''
  return `expected the body ${negated ? 'not to' : 'to'} ${claim}, but ${outcome}${details}`
}

export function* runAndCollectErrors(body: Body, existingScope?: Scope): Steps<{ scope: Scope; errors: Finding[] }> {
  const scope = yield* runChecked(body, existingScope)
  requireCalls(scope)
  return { scope, errors: scope.findings.filter(isError) }
}

/** An assertion consumes only the findings that it tests for. Records and throws the remaining `findings`. */
export function throwUnclaimed(findings: Finding[]): void {
  if (findings.length === 0) return
  getCurrentScope()?.recordFindings(findings)
  throw new MemoryError(findings)
}

function describeFindingCount(findings: Finding[]): string {
  return findings.length > 0 ? `it had ${formatCount(findings.length, 'finding')}` : 'it was clean'
}

export function describeAmount({ bytes, blocks }: Amount): string {
  return [bytes !== undefined && formatCount(bytes, 'byte'), blocks !== undefined && formatCount(blocks, 'block')]
    .filter(Boolean)
    .join(' in ')
}

function sumAmounts(amounts: Amount[]): Required<Amount> {
  const sumField = (key: keyof Amount): number => amounts.reduce((subtotal, amount) => subtotal + (amount[key] ?? 0), 0)
  return { bytes: sumField('bytes'), blocks: sumField('blocks') }
}

export function* evaluateClean(body: Body, _?: unknown, negated = false): Steps<Verdict> {
  const { errors } = yield* runAndCollectErrors(body, createCheckScope({ expectsCrash: negated }))
  return {
    pass: errors.length === 0,
    claim: 'be memory clean',
    outcome: describeFindingCount(errors),
    findings: errors,
  }
}

export function* evaluateError(body: Body, kind: FindingKind | undefined, negated = false): Steps<Verdict> {
  if (kind !== undefined && !FINDING_KINDS.includes(kind))
    throw new TypeError(`${formatBriefValue(kind)} is no kind of finding. The kinds are: ${FINDING_KINDS.join(', ')}.`)
  const { errors } = yield* runAndCollectErrors(body, createCheckScope({ expectsCrash: !negated }))
  const pass = errors.some((finding) => kind === undefined || finding.kind === kind)
  if (negated && !pass) throwUnclaimed(errors)
  const kinds = [...new Set(errors.map((finding) => finding.kind))].join(', ')
  return {
    pass,
    claim: `have ${kind ? `the memory error '${kind}'` : 'a memory error'}`,
    outcome: errors.length > 0 ? `it had: ${kinds}` : 'it was clean',
    findings: errors,
  }
}

export function* evaluateLeak(body: Body, expected: Amount = {}): Steps<Verdict> {
  validateOptions(expected, AMOUNT_RULES)
  const { errors } = yield* runAndCollectErrors(body)
  const amount = describeAmount(expected)
  const leaks = errors.filter(({ kind }) => kind === 'leak' || (kind === 'fd-leak' && !amount))
  throwUnclaimed(errors.filter((finding) => !leaks.includes(finding)))
  const lost = sumAmounts(leaks)
  const pass =
    leaks.length > 0 &&
    (expected.bytes ?? lost.bytes) === lost.bytes &&
    (expected.blocks ?? lost.blocks) === lost.blocks
  const leakedText =
    leaks.length === 0 ? 'nothing' : lost.blocks > 0 ? describeAmount(lost) : formatCount(leaks.length, 'descriptor')
  return { pass, claim: `leak ${amount}`.trim(), outcome: `it leaked ${leakedText}`, findings: leaks }
}

export function* evaluateAllocationSweep(body: Body, options?: SweepOptions): Steps<SweepVerdict> {
  return yield* requireLazyModule('assertions/sweeps').evaluateAllocationSweep(body, options)
}

export function* evaluateIoSweep(body: Body, options?: IoSweepOptions): Steps<SweepVerdict> {
  return yield* requireLazyModule('assertions/sweeps').evaluateIoSweep(body, options)
}

export function* evaluateSteadyHeap(body: Body, options: GrowthOptions = {}): Steps<Verdict> {
  validateOptions(options, { rounds: WHOLE_NUMBER_RULE })
  const findings = (yield* detectHeapGrowth(body, options)).filter(isError)
  throwUnclaimed(findings.filter(({ kind }) => kind !== 'leak'))
  return {
    pass: findings.length === 0,
    claim: 'have a steady heap',
    outcome: findings.length > 0 ? 'it grew' : 'it did not grow',
    findings,
  }
}
