import { encodeUint64 } from '../../binary/detour.ts'
import { buildPatcher } from '../../build/host-helpers.ts'
import type { Host } from '../../session/host.ts'
import { Patcher, PROTECTION } from '../../session/patcher.ts'
import { type FunctionType, POINTER_SIZE_BYTES } from '../../values/c-type.ts'
import type { LibraryMemory } from '../calls/library-memory.ts'
import { readLoadAddresses } from './loaded-objects.ts'
import type { LibraryObject, RelocationSlot } from './plan/library-object.ts'
import type { Hook, HookSite } from './plan/planner.ts'

interface MemoryEdit {
  address: bigint
  patchBytes: Buffer
  protection: number
}

/** A hook's state in one host. Immutable, because a fork of the host starts with the same records. */
export interface Patch {
  readonly isEnabled: boolean
  readonly stub: bigint
  /** The function's own address. */
  readonly start: bigint
  /** The address that runs the real function, whether or not the patch is enabled. */
  readonly real: bigint
  /** Where the stub forwards the library's calls: the real function, or a sweep's thunk that wraps it. */
  readonly next: bigint
  readonly changes: MemoryEdit[]
  /** The bytes that each of `changes` overwrote. */
  readonly originalBytes: Buffer[]
}

type InstalledPatch = Pick<Patch, 'start' | 'real' | 'changes'>

/** `address` is that of a function or of its thunk. If no sweep intercepts the function, both results are equal. */
export function findThunk(host: Host, symbol: string, address: bigint): { start: bigint; thunk: bigint } {
  return host.monitor ? host.client.findThunk({ symbol, address }) : { start: address, thunk: address }
}

export function getHostPatches(host: Host): Map<Hook, Patch> {
  return host.patches as Map<Hook, Patch>
}

/** Enables and disables hooks. A disabled hook leaves the library's memory unmodified, and so has no overhead. */
export class PatchManager {
  readonly #memory: LibraryMemory
  readonly #objects: LibraryObject[]
  readonly #onCall: (hook: Hook, frame: bigint) => void
  readonly #patcherPath: string
  readonly #loadAddresses = new WeakMap<Host, Map<string, bigint>>()

  constructor(memory: LibraryMemory, objects: LibraryObject[], onCall: (hook: Hook, frame: bigint) => void) {
    this.#memory = memory
    this.#objects = objects
    this.#onCall = onCall
    this.#patcherPath = buildPatcher()
  }

  /** Enables `enabledHooks` and disables all other hooks. */
  switchTo(host: Host, enabledHooks: Set<Hook>): void {
    const patches = getHostPatches(host)
    for (const hook of new Set([...patches.keys(), ...enabledHooks])) {
      const patch = patches.get(hook) ?? this.#installHook(host, hook)
      if (patch.isEnabled !== enabledHooks.has(hook)) this.#togglePatch(host, hook, patch)
    }
  }

  getLoadAddress(host: Host, object: LibraryObject): bigint {
    const loadAddresses = this.#loadAddresses.get(host) ?? readLoadAddresses(this.#memory.session, host)
    this.#loadAddresses.set(host, loadAddresses)
    return loadAddresses.get(object.file.path) as bigint
  }

  createPatcher(host: Host): Patcher {
    return new Patcher(host, this.#patcherPath)
  }

  #installHook(host: Host, hook: Hook): Patch {
    const { session, types } = this.#memory
    const stub = host.symbols.resolve(hook.stub.path, hook.stub.entry)
    const fn = (frame: unknown): void => this.#onCall(hook, BigInt(frame as number))
    const type = types.parse('void (unsigned long)') as FunctionType
    host.callbacks.register({ fn, type, scope: session.scope }, `mock ${stub}`, () => stub)
    const { site } = hook
    const installed =
      'slots' in site ? this.#redirectSlots(host, site.slots, stub) : this.#prepareDetour(host, site, stub)
    return { isEnabled: false, stub, next: installed.real, originalBytes: [], ...installed }
  }

