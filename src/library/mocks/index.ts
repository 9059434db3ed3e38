import { MemvetError } from '../../errors.ts'
import { type AnyFunction, isObject } from '../../options.ts'
import type { Host } from '../../session/host.ts'
import type { Scope } from '../../session/scopes/scope.ts'
import { formatBriefValue } from '../../text.ts'
import type { BindingModel, ExportedSymbol } from '../bindings/binding-model.ts'
import { rawCallbacks } from '../calls/callback-runner.ts'
import type { LibraryMemory } from '../calls/library-memory.ts'
import { parseVariadicType } from './arguments.ts'
import { CallSiteFilter } from './call-site-filter.ts'
import { InterceptedCall, type Mock } from './intercepted-call.ts'
import { listLibraryObjects } from './loaded-objects.ts'
import { getHostPatches, PatchManager } from './patches.ts'
import { type Hook, type MockPlan, MockPlanner } from './plan/planner.ts'
import { RealCallerCache } from './real-callers.ts'

/** The function that a mock replaces. */
interface RealFunction {
  name: string
  /** Present if the header declares the function, in which case the library already has JS bindings for it. */
  declared?: ExportedSymbol
  plain: AnyFunction
  raw: AnyFunction
}

/** Each level uses about 25 JS frames, and a stack overflow could truncate a message to the host. */
const MAX_MOCK_NESTING_DEPTH = 200

/** One library's mocks. When a host switches to another scope, its patches are switched to that scope's mocks. */
export class Mocks {
  readonly #memory: LibraryMemory
  readonly #planner: MockPlanner
  readonly #patches: PatchManager
  readonly #callers: RealCallerCache
  readonly #callSites: CallSiteFilter
  readonly #realFunctions = new Map<MockPlan, RealFunction>()
  /** Oldest first. */
  #mocks: Mock[] = []
  /** Innermost last. */
  readonly #activeCalls: InterceptedCall[] = []

  constructor(memory: LibraryMemory, bindingModel: BindingModel) {
    const { session } = memory
    if (process.arch !== 'x64') throw new MemvetError('UNSUPPORTED', '$.mock works only on x86-64. Use "implement".')
    const objects = session.runOperation(undefined, (host) => listLibraryObjects(session, host))
    this.#memory = memory
    this.#planner = new MockPlanner(session.built, bindingModel, objects)
    this.#patches = new PatchManager(memory, objects, (hook, frame) => this.#handleCall(hook, frame))
    this.#callers = new RealCallerCache(memory, this.#patches)
    this.#callSites = new CallSiteFilter(objects, this.#patches, this.#planner.sources)
    session.mocks = this
  }

