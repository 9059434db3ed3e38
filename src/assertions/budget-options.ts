import { type OptionRule, validateOptions } from '../options.ts'
import type { Amount } from './verdicts.ts'

export interface Budget extends Amount {
  /** The maximum total size of the body's own live blocks at one time. */
  peakBytes?: number
}

const LIMIT_RULE: OptionRule = [
  'a whole number',
  (value) => value === Number.POSITIVE_INFINITY || (Number.isInteger(value) && (value as number) >= 0),
]

export function validateBudget(budget: unknown, prefix = ''): void {
  validateOptions(budget, { bytes: LIMIT_RULE, blocks: LIMIT_RULE, peakBytes: LIMIT_RULE }, prefix)
}
