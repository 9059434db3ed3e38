import type { Scope } from '../scopes/scope.ts'

type AddressesByScope = Map<Scope, Set<bigint>>

function cloneAddresses(byScope: AddressesByScope): AddressesByScope {
  return new Map([...byScope].map(([scope, addresses]) => [scope, new Set(addresses)]))
}

function addAddress(byScope: AddressesByScope, scope: Scope, address: bigint): void {
  const addresses = byScope.get(scope)
  if (addresses) addresses.add(address)
  else byScope.set(scope, new Set([address]))
}

/** The addresses that JS holds in one process. They are the leak check's extra roots. */
export class RootSet {
  #held: AddressesByScope = new Map()
  /** Blocks from `$.new`, which memvet must free. */
  #owned: AddressesByScope = new Map()
  /** Permanent roots, since the clean-up that would have freed them never ran. */
  #ignoredAddresses = new Set<bigint>()
  /** Blocks made for values stored in fields, each with the address of its field. */
  #attached = new Map<bigint, bigint>()

  clone(): RootSet {
    const clone = new RootSet()
    clone.#held = cloneAddresses(this.#held)
    clone.#owned = cloneAddresses(this.#owned)
    clone.#ignoredAddresses = new Set(this.#ignoredAddresses)
    clone.#attached = new Map(this.#attached)
    return clone
  }

  addRoot(scope: Scope, address: bigint): void {
    addAddress(this.#held, scope, address)
  }

  /** Returns a function that removes the given addresses, if they became roots of `scope` after this call. */
  createRollback(scope: Scope): (addresses: bigint[]) => void {
    const initialSize = this.#held.get(scope)?.size ?? 0
    return (addresses) => {
      const held = this.#held.get(scope) ?? new Set()
      for (const address of [...held].slice(initialSize)) if (addresses.includes(address)) held.delete(address)
    }
  }

  addOwnedBlock(scope: Scope, address: bigint): void {
    addAddress(this.#owned, scope, address)
  }

  attachBlock(address: bigint, field: bigint): void {
    this.#attached.set(address, field)
  }

  ignoreLeak(address: bigint): void {
    this.#ignoredAddresses.add(address)
  }

  /** Returns whether memvet was responsible for freeing `address`. */
  disownBlock(address: bigint): boolean {
    return (
      [...this.#owned.values()].filter((addresses) => addresses.delete(address)).length > 0 ||
      this.#attached.delete(address)
    )
  }

  /** Drops what the scope holds, and returns the blocks that must now be freed. */
  releaseScope(scope: Scope, failed: boolean): bigint[] {
    const owned = [...(this.#owned.get(scope) ?? [])]
    if (failed) for (const address of [...(this.#held.get(scope) ?? []), ...owned]) this.ignoreLeak(address)
    this.#held.delete(scope)
    this.#owned.delete(scope)
    return failed ? [] : owned
  }

  /** Drops every pointer but those to memvet's own blocks. */
  dropPointers(): void {
    this.#held.clear()
  }

  releaseAll(failed: boolean): bigint[] {
    return [...this.#held.keys(), ...this.#owned.keys()].flatMap((scope) => this.releaseScope(scope, failed))
  }

  /** Returns the attached blocks, which are then no longer roots. */
  detachAll(): bigint[] {
    const blocks = [...this.#attached.keys()]
    this.#attached.clear()
    return blocks
  }

  listRoots(): bigint[] {
    return [...this.#getAddressSets().flatMap((addresses) => [...addresses]), ...this.#attached.keys()]
  }

  /**
   * Removes addresses that have been freed, since one could be reused and would then hide a leak. Returns the attached
   * blocks whose fields have been freed, which must now be freed too.
   */
  pruneFreed(findFreedAddresses: (addresses: bigint[]) => Set<bigint>): bigint[] {
    const addresses = [...this.listRoots(), ...this.#attached.values()]
    const freed = addresses.length > 0 ? findFreedAddresses(addresses) : new Set<bigint>()
    if (freed.size === 0) return []
    // A block from $.new that the library freed stays, to be reported when memvet frees it.
    for (const set of [...this.#held.values(), this.#ignoredAddresses])
      for (const address of set) if (freed.has(address)) set.delete(address)
    const detached = [...this.#attached]
      .filter(([address, field]) => freed.has(address) || freed.has(field))
      .map(([address]) => address)
    for (const address of detached) this.#attached.delete(address)
    return detached.filter((address) => !freed.has(address))
  }

  /** After crash recovery, blocks freed since this snapshot are allocated again. Excludes them from leak checks. */
  ignoreReleasedSince(later: RootSet): void {
    const remaining = new Set([...later.#held.values()].flatMap((addresses) => [...addresses]))
    for (const addresses of this.#held.values())
      for (const address of addresses) if (!remaining.has(address)) this.ignoreLeak(address)
    for (const address of later.#ignoredAddresses)
      if (this.#getAddressSets().some((addresses) => addresses.has(address))) this.ignoreLeak(address)
  }

  #getAddressSets(): Set<bigint>[] {
    return [...this.#held.values(), ...this.#owned.values(), this.#ignoredAddresses]
  }
}
