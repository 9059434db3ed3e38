import type { RunnerTask } from 'vitest'
import { createOptionError, isObject } from '../../src/entries/basics.ts'
import { type Budget, evaluateBudget, HeapMeter, isOverBudget, type Scope } from '../../src/entries/checks.ts'
import { validateBudget } from '../../src/entries/start.ts'
import { hasFailedOrSkipped } from './scope-result.ts'

const LIMITS_HINT = 'One test can raise its limits with the option { meta: { memvetLimits: { … } } }.'

function getTaskLimits({ meta }: RunnerTask): unknown {
  return (meta as { memvetLimits?: unknown }).memvetLimits
}

/** Returns `task` and its suites, outermost first. vitest inherits `meta`, but does not merge the value of a key. */
function getTaskChain(task: RunnerTask): RunnerTask[] {
  return task.suite ? [...getTaskChain(task.suite), task] : [task]
}

/** Enforces the plugin's `limits` and the test's `memvetLimits` on one test. */
export class TestLimits {
  readonly #task: RunnerTask
  readonly #defaultBudget: Budget | undefined
  readonly #meter: HeapMeter | undefined
  #failure: Error | undefined

  constructor(task: RunnerTask, scope: Scope, defaultBudget: Budget | undefined) {
    this.#task = task
    this.#defaultBudget = defaultBudget
    if (defaultBudget || this.#ownLimits !== undefined)
      this.#meter = new HeapMeter(scope, (usage) => isOverBudget(usage, this.#budget))
  }

  /** Must be called before the test's scope ends. */
  measureUsage(): void {
    try {
      this.#meter?.stop()
      if (!hasFailedOrSkipped(this.#task)) this.#evaluateBudget()
    } catch (error) {
      this.#failure = error as Error
    }
  }

  /** Must be called after the scope has ended, since blocks that a failed test still holds are not leaks. */
  applyFailure(): void {
    const { result } = this.#task
    if (!this.#failure || !result) return
    const { name, message } = this.#failure
    const errors = [...(result.errors ?? []), { name, message, stack: `${name}: ${message}` }]
    Object.assign(result, { state: 'fail', errors })
  }

  /** Read on each access, since the test's body may change `meta`. */
  get #ownLimits(): unknown {
    return getTaskLimits(this.#task)
  }

  get #budget(): Budget {
    const limitEntries = [this.#defaultBudget, ...getTaskChain(this.#task).map(getTaskLimits)]
      .filter(isObject)
      .flatMap(Object.entries)
    const merged = new Map(limitEntries.filter(([, limit]) => limit !== undefined))
    return Object.fromEntries([...merged].filter(([, limit]) => limit !== Number.POSITIVE_INFINITY))
  }

  #evaluateBudget(): void {
    for (const limits of getTaskChain(this.#task).map(getTaskLimits)) validateBudget(limits ?? {}, 'meta.memvetLimits.')
    if (!this.#meter) {
      if (this.#ownLimits === undefined) return
      throw createOptionError(
        `"memvetLimits" was set after the test began, so nothing was measured. Give it in the test's options, or give the plugin "limits".`,
      )
    }
    const { pass, claim, outcome } = evaluateBudget(this.#meter.account, this.#budget)
    if (pass) return
    const error = new Error(`expected the test to ${claim}, but ${outcome}\n\n${LIMITS_HINT}`)
    throw Object.assign(error, { name: 'AssertionError' })
  }
}
