import { availableParallelism } from 'node:os'
import { MemvetError } from '../errors.ts'
import { type Finding, isError } from '../findings/finding.ts'
import { BOOLEAN_RULE, type OptionRule } from '../options.ts'
import { normalizeSymbolName } from '../session/failable-functions.ts'
import { type Body, createCheckScope, requireCalls, type Steps } from '../session/scopes/check.ts'
import { getCurrentScope } from '../session/scopes/runner-context.ts'
import type { Scope } from '../session/scopes/scope.ts'
import type { CountingRun, FailingRun, SweepBase } from '../session/scopes/sweep-role.ts'
import { formatCount } from '../text.ts'
import { type ContainedOutcome, ContainedRun, describeBlockedOperation } from './contained-run.ts'
import { type FaultModel, type FaultPoint, listFaultPoints, selectFaultPoints } from './fault-points.ts'
import { SweepFindings } from './sweep-findings.ts'

/** Fault injection: runs a body once unmodified, then once for each failure mode of each of the library's calls. */

export interface SweepOptions {
  /** Tries only this failure, counted from 1, to replay a finding. */
  only?: number
  /** The chosen call fails, and so do all later ones. */
  persistent?: boolean
  /** A deliberate `abort()` or `exit()` after the failure is no finding. */
  allowAbort?: boolean
  /** Fails only these functions. For allocations, they may be the library's own, which then return `NULL`. */
  functions?: readonly string[]
  /** Fails one call for each distinct call stack, and not every call. */
  distinct?: boolean
  /** Milliseconds for all the calls of one run. */
  timeout?: number
  /** The maximum number of concurrent runs. By default one for each core, if the body allows it. */
  jobs?: number
}

export interface SweepResult {
  /** The number of failures that could be injected into the body's calls. */
  total: number
  /** The number of failures that were injected. */
  tried: number
}

export interface SweepOutcome extends SweepResult {
  /** Why some failures were not tried. Empty if the sweep is complete. */
  incompleteReasons: string[]
  findings: Finding[]
  /** The watched functions that the library called in the baseline run. */
  called: Set<string>
}

export type ProgressCallback = (done: number, total: number) => void

/** What a front end adds to a sweep. */
export interface SweepHooks {
  progress?: ProgressCallback
  /** No run's changes to files are kept, since an ordinary run follows. */
  discardsFiles?: boolean
  /** Formats `options` in the front end's own syntax. */
  formatOptions?(options: SweepOptions): string
}

export const SWEEP_RULES: Record<keyof SweepOptions, OptionRule> = {
  only: ['a whole number', (value) => Number.isInteger(value) && (value as number) >= 0],
  persistent: BOOLEAN_RULE,
  allowAbort: BOOLEAN_RULE,
  functions: [
    'a list of function names',
    (value) => Array.isArray(value) && value.length > 0 && value.every((name) => typeof name === 'string' && name),
  ],
  distinct: BOOLEAN_RULE,
  timeout: ['a positive number of milliseconds', (value) => typeof value === 'number' && value > 0],
  jobs: ['a whole number from 1 up', (value) => Number.isInteger(value) && (value as number) >= 1],
}

/** A run's timeout is the larger of `least` milliseconds and `factor` times the duration of the baseline run. */
const PERSISTENT_TIMEOUT = { least: 3000, factor: 10 }
/** For a run whose timeout would either be a known finding, or be retried with the full timeout. */
const SHORT_TIMEOUT = { least: 200, factor: 4 }
/** With fewer runs than this, or fewer milliseconds spent in calls, parallel runs gain little. */
const PARALLEL_THRESHOLD = { runs: 20, spent: 20 }
/** Each job is a forked host, and one core must still run all of their bodies and leak checks. */
const MAX_JOB_COUNT = 8
/** The retry limit for a run that does not reach its fault point. */
const MAX_RETRY_COUNT = 16

export function* runSweep(
  body: Body,
  faultModel: FaultModel,
  options: SweepOptions,
  hooks: SweepHooks,
): Steps<SweepOutcome> {
  if (getCurrentScope()?.isolation?.options.sweep)
    throw new MemvetError('UNSUPPORTED', "A sweep cannot run inside another sweep's body. Run one after the other.")
  const { watches, allocators } = faultModel
  const baseRole: SweepBase = { role: 'base', watches, allocators, foundAllocators: new Set() }
  // Looking up a library's custom allocators fills `foundAllocators`, so such a base cannot be reused.
  const templateKey = allocators.length === 0 ? watches : undefined
  const base = createCheckScope({ isolated: true, sweep: baseRole, templateKey })
  try {
    return yield* new SweepRunner(body, base, faultModel, options, hooks).run(baseRole)
  } finally {
    base.end(false)
  }
}

class SweepRunner {
  readonly #body: Body
  readonly #base: Scope
  readonly #faultModel: FaultModel
  readonly #options: SweepOptions
  readonly #hooks: SweepHooks
  readonly #countingRole: CountingRun
  readonly #findings: SweepFindings
  /** The stack hashes of calls whose failure caused a timeout. Failing them again would only time out again. */
  readonly #timedOutStacks = new Set<number | undefined>()
  #jobCount = 1
  #triedCount = 0
  #missedCount = 0
  #skippedCount = 0
  /** Only the first reason is kept. */
  readonly #blockedReasons: string[] = []

