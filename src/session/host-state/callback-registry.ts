import { STUBS_PER_BANK } from '../../build/shim/glue-library.ts'
import type { AnyFunction } from '../../options.ts'
import { type FunctionType, formatDeclaration } from '../../values/c-type.ts'
import type { Scope } from '../scopes/scope.ts'

export interface RegisteredCallback {
  fn: AnyFunction
  type: FunctionType
  scope: Scope
}

interface StubPool {
  stubs: bigint[]
  /** Stubs whose scopes have ended, oldest first. */
  free: bigint[]
}

/** Reuse is delayed, because a reused stub can no longer detect a call to its earlier, expired callback. */
const STUBS_BEFORE_REUSE = 4 * STUBS_PER_BANK

/** The C stubs in one process that call JS functions. */
export class CallbackRegistry {
  #byAddress = new Map<bigint, RegisteredCallback>()
  #byFunction = new Map<AnyFunction, bigint[]>()
  #pools = new Map<string, StubPool>()

  get isEmpty(): boolean {
    return this.#byAddress.size === 0
  }

  clone(): CallbackRegistry {
    const clone = new CallbackRegistry()
    clone.#byAddress = new Map(this.#byAddress)
    clone.#byFunction = new Map(this.#byFunction)
    clone.#pools = new Map(
      [...this.#pools].map(([key, { stubs, free }]) => [key, { stubs: [...stubs], free: [...free] }]),
    )
    return clone
  }

  findByAddress(address: bigint): RegisteredCallback | undefined {
    return this.#byAddress.get(address)
  }

  /** One function keeps one address, so that C can compare it, as in removing a listener. */
  register(callback: RegisteredCallback, signature: string, makeStub: (slot: number) => bigint): bigint {
    const pool = this.#pools.get(signature) ?? { stubs: [], free: [] }
    this.#pools.set(signature, pool)
    const functionStubs = this.#byFunction.get(callback.fn) ?? []
    for (const address of functionStubs) {
      const existing = this.#byAddress.get(address) as RegisteredCallback
      if (!pool.stubs.includes(address) || !hasSameConversions(existing.type, callback.type)) continue
      if (!existing.scope.ended && callback.scope.isWithin(existing.scope)) return address
      if (!existing.scope.ended && !existing.scope.isWithin(callback.scope)) continue
      pool.free = pool.free.filter((stub) => stub !== address)
      this.#byAddress.set(address, callback)
      return address
    }
    const address = this.#takeStub(pool, makeStub)
    this.#byAddress.set(address, callback)
    this.#byFunction.set(callback.fn, [...functionStubs, address])
    return address
  }

  moveToScope(scope: Scope, fn: AnyFunction): void {
    for (const address of this.#byFunction.get(fn) ?? []) {
      const callback = this.#byAddress.get(address) as RegisteredCallback
      if (!callback.scope.ended) this.#byAddress.set(address, { ...callback, scope })
    }
  }

  #takeStub(pool: StubPool, makeStub: (slot: number) => bigint): bigint {
    const { stubs } = pool
    if (pool.free.length === 0 && stubs.length >= STUBS_BEFORE_REUSE && stubs.length % STUBS_PER_BANK === 0) {
      pool.free = stubs.filter((stub) => this.#byAddress.get(stub)?.scope.ended)
    }
    const reused = pool.free.shift()
    if (reused === undefined) return stubs[stubs.push(makeStub(stubs.length)) - 1] as bigint
    const { fn } = this.#byAddress.get(reused) as RegisteredCallback
    const remainingStubs = (this.#byFunction.get(fn) ?? []).filter((address) => address !== reused)
    if (remainingStubs.length > 0) this.#byFunction.set(fn, remainingStubs)
    else this.#byFunction.delete(fn)
    return reused
  }
}

function hasSameConversions(a: FunctionType, b: FunctionType): boolean {
  return a === b || formatDeclaration({ ...a, aliases: [] }) === formatDeclaration({ ...b, aliases: [] })
}
