import { type CType, createPointerType, isFlexibleArray } from '../values/c-type.ts'
import { findSubobject, hasFlexibleArrayMember, isSameType, type Subobject, type TypeWriter } from './c-types.ts'

/** A C expression that can be the operand of a cast or a unary operator, and its type. */
export interface CExpression {
  text: string
  type: CType
}

/** The address `offset` bytes past the pointer `base`. */
export interface PointerLocation {
  base: CExpression
  offset: number
}

/** Formats the target of `pointer`, or its subobject at `path`, as in `p->next`. */
export function formatDereference(pointer: string, path: string): string {
  if (pointer.startsWith('&')) return pointer.slice(1) + path
  if (path === '') return `*${pointer}`
  const operand = /^[(*]/.test(pointer) ? `(${pointer})` : pointer
  return path.startsWith('.') ? `${operand}->${path.slice(1)}` : `(*${pointer})${path}`
}

export function isPointerLike(type: CType): boolean {
  return type.kind === 'pointer' || (type.kind === 'integer' && type.size === 8)
}

/** The object at a location, as a member path from the base's type, if a subobject there satisfies `accepts`. */
export function findObjectAt(
  { base, offset }: PointerLocation,
  accepts: (type: CType) => boolean,
): CExpression | undefined {
  if (base.type.kind !== 'pointer') return undefined
  const { target } = base.type
  const hasFlexibleSize = isFlexibleArray(target) || hasFlexibleArrayMember(target)
  if (!target.size && !hasFlexibleSize) return undefined
  const size = target.size ?? 0
  const index = hasFlexibleSize ? 0 : Math.floor(offset / size)
  const subobject: Subobject | undefined =
    offset < 0 && hasFlexibleSize ? undefined : findSubobject(target, offset - index * size, accepts)
  if (!subobject || (index !== 0 && /^[&(]/.test(base.text))) return undefined
  const text = index === 0 ? formatDereference(base.text, subobject.path) : `${base.text}[${index}]${subobject.path}`
  return { text, type: { ...subobject.type, const: subobject.type.const || target.const } }
}

/** Each member has its own type object, so identity distinguishes union members of the same type. */
export function findObjectOfType(location: PointerLocation, type: CType): CExpression | undefined {
  return findObjectAt(location, (other) => other === type) ?? findObjectAt(location, (other) => isSameType(other, type))
}

/** Formats pointers and their targets, with a cast only where C requires one. */
export class ExpressionWriter {
  readonly #types: TypeWriter

  constructor(types: TypeWriter) {
    this.#types = types
  }

  formatCast(text: string, type: CType): string {
    return `(${this.#types.formatDeclaration(this.#types.toWritable(type))})${text}`
  }

  /** `isExact` means that no implicit conversion applies, as for a macro argument or a variadic one. */
  formatConversion({ text, type }: CExpression, expectedType: CType, isExact = false): string {
    if (isSameType(type, expectedType)) return text
    if (isExact || type.kind !== 'pointer' || expectedType.kind !== 'pointer')
      return this.formatCast(text, expectedType)
    const [from, to] = [type.target, expectedType.target]
    const isVoidConversion = [from.kind, to.kind].includes('void') && ![from.kind, to.kind].includes('function')
    const isImplicit = (isVoidConversion || isSameType(from, to)) && (to.const || !from.const)
    return isImplicit ? text : this.formatCast(text, expectedType)
  }

  /** A pointer to `location`. `target` is the preferred pointee type. */
  getPointerExpression(location: PointerLocation, target: CType): CExpression {
    const { base, offset } = location
    const isVoidTarget = target.kind === 'void'
    if (offset === 0 && (isVoidTarget || base.type.kind !== 'pointer' || isSameType(base.type.target, target)))
      return base
    const object = findObjectAt(location, (type) => isVoidTarget || isSameType(type, target))
    if (object) return { text: `&${object.text}`, type: createPointerType(object.type) }
    if (offset === 0) return base
    const text = `((char *)${base.text} ${offset < 0 ? '-' : '+'} ${Math.abs(offset)})`
    return { text, type: this.#types.parse('char *') }
  }

  /** An assignable object of `type` at `location`. */
  formatLvalue(location: PointerLocation, type: CType): string {
    const object = findObjectOfType(location, type)
    if (object && !object.type.const) return object.text
    const writable = this.#types.toWritable(type)
    return `*${this.formatConversion(this.getPointerExpression(location, writable), createPointerType(writable), true)}`
  }

  /** A pointer to `location`, for a parameter that accepts any pointer. */
  formatAddress(location: PointerLocation, expectedType = 'void *'): string {
    return this.formatConversion(
      this.getPointerExpression(location, this.#types.parse('void')),
      this.#types.parse(expectedType),
    )
  }
}
