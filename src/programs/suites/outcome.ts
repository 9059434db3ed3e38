import { constants } from 'node:os'
import type { ProgramExitStatus } from '../subreaper.ts'
import type { TestExpectation } from './registered-test.ts'

/** A test's result by its build system's rules. */
export interface TestOutcome {
  state: 'passed' | 'failed' | 'skipped'
  /** Why the test did not pass. */
  message?: string
}

/** Applies a build system's rules to one run of a test. */
export interface OutcomeEvaluator {
  /** The output that the outcome depends on. */
  readonly streams: 'none' | 'stdout' | 'merged'
  /** `text` has one character for each byte. */
  appendOutput(text: string): void
  getOutcome(exitStatus: ProgramExitStatus): TestOutcome
}

export const SIGNAL_STATUS_BASE = 128
export const UNEXPECTED_PASS: TestOutcome = { state: 'failed', message: 'it was expected to fail, and passed' }

export function describeExitStatus({ status, wasSignalled }: ProgramExitStatus): string {
  if (!wasSignalled) return `exited with status ${status}`
  const [name] = Object.entries(constants.signals).find(([, number]) => number === status - SIGNAL_STATUS_BASE) ?? []
  return `was ended by ${name ?? `signal ${status - SIGNAL_STATUS_BASE}`}`
}

/** Whether the test can pass although its program reports a failure. */
export function isFailureExpected(expectation: TestExpectation): boolean {
  if (expectation.shouldFail) return true
  if (expectation.protocol) return expectation.protocol === 'exitcode' && expectation.passingStatus !== 0
  return Boolean(expectation.passPatterns?.length)
}
