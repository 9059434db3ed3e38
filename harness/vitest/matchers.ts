import type { MatcherState } from 'vitest'
import type { Budget, GrowthOptions, IoSweepOptions, SweepOptions, SweepVerdict } from '../../src/entries/checks.ts'
import {
  type Body,
  evaluateAllocation,
  evaluateAllocationSweep,
  evaluateIoSweep,
  getCurrentScope,
  runSteps,
  type Steps,
  verdicts,
} from '../../src/entries/checks.ts'
import type { FindingKind } from '../../src/entries/findings.ts'

/** Each matcher takes a function that makes C calls. Await the matcher if that function is asynchronous. */
export interface MemoryMatchers {
  /** The body's C calls cause no finding. */
  toBeMemoryClean(): void | Promise<void>
  /** The body causes a finding, of this kind if one is given. */
  toHaveMemoryError(kind?: FindingKind): void | Promise<void>
  /** The body leaks memory. If `amount` is given, the total must equal it. */
  toLeak(amount?: verdicts.Amount): void | Promise<void>
  /** The library's allocations during the body stay within `limit`: in total, or at one time with `peakBytes`. */
  toAllocateAtMost(limit: Budget): void | Promise<void>
  /** Repeating the body does not accumulate blocks, even reachable ones. */
  toHaveSteadyHeap(options?: GrowthOptions): void | Promise<void>
  /** Whichever of the body's allocations fails, there is no leak, crash or bad access. */
  toSurviveAllocationFailure(options?: SweepOptions): void | Promise<void>
  /** Injects failures, with the same checks, into calls for files, descriptors, mappings, sockets and threads. */
  toSurviveIoFailure(options?: IoSweepOptions): void | Promise<void>
}

interface MatcherResult {
  pass: boolean
  message(): string
}

function createMatcher<Argument>(
  evaluate: (body: Body, argument: Argument, negated: boolean) => Steps<verdicts.Verdict>,
) {
  function* steps(body: Body, argument: Argument, negated: boolean): Steps<MatcherResult> {
    const verdict = yield* evaluate(body, argument, negated)
    if (verdict.pass === negated) getCurrentScope()?.matcherFindings.push(...verdict.findings)
    return { pass: verdict.pass, message: () => verdicts.formatFailureMessage(verdict, negated) }
  }
  return function (this: MatcherState, body: Body, argument: Argument): MatcherResult | Promise<MatcherResult> {
    return runSteps(steps(body, argument, this.isNot === true))
  }
}

/** A passing matcher prints no message, so a sweep that skipped fault points logs its outcome to the console. */
function createSweepMatcher<Options extends SweepOptions>(
  evaluate: (body: Body, options?: Options) => Steps<SweepVerdict>,
) {
  return createMatcher(function* (body, options: Options | undefined, negated) {
    const verdict = yield* evaluate(body, options)
    if (verdict.pass && !negated && options?.distinct) console.info(`memvet: ${verdict.outcome}`)
    return verdict
  })
}

export const matchers = {
  toBeMemoryClean: createMatcher<void>(verdicts.evaluateClean),
  toHaveMemoryError: createMatcher(verdicts.evaluateError),
  toLeak: createMatcher(verdicts.evaluateLeak),
  toAllocateAtMost: createMatcher(evaluateAllocation),
  toHaveSteadyHeap: createMatcher(verdicts.evaluateSteadyHeap),
  toSurviveAllocationFailure: createSweepMatcher(evaluateAllocationSweep),
  toSurviveIoFailure: createSweepMatcher(evaluateIoSweep),
} satisfies Record<keyof MemoryMatchers, unknown>
