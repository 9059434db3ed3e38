import type { AnyFunction, FunctionSettings } from '../../options.ts'
import type { Host } from '../../session/host.ts'
import { createPointerType } from '../../values/c-type.ts'
import { createCaller, type Target } from '../calls/function-caller.ts'
import type { LibraryMemory } from '../calls/library-memory.ts'
import { findThunk, getHostPatches, type Patch, type PatchManager } from './patches.ts'
import type { CallRoute, MockPlan } from './plan/planner.ts'

/**
 * Lazily creates the JS functions that call the real function behind a mock. `entry` is the function that the user
 * called, so that a finding's JS stack starts at the user's line.
 */
export class RealCallerCache {
  readonly #memory: LibraryMemory
  readonly #patches: PatchManager
  readonly #callers = new Map<AnyFunction, Map<MockPlan | CallRoute, Record<string, AnyFunction>>>()

  constructor(memory: LibraryMemory, patches: PatchManager) {
    this.#memory = memory
    this.#patches = patches
  }

  /** Calls the function by its own symbol, whether or not a call of it has been intercepted. */
  getDirectCaller(entry: AnyFunction, plan: MockPlan, isRaw: boolean): AnyFunction {
    return this.#getOrCreateCaller(entry, plan, isRaw ? 'raw' : 'plain', () => ({
      ...plan,
      settings: isRaw ? getRawSettings(plan) : {},
      address: (host) => this.#findRealAddress(plan, host),
    }))
  }

  /** Calls the function by its own symbol, for a substituted call. A sweep counts the call as the library's. */
  getSubstituteCaller(entry: AnyFunction, plan: MockPlan): AnyFunction {
    return this.#getOrCreateCaller(entry, plan, 'instead', () => ({
      ...plan,
      settings: getRawSettings(plan),
      address: (host) => findThunk(host, plan.symbol, this.#findRealAddress(plan, host)).thunk,
    }))
  }

  /** Calls the exact symbol that the library called, such as a fortified variant. */
  getRouteCaller(entry: AnyFunction, plan: MockPlan, route: CallRoute): AnyFunction {
    const { format } = plan
    return this.#getOrCreateCaller(entry, route, 'through', () => ({
      name: plan.name,
      type: route.type,
      settings: getRawSettings(plan),
      format: format && { ...format, parameter: format.parameter + route.added.length },
      address: (host) => (getHostPatches(host).get(route.hook) as Patch).next,
    }))
  }

  /** The returned function takes the fixed arguments, then the address of the intercepted call's `va_list`. */
  getForwardingCaller(entry: AnyFunction, plan: MockPlan, route: CallRoute): AnyFunction {
    const { type, hook } = route
    return this.#getOrCreateCaller(entry, route, 'forwarding', () => {
      const vaList = { type: createPointerType(this.#memory.parseType('void')) }
      return {
        name: plan.name,
        type: { ...type, variadic: false, parameters: [...type.parameters, vaList] },
        settings: getRawSettings(plan),
        address: (host) => host.symbols.resolve(hook.stub.path, hook.stub.forward),
      }
    })
  }

  #getOrCreateCaller(
    entry: AnyFunction,
    key: MockPlan | CallRoute,
    kind: string,
    createTarget: () => Target,
  ): AnyFunction {
    const byKey = this.#callers.get(entry) ?? new Map<MockPlan | CallRoute, Record<string, AnyFunction>>()
    const callersByKind = byKey.get(key) ?? {}
    this.#callers.set(entry, byKey.set(key, callersByKind))
    callersByKind[kind] ??= createCaller(this.#memory, { ...createTarget(), entry })
    return callersByKind[kind]
  }

  #findRealAddress({ routes, symbol }: MockPlan, host: Host): bigint {
    const { hook } = routes[0] as CallRoute
    if ('slots' in hook.site) return this.#patches.createPatcher(host).findFunction(symbol)
    const patch = getHostPatches(host).get(hook)
    return patch?.isEnabled
      ? patch.real
      : this.#patches.getLoadAddress(host, hook.site.object) + BigInt(hook.site.address)
  }
}

function getRawSettings({ type, declared }: MockPlan): FunctionSettings {
  return type.result.kind === 'pointer' ? { returns: 'pointer' } : (declared?.settings ?? {})
}
