import { MemvetError } from '../errors.ts'
import type { DeclarationLocation, DeclaredType, DeclaredTypes } from './declarations.ts'

/** Types are traversed recursively, so these limits prevent a stack overflow. Documented in docs/calling-c.md. */

/** Bracket nesting in one declaration. clang has the same limit. */
export const MAX_BRACKET_DEPTH = 256
/** Combined nesting of pointers, arrays, functions, typedefs and structs. */
const MAX_TYPE_DEPTH = 1024

export function createDepthLimitError(
  { file, line }: DeclarationLocation,
  construct: string,
  limit: number,
): MemvetError {
  const subject = file ? `${file}:${line}: this declaration` : 'This type'
  return new MemvetError(
    'LIMIT_EXCEEDED',
    `${subject} nests ${construct} more than ${limit} deep, which is the limit. Simplify it, or declare what you need in a smaller header.`,
  )
}

interface TypeDepth {
  /** The depth down to the structs that the type references. Their members are resolved only on use. */
  declared: number
  /** The depth of everything that a value of the type stores inline. */
  stored: number
}

const ZERO_DEPTH: TypeDepth = { declared: 0, stored: 0 }

/** Limits the nesting depth of types, including the typedefs and structs that they reference. */
export class TypeDepthChecker {
  readonly #types: DeclaredTypes
  readonly #getLocation: () => DeclarationLocation
  readonly #cache = new Map<DeclaredType, TypeDepth>()
  readonly #records = new Map<string, TypeDepth>()

  constructor(types: DeclaredTypes, getLocation: () => DeclarationLocation) {
    this.#types = types
    this.#getLocation = getLocation
  }

  /** Must be called on each type as it is built, so that cached depths keep the recursion shallow. */
  checkType(type: DeclaredType): void {
    this.#requireWithinLimit(this.#measureDepth(type))
  }

  checkRecord(id: string): void {
    let stored = 0
    for (const { type } of this.#types.records[id]?.fields ?? [])
      stored = Math.max(stored, this.#measureDepth(type).stored)
    const depth = { declared: 0, stored: stored + 1 }
    this.#records.set(id, depth)
    this.#requireWithinLimit(depth)
  }

  #requireWithinLimit({ declared, stored }: TypeDepth): void {
    if (Math.max(declared, stored) > MAX_TYPE_DEPTH)
      throw createDepthLimitError(
        this.#getLocation(),
        'pointers, arrays, functions, structs and typedefs',
        MAX_TYPE_DEPTH,
      )
  }

  #measureDepth(type: DeclaredType): TypeDepth {
    if (type.kind === 'record') return this.#records.get(type.id) ?? ZERO_DEPTH
    const componentTypes = this.#getComponentTypes(type)
    if (componentTypes.length === 0) return ZERO_DEPTH
    let depth = this.#cache.get(type)
    if (depth) return depth
    const storesComponents = type.kind === 'array' || type.kind === 'typedef'
    depth = { declared: 0, stored: 0 }
    for (const componentType of componentTypes) {
      const { declared, stored } = this.#measureDepth(componentType)
      depth.declared = Math.max(depth.declared, declared + 1)
      if (storesComponents) depth.stored = type.kind === 'array' ? stored + 1 : stored
    }
    // A typedef's struct may be defined later, so shallow types, which are cheap to measure again, are not cached.
    if (depth.declared > 2) this.#cache.set(type, depth)
    return depth
  }

  #getComponentTypes(type: DeclaredType): DeclaredType[] {
    if (type.kind === 'typedef') return [this.#types.typedefs[type.name] as DeclaredType]
    if (type.kind === 'pointer') return [type.target]
    if (type.kind === 'array') return [type.element]
    return type.kind === 'function' ? [type.result, ...type.parameters.map((parameter) => parameter.type)] : []
  }
}
