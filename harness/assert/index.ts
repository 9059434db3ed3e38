import { AssertionError } from 'node:assert'
import type {
  Budget,
  GrowthOptions,
  IoSweepOptions,
  SweepOptions,
  SweepResult,
  SweepVerdict,
} from '../../src/entries/checks.ts'
import {
  evaluateAllocation,
  evaluateAllocationSweep,
  evaluateIoSweep,
  getCurrentScope,
  type Like,
  runSteps,
  type Steps,
  verdicts,
} from '../../src/entries/checks.ts'
import type { Finding, FindingKind } from '../../src/entries/findings.ts'

/**
 * Assertions for any test runner. Each runs its body as a scope, and is synchronous if the body is.
 * A failed assertion throws an `AssertionError` with a `findings` property.
 */

function* assertVerdict<V extends verdicts.Verdict, T>(
  evaluation: Steps<V>,
  selectResult: (verdict: V) => T,
): Steps<T> {
  const verdict = yield* evaluation
  if (verdict.pass) return selectResult(verdict)
  getCurrentScope()?.matcherFindings.push(...verdict.findings)
  const error = new AssertionError({ message: verdicts.formatFailureMessage(verdict, false) })
  throw Object.defineProperty(error, 'findings', { value: verdict.findings })
}

function runAssertion<R>(evaluation: Steps<verdicts.Verdict>): Like<R, void> {
  return runSteps(assertVerdict(evaluation, () => undefined)) as Like<R, void>
}

function runFindingsAssertion<R>(evaluation: Steps<verdicts.Verdict>): Like<R, Finding[]> {
  return runSteps(assertVerdict(evaluation, ({ findings }) => findings)) as Like<R, Finding[]>
}

function runSweepAssertion<R>(evaluation: Steps<SweepVerdict>): Like<R, SweepResult> {
  return runSteps(assertVerdict(evaluation, ({ result }) => result)) as Like<R, SweepResult>
}

/** Asserts that the body's C calls cause no finding. */
export function assertMemoryClean<R>(body: () => R): Like<R, void> {
  return runAssertion<R>(verdicts.evaluateClean(body))
}

/** Asserts that the body causes a finding, of `kind` if given. Returns the findings. */
export function assertMemoryError<R>(body: () => R, kind?: FindingKind): Like<R, Finding[]> {
  return runFindingsAssertion<R>(verdicts.evaluateError(body, kind))
}

/** Asserts that the body leaks, exactly `amount` in total if given. Returns the findings. */
export function assertLeaks<R>(body: () => R, amount?: verdicts.Amount): Like<R, Finding[]> {
  return runFindingsAssertion<R>(verdicts.evaluateLeak(body, amount))
}

/** Asserts that the library allocates at most `limit` during the body: in total, or with `peakBytes` at one time. */
export function assertAllocatesAtMost<R>(body: () => R, limit: Budget): Like<R, void> {
  return runAssertion<R>(evaluateAllocation(body, limit))
}

/** Asserts that repeating the body does not accumulate blocks, even reachable ones. */
export function assertSteadyHeap<R>(body: () => R, options?: GrowthOptions): Like<R, void> {
  return runAssertion<R>(verdicts.evaluateSteadyHeap(body, options))
}

/** Asserts that no injected allocation failure causes a leak, crash or bad access. Returns how many were tried. */
export function assertSurvivesAllocationFailure<R>(body: () => R, options?: SweepOptions): Like<R, SweepResult> {
  return runSweepAssertion<R>(evaluateAllocationSweep(body, options))
}

/** Like `assertSurvivesAllocationFailure`, for calls on files, descriptors, mappings, sockets and threads. */
export function assertSurvivesIoFailure<R>(body: () => R, options?: IoSweepOptions): Like<R, SweepResult> {
  return runSweepAssertion<R>(evaluateIoSweep(body, options))
}
