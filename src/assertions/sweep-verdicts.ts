import { MemvetError } from '../errors.ts'
import { sweepAllocations } from '../faults/allocation-failure.ts'
import { type IoSweepOptions, sweepIo } from '../faults/io-failure.ts'
import type { SweepOptions, SweepOutcome, SweepResult } from '../faults/sweep.ts'
import type { Body, Steps } from '../session/scopes/check.ts'
import { formatCount } from '../text.ts'
import type { Verdict } from './verdicts.ts'

export interface SweepVerdict extends Verdict {
  result: SweepResult
}

export function* evaluateAllocationSweep(body: Body, options: SweepOptions = {}): Steps<SweepVerdict> {
  const sweep = yield* sweepAllocations(body, options)
  const noCallsText = options.functions
    ? `The body makes no call of ${options.functions.join(' or ')}`
    : 'The body allocates nothing'
  requireComplete(sweep, `${noCallsText}, so there is no allocation to fail. Make the calls that allocate inside it.`)
  const { total, tried } = sweep
  const triedText = options.only
    ? `allocation ${options.only}`
    : `${tried < total ? tried : 'each'} of its ${formatCount(total, 'allocation')}`
  return toVerdict(sweep, 'allocation', `the failure of ${triedText}`)
}

export function* evaluateIoSweep(body: Body, options: IoSweepOptions = {}): Steps<SweepVerdict> {
  const sweep = yield* sweepIo(body, options)
  const { total, tried, called } = sweep
  const noCallsText = options.functions ? `no call of ${options.functions.join(' or ')}` : 'no I/O call'
  const hint =
    options.functions && called.size > 0
      ? `It calls: ${[...called].join(', ')}.`
      : 'Make the calls that do I/O inside it.'
  requireComplete(sweep, `The library makes ${noCallsText} in the body, so there is none to fail. ${hint}`)
  const triedText = options.only
    ? `I/O failure ${options.only}`
    : `${tried < total ? tried : 'each'} of its ${formatCount(total, 'I/O failure')}`
  return toVerdict(sweep, 'I/O', triedText)
}

/** Throws if the sweep is incomplete or empty, unless a finding already determines the verdict. */
function requireComplete({ total, findings, incompleteReasons }: SweepOutcome, messageIfEmpty: string): void {
  if (findings.length > 0) return
  if (incompleteReasons.length > 0) throw new MemvetError('NOT_CHECKED', incompleteReasons.join(' '))
  if (total === 0) throw new MemvetError('NOT_CHECKED', messageIfEmpty)
}

function toVerdict({ total, tried, findings }: SweepOutcome, faultKind: string, survivedText: string): SweepVerdict {
  const pass = findings.length === 0
  const triedSuffix = tried < total ? `, with ${tried} of ${formatCount(total, 'failure')} tried` : ''
  return {
    pass,
    claim: `survive ${faultKind} failure`,
    outcome: pass ? `it survived ${survivedText}` : `it had ${formatCount(findings.length, 'finding')}${triedSuffix}`,
    findings,
    result: { total, tried },
  }
}