  addMock(name: string, fn: AnyFunction, options: unknown): RealFunction {
    const { session } = this.#memory
    if (typeof name !== 'string' || typeof fn !== 'function')
      throw new TypeError(
        `$.mock takes the name of a C function and a JS function, but got ${formatBriefValue(name)} and ${formatBriefValue(fn)}.`,
      )
    const plan = this.#getPlan(name)
    const variadic = this.#readOptions(plan, options)
    // Inside Node, a direct call bypasses the protocol and so cannot receive callbacks.
    this.#memory.hasCallbacks = true
    this.#activateMock({ plan, scope: session.currentScope, fn, variadic, isRaw: rawCallbacks.has(fn) })
    const real = this.#realFunctions.get(plan) ?? {
      ...plan,
      plain: this.#createRealFunction(plan, false),
      raw: this.#createRealFunction(plan, true),
    }
    this.#realFunctions.set(plan, real)
    return real
  }

  enter(host: Host, scope: Scope): void {
    this.#switchSafely(host, scope, scope)
  }

  /** Removes an ended scope's mocks now, not at the next call, because the library's threads may still be calling. */
  leave(host: Host, scope: Scope): void {
    if (!scope.options.isolated) this.#switchSafely(host, scope, scope.options.parent ?? this.#memory.session.scope)
  }

  /** Destructors run with the mocks of the scope that closes the library. Inside Node, all patches are removed. */
  close(host: Host): void {
    const { currentScope, scope } = this.#memory.session
    this.#switchSafely(host, scope, host.monitor ? currentScope : undefined)
  }

  /** Enables the patches of the mocks that are visible from `scope`, and disables all others. */
  switchTo(host: Host, scope: Scope | undefined): void {
    this.#mocks = this.#mocks.filter((mock) => !mock.scope.ended)
    const visibleMocks = scope ? this.#listVisibleMocks(scope) : []
    this.#patches.switchTo(host, new Set(visibleMocks.flatMap(({ plan }) => plan.routes.map(({ hook }) => hook))))
  }

  /** The innermost call that a mock of `name` is handling. */
  findActiveCall(name: string): InterceptedCall | undefined {
    return this.#activeCalls.findLast(({ mock }) => mock.plan.name === name)
  }

  /** The address that JS must call to bypass the mock of the function at `address`. */
  getRealAddress(host: Host, address: bigint): bigint | undefined {
    for (const { isEnabled, start, stub, real } of getHostPatches(host).values())
      if (address === stub || (isEnabled && address === start)) return real
    return undefined
  }

  /** The pointer to pass to the library for the function at `address`, so that calls through it are intercepted. */
  getStubAddress(host: Host, address: bigint): bigint | undefined {
    for (const { isEnabled, real, stub } of getHostPatches(host).values())
      if (isEnabled && address === real) return stub
    return undefined
  }

  /** A mock that cannot be verified makes the scope incomplete, even if the caller catches the error. */
  #getPlan(name: string): MockPlan {
    try {
      return this.#planner.getPlan(name)
    } catch (error) {
      if (error instanceof MemvetError && error.code === 'NOT_CHECKED')
        this.#memory.session.currentScope.failures.push(error)
      throw error
    }
  }

  #activateMock(mock: Mock): void {
    const { session, callbackRunner } = this.#memory
    try {
      session.runOperation(undefined, (host) => {
        this.#mocks.push(mock)
        this.switchTo(host, mock.scope)
        if (host.hasHadThreads) callbackRunner.watchThreads(host)
      })
    } catch (error) {
      this.#mocks = this.#mocks.filter((other) => other !== mock)
      throw error
    }
  }

  #readOptions({ name, type }: MockPlan, options: unknown): Mock['variadic'] {
    if (!isObject(options))
      throw new TypeError(`The options of $.mock must be an object, but got ${formatBriefValue(options)}.`)
    const unknown = Object.keys(options).find((key) => key !== 'variadic')
    if (unknown) throw new TypeError(`$.mock has no option "${unknown}". Its one option is "variadic".`)
    const { variadic } = options as Pick<Mock, 'variadic'>
    if (variadic === undefined) return undefined
    if (!type.variadic) throw new TypeError(`${name}() is not variadic, so its mock takes no "variadic" option.`)
    if (typeof variadic === 'function') return variadic
    if (!Array.isArray(variadic))
      throw new TypeError(
        `"variadic" must be a list of C types, or a function that gives one, but got ${formatBriefValue(variadic)}.`,
      )
    for (const text of variadic) parseVariadicType(this.#memory, text)
    return variadic
  }

  #createRealFunction(plan: MockPlan, isRaw: boolean): AnyFunction {
    const real = (...args: unknown[]): unknown => {
      const activeCall = this.findActiveCall(plan.name)
      if (activeCall) return activeCall.callReal(real, args, isRaw ? undefined : { settings: {} })
      return this.#callers.getDirectCaller(real, plan, isRaw)(...args)
    }
    return Object.defineProperty(real, 'name', { value: plan.name })
  }

  /** In order of precedence: the innermost scope first, and within a scope the newest mock first. */
  #listVisibleMocks(scope: Scope): Mock[] {
    const visibleMocks = this.#mocks.filter((mock) => !mock.scope.ended && scope.isWithin(mock.scope)).reverse()
    return visibleMocks.sort((a, b) => Number(b.scope.isWithin(a.scope)) - Number(a.scope.isWithin(b.scope)))
  }

  /** A thread may have crashed the host since the last call. That finding goes to `attributedScope`. */
  #switchSafely(host: Host, attributedScope: Scope, scope: Scope | undefined): void {
    const { session } = this.#memory
    if (host.isClosed) return
    // A thread's call may arrive during the switch, and must not start a switch to another scope.
    const switchPatches = (): void => (host.activeScope ?? attributedScope).run(() => this.switchTo(host, scope))
    const { findings } = session.runAndRecord(host, undefined, switchPatches, attributedScope)
    if (attributedScope === session.scope) attributedScope.recordFindings(findings)
  }

  /** If no mock handles the call, the stub calls the real function. */
  #handleCall(hook: Hook, frame: bigint): void {
    const { session } = this.#memory
    for (const mock of this.#listVisibleMocks(session.currentScope)) {
      const route = mock.plan.routes.find((candidate) => candidate.hook === hook)
      if (!route) continue
      if (this.#activeCalls.length >= MAX_MOCK_NESTING_DEPTH) {
        throw new MemvetError(
          'LIMIT_EXCEEDED',
          `The mock of ${mock.plan.name}() is inside ${MAX_MOCK_NESTING_DEPTH} other calls of mocks, which is the nesting limit. Test a shallower recursion.`,
        )
      }
      const call = new InterceptedCall(this.#memory, this.#callers, mock, route, frame)
      const statement = this.#callSites.findCallStatement(session.enter(), route, call)
      if (statement === undefined) continue
      this.#runMock(call, statement)
      return
    }
  }

  #runMock(call: InterceptedCall, statement: string): void {
    const { session } = this.#memory
    const scope = session.currentScope
    const sweep = scope.isolation?.options.sweep
    session.enter().trace?.markUnreplayable(`The library's calls of ${call.mock.plan.name}() went to a mock.`)
    const releaseNewRoots = sweep && session.enter().rootSet.createRollback(scope)
    this.#activeCalls.push(call)
    try {
      call.runMock(statement)
    } finally {
      this.#activeCalls.pop()
    }
    // Leak checks ignore blocks that JS references if the body throws, but a sweep must still find the library's leaks.
    releaseNewRoots?.(call.forwardedPointers)
    if (sweep?.role === 'count' && !call.hasCalledReal) sweep.mockedFunctions.add(call.mock.plan.name)
  }
}
