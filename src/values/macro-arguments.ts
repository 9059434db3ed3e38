import { formatBriefValue } from '../text.ts'
import { encodeText } from './c-strings.ts'
import { type CType, createPointerType } from './c-type.ts'
import type { MemoryAccess } from './memory-access.ts'
import { getNativeReference, recordCopies, TypedValue } from './native-references.ts'
import { createPointer, Pointer } from './pointer.ts'
import type { TypeTable } from './type-table.ts'
import { inferDefaultType } from './variadic.ts'

/** Converts JS values to arguments of a function-like macro, which declares no parameter types. */

/** C text, from `$.token`. */
export class MacroToken {
  readonly text: string

  constructor(text: string) {
    if (typeof text !== 'string' || text.includes('\n'))
      throw new TypeError(`$.token takes one line of C, such as 'struct point', but got ${formatBriefValue(text)}.`)
    this.text = text
  }
}

/** The object that a pointer points to, from `$.deref`. */
export class DereferencedPointer {
  readonly pointer: Pointer

  constructor(pointer: Pointer) {
    if (!(pointer instanceof Pointer))
      throw new TypeError(`$.deref takes a Pointer, but got ${formatBriefValue(pointer)}.`)
    this.pointer = pointer
  }
}

export interface MacroArgument {
  /** The value that is sent to C. */
  value: unknown
  /** Absent if the type cannot be inferred from `value`. */
  type?: CType
  /** Whether the macro receives the lvalue `*value`, which it can assign to. */
  isLvalue?: boolean
  /** C source to substitute into the call. If present, `value` is not sent. */
  text?: string
}

const ELEMENT_TYPES: Record<string, string> = {
  Int8Array: 'signed char',
  Uint8Array: 'unsigned char',
  Uint8ClampedArray: 'unsigned char',
  Int16Array: 'short',
  Uint16Array: 'unsigned short',
  Int32Array: 'int',
  Uint32Array: 'unsigned int',
  BigInt64Array: 'long',
  BigUint64Array: 'unsigned long',
  Float32Array: 'float',
  Float64Array: 'double',
}

export function toMacroArgument(memory: MemoryAccess, types: TypeTable, value: unknown): MacroArgument {
  if (value instanceof MacroToken) return { value, text: value.text }
  if (value instanceof DereferencedPointer) return { ...toMacroArgument(memory, types, value.pointer), isLvalue: true }
  if (value instanceof TypedValue) return { value, type: TypedValue.getType(value) }
  if (typeof value === 'boolean') return { value: Number(value), type: types.parse('int') }
  const reference = getNativeReference(value)
  if (reference && !(value instanceof Pointer) && typeof value !== 'function') {
    const { target } = reference
    return { value: createPointer(reference.getLocation(), target), type: createPointerType(target), isLvalue: true }
  }
  const recordCopy = recordCopies.get(value as object)
  if (recordCopy) return { value, type: types.resolve({ kind: 'record', id: recordCopy.id }) }
  const element = ArrayBuffer.isView(value) && ELEMENT_TYPES[(value as Uint8Array)[Symbol.toStringTag]]
  if (element) return { value, type: types.parse(`${element} *`) }
  // As with a C literal, an integer outside the range of `int` gets a wider type.
  const isWide = typeof value === 'number' && Number.isInteger(value) && value !== (value | 0)
  if (isWide) return { value, type: types.parse(Number.isSafeInteger(value) ? 'long' : 'double') }
  return { value, type: inferDefaultType(memory, value) }
}

/** Formats a number or a string as a C literal. */
export function formatLiteral({ value, type }: MacroArgument): string | undefined {
  if (typeof value === 'string') return `"${[...encodeText(value, 1).subarray(0, -1)].map(escapeByte).join('')}"`
  if (typeof value === 'bigint') return `${value}${value >= 2n ** 63n ? 'U' : ''}LL`
  if (typeof value !== 'number' || !Number.isFinite(value)) return undefined
  const digits = Object.is(value, -0) ? '-0' : String(value)
  return type?.kind === 'float' && !/[.e]/.test(digits) ? `${digits}.0` : digits
}

/** Also escapes `?`, which could start a trigraph. */
function escapeByte(byte: number): string {
  const character = String.fromCharCode(byte)
  if (/["\\?]/.test(character)) return `\\${character}`
  return /[ -~]/.test(character) ? character : `\\${byte.toString(8).padStart(3, '0')}`
}
