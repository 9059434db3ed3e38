import { type Body, createCheckScope, type Steps } from '../session/scopes/check.ts'
import { formatBytesInBlocks, formatCount } from '../text.ts'
import { type Budget, validateBudget } from './budget-options.ts'
import type { HeapAccount } from './heap-account.ts'
import { HeapMeter } from './heap-meter.ts'
import { describeLargestSites } from './heap-sites.ts'
import { describeAmount, runAndCollectErrors, throwUnclaimed, type Verdict } from './verdicts.ts'

/** Returns, for each limit in `budget`, whether the account exceeds it. */
function getExceededLimits({ total, peak }: HeapAccount, budget: Budget): Record<keyof Budget, boolean> {
  const { bytes = total.bytes, blocks = total.blocks, peakBytes = peak.bytes } = budget
  return { bytes: total.bytes > bytes, blocks: total.blocks > blocks, peakBytes: peak.bytes > peakBytes }
}

export function isOverBudget(account: HeapAccount, budget: Budget): boolean {
  return Object.values(getExceededLimits(account, budget)).includes(true)
}

function listSites(account: HeapAccount, exceeded: Record<keyof Budget, boolean>): string[] {
  const formatSection = (heading: string, lines: string[]): string[] => [[heading, ...lines].join('\n')]
  const { total, peak } = account
  return [
    ...(exceeded.peakBytes
      ? formatSection('The largest sites at that peak:', describeLargestSites(peak, 'bytes'))
      : []),
    ...(exceeded.bytes
      ? formatSection('The sites that allocated the most bytes:', describeLargestSites(total, 'bytes'))
      : []),
    ...(exceeded.blocks
      ? formatSection('The sites that allocated the most blocks:', describeLargestSites(total, 'blocks'))
      : []),
  ]
}

/** If `budget` is exceeded, the verdict's `outcome` lists the largest allocation sites. */
export function evaluateBudget(account: HeapAccount, budget: Budget): Verdict {
  const amount = describeAmount(budget)
  const claims = amount ? [`allocate at most ${amount}`] : []
  const outcomes = amount ? [`allocated ${formatBytesInBlocks(account.total)}`] : []
  if (budget.peakBytes !== undefined) {
    claims.push(`hold at most ${formatCount(budget.peakBytes, 'byte')} at one time`)
    outcomes.push(`held ${formatBytesInBlocks(account.peak)} at its peak`)
  }
  return {
    pass: !isOverBudget(account, budget),
    claim: claims.join(' and '),
    outcome: [`it ${outcomes.join(' and ')}`, ...listSites(account, getExceededLimits(account, budget))].join('\n\n'),
    findings: [],
  }
}

export function* evaluateAllocation(body: Body, budget: Budget): Steps<Verdict> {
  validateBudget(budget)
  if (Object.values(budget).every((limit) => limit === undefined))
    throw new TypeError('Give a limit: { bytes }, { blocks }, { peakBytes }, or several.')
  const scope = createCheckScope()
  const meter = new HeapMeter(scope, (account) => isOverBudget(account, budget))
  try {
    throwUnclaimed((yield* runAndCollectErrors(body, scope)).errors)
  } finally {
    meter.stop()
  }
  return evaluateBudget(meter.account, budget)
}
