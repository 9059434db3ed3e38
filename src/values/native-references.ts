import type { CType } from './c-type.ts'
import type { MemoryLocation, NativeBytes } from './memory-access.ts'

/** Metadata for JS values that represent C entities, stored in weak collections to hide it from users. */

export interface NativeReference {
  /** A function, since a C function's address is looked up only when it is needed. */
  getLocation(): MemoryLocation
  target: CType
  /** The element count, if known. */
  length?: number
}

/** Pointers, live views of structs and arrays, and C functions. */
export const nativeReferences: WeakMap<object, NativeReference> = new WeakMap()

/** For each struct or union that was copied from C: its original bytes and member values. */
export const recordCopies: WeakMap<object, { id: string; source: NativeBytes; members: Map<string, unknown> }> =
  new WeakMap()

/** The getters of uninitialised members. */
export const uninitialisedGetters: WeakSet<object> = new WeakSet()

/** The getters of members that have no JS representation. */
export const unsupportedGetters: WeakSet<object> = new WeakSet()

/** The JS functions for macros such as `#define ERROR error_quark()`. */
export const callMacros: WeakSet<object> = new WeakSet()

/** A call macro that is passed to C evaluates to its result, as it does in C. */
export function evaluateCallMacro(value: unknown): unknown {
  return typeof value === 'function' && callMacros.has(value) ? value() : value
}

export function isUnsupportedMember(object: object, key: string | number): boolean {
  return unsupportedGetters.has(Object.getOwnPropertyDescriptor(object, key)?.get as object)
}

export function getNativeReference(value: unknown): NativeReference | undefined {
  return nativeReferences.get(value as object)
}

export function isUninitialisedMember(object: object, key: string | number): boolean {
  return uninitialisedGetters.has(Object.getOwnPropertyDescriptor(object, key)?.get as object)
}

/** A value with a C type, from `$.cast`. */
export class TypedValue {
  readonly value: unknown
  readonly #type: CType

  constructor(type: CType, value: unknown) {
    this.#type = type
    this.value = value
  }

  static getType(typed: TypedValue): CType {
    return typed.#type
  }

  valueOf(): unknown {
    return this.value
  }
}
