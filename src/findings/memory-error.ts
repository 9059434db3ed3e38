import type { Finding } from './finding.ts'
import { describeFindings } from './format-findings.ts'

/** Thrown when the checker reports errors in the C code. `findings` describes each error and its location. */
export class MemoryError extends Error {
  override name = 'MemoryError'
  declare readonly findings: Finding[]

  constructor(findings: Finding[], options?: ErrorOptions) {
    super(describeFindings(findings), options)
    // Not enumerable, or Node would print the findings again below the message.
    Object.defineProperty(this, 'findings', { value: findings })
  }
}
