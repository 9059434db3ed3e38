import { types } from 'node:util'
import { type CType, isByte } from './c-type.ts'

export function isBinary(value: unknown): value is ArrayBufferView | ArrayBufferLike {
  return ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)
}

/** The result shares memory with `value`. */
export function toSharedBuffer(value: ArrayBufferView | ArrayBufferLike): Buffer {
  return ArrayBuffer.isView(value) ? Buffer.from(value.buffer, value.byteOffset, value.byteLength) : Buffer.from(value)
}

/** Returns the names of the typed arrays whose elements have the layout of `type`. */
export function getTypedArrayNames(type: CType): string[] {
  if (type.kind === 'array') return getTypedArrayNames(type.element)
  if (type.kind === 'complex') return getTypedArrayNames(type.part)
  if (isByte(type) || type.kind === 'bool') return ['Uint8Array', 'Int8Array', 'Uint8ClampedArray']
  if (type.kind === 'float' && type.size <= 8) return [`Float${8 * type.size}Array`]
  if (type.kind !== 'integer' || type.size > 8) return []
  const formatArrayName = (signed: boolean): string =>
    `${type.size === 8 ? 'Big' : ''}${signed ? 'Int' : 'Uint'}${8 * type.size}Array`
  return type.builtin === 'enum' ? [formatArrayName(true), formatArrayName(false)] : [formatArrayName(type.signed)]
}

export function hasElementType(value: ArrayBufferView | ArrayBufferLike, element: CType): boolean {
  if (element.kind === 'void') return true
  const name = (value as Uint8Array)[Symbol.toStringTag]
  // An ArrayBuffer or a DataView has no element type.
  if (!types.isTypedArray(value)) return value.byteLength % (element.size ?? Number.NaN) === 0
  return getTypedArrayNames(element).includes(name)
}