  constructor(body: Body, base: Scope, faultModel: FaultModel, options: SweepOptions, hooks: SweepHooks) {
    const { only, distinct, persistent, jobs } = options
    this.#body = body
    this.#base = base
    this.#faultModel = faultModel
    this.#options = options
    this.#hooks = hooks
    this.#findings = new SweepFindings(faultModel, options, hooks.formatOptions)
    this.#countingRole = {
      role: 'count',
      names: faultModel.functionNames,
      withStacks: only === undefined && Boolean(distinct || persistent),
      withExternalCalls: only === undefined && jobs !== 1 && faultModel.watches === 'allocations',
      calls: new Map(),
      elapsedMs: 0,
      hasCalledBack: false,
      incompleteReasons: new Set(),
      mockedFunctions: new Set(),
    }
  }

  *run(baseRole: SweepBase): Steps<SweepOutcome> {
    const countingRun = new ContainedRun(this.#countingRole, this.#base)
    try {
      const baseline = yield* countingRun.runAndKeepFiles(this.#body)
      const sweepOutcome = yield* this.#injectFaults(baseline, baseRole)
      // Keep the baseline run's file changes, unless a finding interrupted that run.
      countingRun.close(!this.#hooks.discardsFiles && !baseline.scope.findings.some(isError))
      return sweepOutcome
    } finally {
      countingRun.close()
    }
  }

  *#injectFaults(baseline: ContainedOutcome, { foundAllocators }: SweepBase): Steps<SweepOutcome> {
    const { scope: baselineScope, thrown, unsupportedReason } = baseline
    if (unsupportedReason) throw new MemvetError('NOT_CHECKED', describeBlockedOperation(unsupportedReason))
    if (thrown) {
      this.#base.recordFindings(baselineScope.findings)
      throw thrown.error
    }
    requireCalls(baselineScope)
    const baselineErrors = baselineScope.findings.filter(isError)
    this.#findings.addBaseline(baselineErrors)
    const called = new Set([...this.#countingRole.calls.values()].flatMap((calls) => calls.map(({ name }) => name)))
    const isCounted = this.#countingRole.calls.size === baselineScope.participants.size
    if (isCounted) this.#reportMockedFunctions(called, baselineErrors.length > 0)
    if (isCounted) this.#faultModel.requireAllocators?.(foundAllocators, called)
    const faultPoints = listFaultPoints(this.#countingRole.calls, this.#faultModel, this.#options)
    const selected = selectFaultPoints(faultPoints, this.#faultModel, this.#options)
    this.#jobCount = baseline.hasChangedFiles ? 1 : this.#selectJobCount(called, selected.length)
    for (let done = 0; done < selected.length;) {
      const next = selected.slice(done, done + this.#jobCount)
      const batch = next.filter(({ library }) => library === next[0]?.library)
      const runnable = batch.filter(({ stack }) => stack === undefined || !this.#timedOutStacks.has(stack))
      this.#skippedCount += batch.length - runnable.length
      yield* this.#runBatch(runnable)
      done += batch.length
      this.#hooks.progress?.(done, selected.length)
    }
    const total = faultPoints.length
    const incompleteReasons = this.#listIncompleteReasons(total, isCounted, baselineErrors.length > 0)
    return { total, tried: this.#triedCount, incompleteReasons, findings: this.#findings.list(), called }
  }

  #listIncompleteReasons(total: number, isCounted: boolean, hasKnownFindings: boolean): string[] {
    const { callNoun, faultNoun } = this.#faultModel
    const reasons = [...this.#countingRole.incompleteReasons, ...this.#blockedReasons]
    if (!isCounted && hasKnownFindings)
      reasons.push(
        `The ${callNoun}s could not be listed, since the library's process ended with no failure injected. Fix that finding first.`,
      )
    else if (!isCounted || (this.#triedCount === 0 && this.#missedCount > 0))
      reasons.push(
        `No ${callNoun} could be failed${this.#triedCount > 0 ? ' in one of the libraries' : ''}. Load the library outside the body, and make the same calls each time that it runs.`,
      )
    else if (this.#missedCount > 0)
      reasons.push(
        `${formatCount(this.#missedCount, faultNoun)} of ${total} could not be tried, since the body did not make the same calls each time. Keep it from depending on the time, random numbers, the order of threads, or JS state that an earlier run changed.`,
      )
    if (this.#skippedCount > 0)
      reasons.push(
        `${formatCount(this.#skippedCount, faultNoun)} of ${total} had the stack of one that led to a timeout, and went untried. Fix that finding first.`,
      )
    return reasons
  }

  /** A call that a mock handles without the real function never reaches the fault point. */
  #reportMockedFunctions(called: Set<string>, hasKnownFindings: boolean): void {
    const { functionNames } = this.#faultModel
    const mockedNames = [...this.#countingRole.mockedFunctions].map((name) =>
      functionNames.includes(name) ? name : normalizeSymbolName(name),
    )
    for (const name of mockedNames.filter((candidate) => functionNames.includes(candidate))) {
      const message = `A mock answers calls of ${name}() without the real function, so the sweep cannot fail them. Have the mock call the real one, or give "functions" without ${name}.`
      const isRequestedButUnreached = this.#options.functions?.includes(name) && !called.has(name)
      if (isRequestedButUnreached && !hasKnownFindings) throw new MemvetError('NOT_CHECKED', message)
      this.#countingRole.incompleteReasons.add(message)
    }
  }

  /** Concurrent runs would share sockets and devices, and a callback needs its own run's JS state. */
  #selectJobCount(called: Set<string>, runs: number): number {
    const { withExternalCalls, hasCalledBack, elapsedMs } = this.#countingRole
    if (!withExternalCalls || hasCalledBack || [...called].some((name) => this.#faultModel.hasExternalEffects(name)))
      return 1
    const exceedsThreshold = runs >= PARALLEL_THRESHOLD.runs && elapsedMs >= PARALLEL_THRESHOLD.spent
    return this.#options.jobs ?? (exceedsThreshold ? Math.min(availableParallelism(), MAX_JOB_COUNT) : 1)
  }

  #computeTimeout({ least, factor }: typeof SHORT_TIMEOUT): number {
    return Math.max(least, Math.ceil(factor * this.#countingRole.elapsedMs))
  }

  get #fullTimeoutMs(): number | undefined {
    return this.#options.timeout ?? (this.#options.persistent ? this.#computeTimeout(PERSISTENT_TIMEOUT) : undefined)
  }

  *#runBatch(faultPoints: FaultPoint[]): Steps<void> {
    const isParallel = faultPoints.length > 1
    const usesShortTimeout = this.#timedOutStacks.size > 0 || (isParallel && this.#fullTimeoutMs !== undefined)
    const runs = faultPoints.map((faultPoint) =>
      this.#createRun(faultPoint, usesShortTimeout ? this.#computeTimeout(SHORT_TIMEOUT) : this.#fullTimeoutMs),
    )
    if (runs[0]) getFailingRun(runs[0].scope).speculativeScopes = runs.slice(1).map(({ scope }) => scope)
    try {
      for (const [index, faultPoint] of faultPoints.entries()) {
        // Exceptions from the body are ignored: it may legitimately assert that a call succeeds.
        let outcome = yield* (runs[index] as ContainedRun).run(this.#body)
        const { scope } = outcome
        const { hasDiverged } = getFailingRun(scope)
        if (hasDiverged) this.#jobCount = 1
        // A reported finding always comes from a non-parallel run, as its replay will.
        if (
          hasDiverged ||
          ((isParallel || usesShortTimeout) && this.#findings.hasNewFindings(scope.findings, getFailingRun(scope)))
        )
          outcome = yield* this.#createRun(faultPoint, this.#fullTimeoutMs).run(this.#body)
        this.#recordOutcome(faultPoint, yield* this.#retryIfMissed(faultPoint, outcome))
      }
    } finally {
      for (const run of runs) run.close()
    }
  }

  /**
   * Retries a run that missed its fault point, since thread or clock timing may differ. After one miss is final, the
   * sweep is incomplete, so retries stop.
   */
  *#retryIfMissed(faultPoint: FaultPoint, first: ContainedOutcome): Steps<ContainedOutcome> {
    const isMissed = ({ scope, unsupportedReason }: ContainedOutcome): boolean =>
      !getFailingRun(scope).failedStack &&
      !unsupportedReason &&
      !this.#findings.hasNewFindings(scope.findings, getFailingRun(scope))
    let outcome = first
    for (let retry = 0; retry < MAX_RETRY_COUNT && this.#missedCount === 0 && isMissed(outcome); retry++)
      outcome = yield* this.#createRun(faultPoint, this.#fullTimeoutMs).run(this.#body)
    return outcome
  }

  #createRun({ library, failure }: FaultPoint, timeoutMs: number | undefined): ContainedRun {
    return new ContainedRun(
      { role: 'fail', library, failure, totalTimeoutMs: timeoutMs, speculativeScopes: [] },
      this.#base,
    )
  }

  #recordOutcome(faultPoint: FaultPoint, { scope, unsupportedReason }: ContainedOutcome): void {
    if (unsupportedReason) {
      const { condition } = this.#faultModel.describeFault(faultPoint)
      if (this.#blockedReasons.length === 0)
        this.#blockedReasons.push(`When ${condition}: ${describeBlockedOperation(unsupportedReason)}`)
      return
    }
    const run = getFailingRun(scope)
    if (run.failedStack) this.#triedCount++
    else this.#missedCount++
    if (scope.findings.some(({ kind }) => kind === 'timeout')) this.#timedOutStacks.add(faultPoint.stack)
    this.#findings.add(scope.findings, faultPoint, run)
  }
}

function getFailingRun(scope: Scope): FailingRun {
  return scope.options.sweep as FailingRun
}