  #prepareDetour(host: Host, site: Exclude<HookSite, { slots: RelocationSlot[] }>, stub: bigint): InstalledPatch {
    const start = this.getLoadAddress(host, site.object) + BigInt(site.address)
    const { patch, real } = this.createPatcher(host).prepareDetour(site.detour, start, () => stub)
    return { start, real, changes: [{ address: start, patchBytes: patch, protection: PROTECTION.code }] }
  }

  #redirectSlots(host: Host, slots: RelocationSlot[], stub: bigint): InstalledPatch {
    const changes = slots.map(({ object, address: offset }) => {
      const address = this.getLoadAddress(host, object) + BigInt(offset)
      return { address, patchBytes: encodeUint64(stub), protection: getPageProtection(object, offset) }
    })
    const { start } = findThunk(host, (slots[0] as RelocationSlot).symbol, this.#findImport(host, slots, changes))
    // The library may have reassigned a variable that was initialised with this function's address.
    const isFixed = (_: MemoryEdit, index: number): boolean => !(slots[index] as RelocationSlot).isVariable
    return { start, real: start, changes: changes.filter(isFixed) }
  }

  #findImport(host: Host, slots: RelocationSlot[], changes: MemoryEdit[]): bigint {
    const fixed = changes[slots.findIndex(({ isVariable }) => !isVariable)]
    return fixed
      ? readWord(host, fixed.address).readBigUInt64LE()
      : this.createPatcher(host).findFunction((slots[0] as RelocationSlot).symbol)
  }

  #togglePatch(host: Host, hook: Hook, previous: Patch): void {
    const patch: Patch = previous.isEnabled
      ? { ...previous, isEnabled: false }
      : this.#toEnabledPatch(host, hook, previous)
    const { isEnabled, stub, start, next, changes, originalBytes } = patch
    getHostPatches(host).set(hook, patch)
    const state = Buffer.concat([encodeUint64(BigInt.asUintN(64, ~next)), encodeUint64(BigInt(isEnabled))])
    host.client.write({ address: host.symbols.resolve(hook.stub.path, hook.stub.switch), bytes: state, unset: null })
    const patcher = this.createPatcher(host)
    for (const [index, { address, patchBytes, protection }] of changes.entries())
      patcher.write(address, isEnabled ? patchBytes : (originalBytes[index] as Buffer), protection)
    if (!('slots' in hook.site) || !hook.site.slots.some(({ isAddressTaken }) => isAddressTaken)) return
    if (!isEnabled) this.#replaceStoredPointers(host, hook.site.slots, stub, next)
    else if (start !== 0n)
      for (const from of new Set([start, next])) this.#replaceStoredPointers(host, hook.site.slots, from, stub)
  }

  /** A sweep may have replaced the function with a thunk since the patch was last enabled. */
  #toEnabledPatch(host: Host, { site }: Hook, patch: Patch): Patch {
    const { start, real, changes } = patch
    const { thunk } = findThunk(host, 'slots' in site ? (site.slots[0] as RelocationSlot).symbol : '', start)
    const originalBytes = changes.map(({ address, patchBytes }) =>
      Buffer.from(host.client.read({ address, size: patchBytes.length, quietly: true }).bytes as Buffer),
    )
    return { ...patch, isEnabled: true, next: thunk === start ? real : thunk, originalBytes }
  }

  /** The library has taken the function's address, and may have stored it, as in a table of allocators. */
  #replaceStoredPointers(host: Host, slots: RelocationSlot[], from: bigint, to: bigint): void {
    const patcher = this.createPatcher(host)
    const number = Number(BigInt.asUintN(32, from))
    const addresses = host.monitor
      ? host.client.findNumber({ number, roots: host.rootSet.listRoots() }).places
      : slots.map(({ object, address }) => this.getLoadAddress(host, object) + BigInt(address))
    for (const address of addresses) {
      if (readWord(host, address).readBigUInt64LE() !== from) continue
      const ownerBase = patcher.findOwner(address)
      const object = this.#objects.find((candidate) => this.getLoadAddress(host, candidate) === ownerBase)
      const offset = Number(address - ownerBase)
      if (ownerBase === 0n) host.client.write({ address, bytes: encodeUint64(to), unset: null })
      else if (object && !object.isInShimTable(offset))
        patcher.write(address, encodeUint64(to), getPageProtection(object, offset))
    }
  }
}

function getPageProtection(object: LibraryObject, offset: number): number {
  return object.isInRelro(offset) ? PROTECTION.readOnly : PROTECTION.writable
}

/** Returns zero unless the whole word is addressable and initialised. */
function readWord(host: Host, address: bigint): Buffer {
  const { bytes, unset } = host.client.read({ address, size: POINTER_SIZE_BYTES, quietly: true })
  return bytes && !unset ? Buffer.from(bytes) : encodeUint64(0n)
}
