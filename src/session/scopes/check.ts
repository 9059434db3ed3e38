import { MemvetError } from '../../errors.ts'
import type { Finding } from '../../findings/finding.ts'
import { MemoryError } from '../../findings/memory-error.ts'
import { formatBriefValue } from '../../text.ts'
import { getCurrentScope } from './runner-context.ts'
import { Scope, type ScopeOptions } from './scope.ts'

export type Body = () => unknown
/** `T`, or a promise of it if the body's result `R` is one. */
export type Like<R, T> = 0 extends 1 & R ? T : [R] extends [never] ? T : R extends PromiseLike<unknown> ? Promise<T> : T

export interface ScopeOutcome {
  scope: Scope
  /** The body's exception, unless it only reported the scope's own findings. */
  thrown?: { error: unknown }
}

/** Logic that runs a body once or often, written once for synchronous and asynchronous bodies. */
export type Steps<T> = Generator<Body, T, unknown>

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function'
}

/** Calls each function that `steps` yields. Execution stays synchronous until one returns a promise. */
export function runSteps<T>(steps: Steps<T>, step: IteratorResult<Body, T> = steps.next()): T | Promise<T> {
  let current = step
  while (!current.done) {
    let result: unknown
    try {
      result = current.value()
    } catch (error) {
      current = steps.throw(error)
      continue
    }
    if (isThenable(result)) {
      return Promise.resolve(result).then(
        (value) => runSteps(steps, steps.next(value)),
        (error) => runSteps(steps, steps.throw(error)),
      )
    }
    current = steps.next(result)
  }
  return current.value
}

export function createCheckScope(options: Partial<ScopeOptions> = {}): Scope {
  return new Scope({ kind: 'check', parent: getCurrentScope(), ...options })
}

/** Runs `body` as `scope`, and ends it. Throws if the checker could not check. */
export function* runScope(body: Body, scope: Scope = createCheckScope()): Steps<ScopeOutcome> {
  if (typeof body !== 'function')
    throw new TypeError(`Expected a function that makes the C calls, but got ${formatBriefValue(body)}.`)
  let thrown: ScopeOutcome['thrown']
  try {
    yield () => scope.run(body)
  } catch (error) {
    thrown = { error }
  }
  scope.end(thrown !== undefined)
  if (scope.failures[0]) throw scope.failures[0]
  if (scope.uncheckedCalls > 0) {
    throw new MemvetError(
      'NOT_CHECKED',
      "Memory was not checked: the library was loaded with checker: 'none'. Use 'memcheck' or 'asan'.",
    )
  }
  return { scope, thrown: thrown && excludeOwnFindings(thrown.error, scope) }
}

function excludeOwnFindings(error: unknown, scope: Scope): ScopeOutcome['thrown'] {
  if (error instanceof MemoryError && error.findings.some((finding) => scope.findings.includes(finding)))
    return undefined
  // `using` wraps the body's exception and the one from closing.
  const suppressedError = error as { name?: string; error?: unknown; suppressed?: unknown } | undefined
  if (suppressedError?.name === 'SuppressedError' && !excludeOwnFindings(suppressedError.error, scope))
    return excludeOwnFindings(suppressedError.suppressed, scope)
  return { error }
}

/** Like `runScope`, but the body's exception passes through. */
export function* runChecked(body: Body, scope?: Scope): Steps<Scope> {
  const outcome = yield* runScope(body, scope)
  if (!outcome.thrown) return outcome.scope
  // The caller never receives these findings, so record them in the parent scope.
  outcome.scope.options.parent?.recordFindings(outcome.scope.findings)
  throw outcome.thrown.error
}

export function requireCalls(scope: Scope): void {
  if (scope.checkedCalls > 0 || scope.findings.length > 0) return
  throw new MemvetError(
    'NOT_CHECKED',
    'The body made no C call, so nothing was checked. Call the library inside it, and await what is asynchronous.',
  )
}

/**
 * Runs `body` as a scope and returns its findings instead of throwing them. Other exceptions pass
 * through. If `body` returns a promise, so does this.
 */
export function check<R>(body: () => R): Like<R, Finding[]> {
  function* steps(): Steps<Finding[]> {
    return (yield* runChecked(body, createCheckScope({ allowsCrash: true }))).findings
  }
  return runSteps(steps()) as Like<R, Finding[]>
}
