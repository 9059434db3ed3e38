import type { FindingCall } from '../../findings/create-findings.ts'
import type { Scope } from '../scopes/scope.ts'

/** A hot loop must not pay for a JS stack on each call. */
const MAX_RECORDED_CALLS_PER_SCOPE = 16
/** Each call ID makes an error distinct for Valgrind, whose error list is slow to search. */
const MAX_RECORDED_CALLS_WITH_FINDINGS = 8
const CALL_SITE_FRAME_COUNT = 4
const MAX_FUNCTION_COUNT = 1 << 20

/** A C function, or a tool that allocates. The same object represents it at each call. */
export interface Callee {
  name: string
  borrowsText: boolean
}

interface CalleeHistory {
  index: number
  /** Represents the callee's calls that were not recorded, or have been released. */
  anyCall: FindingCall
  scope?: Scope
  callsInScope: number
  callsWithFindings: number
}

/**
 * Assigns call IDs, which map a stack that the checker recorded to the JS line that made the call. An odd ID identifies
 * one recorded call. An even ID identifies any call of one function, within one generation.
 */
export class CallLog {
  readonly #histories = new WeakMap<Callee, CalleeHistory>()
  readonly #functions: FindingCall[] = []
  readonly #recorded: FindingCall[] = []
  readonly #byScope = new Map<Scope, [index: number, anyCall: FindingCall][]>()
  #generation = 0

  get isEmpty(): boolean {
    return this.#functions.length === 0
  }

  /** `entry` is the function that the user called; the JS stack starts at its caller. */
  assignCallId(
    callee: Callee,
    args: readonly unknown[],
    scope: Scope,
    entry: (...args: never[]) => unknown,
  ): { number: number; call: FindingCall } {
    const history = this.#getHistory(callee)
    history.callsInScope = history.scope === scope ? history.callsInScope + 1 : 1
    history.scope = scope
    const { name, borrowsText } = callee
    if (
      history.callsInScope > MAX_RECORDED_CALLS_PER_SCOPE ||
      history.callsWithFindings >= MAX_RECORDED_CALLS_WITH_FINDINGS
    )
      return { number: 2 * (this.#generation * MAX_FUNCTION_COUNT + history.index), call: { name, args, borrowsText } }
    const call = { name, args, borrowsText, site: captureSite(entry) }
    const index = this.#recorded.push(call) - 1
    const inScope = this.#byScope.get(scope) ?? []
    inScope.push([index, history.anyCall])
    this.#byScope.set(scope, inScope)
    return { number: 2 * index + 1, call }
  }

  recordFindings(callee: Callee): void {
    this.#getHistory(callee).callsWithFindings++
  }

  /**
   * Gives later blocks different stacks from those just lost, so that freeing a lost block cannot cancel a new leak.
   */
  startGeneration(): void {
    this.#generation++
  }

  findCall(number: number | undefined): FindingCall | undefined {
    if (number === undefined) return undefined
    const half = Math.floor(number / 2)
    return number % 2 === 1 ? this.#recorded[half] : this.#functions[half % MAX_FUNCTION_COUNT]
  }

  /** Releases the arguments of `scope`'s calls, which may be large. */
  releaseScope(scope: Scope): void {
    for (const [index, anyCall] of this.#byScope.get(scope) ?? []) this.#recorded[index] = anyCall
    this.#byScope.delete(scope)
  }

  #getHistory(callee: Callee): CalleeHistory {
    let history = this.#histories.get(callee)
    if (!history) {
      const anyCall = { ...callee, args: [] }
      history = { index: this.#functions.push(anyCall) - 1, anyCall, callsInScope: 0, callsWithFindings: 0 }
      this.#histories.set(callee, history)
    }
    return history
  }
}

function captureSite(entry: (...args: never[]) => unknown): NonNullable<FindingCall['site']> {
  const site = {}
  const limit = Error.stackTraceLimit
  Error.stackTraceLimit = CALL_SITE_FRAME_COUNT
  Error.captureStackTrace(site, entry)
  Error.stackTraceLimit = limit
  return site
}
