import { formatBriefValue } from '../text.ts'
import { type CType, type FloatType, formatDeclaration, type IntegerType, type RecordField } from './c-type.ts'
import type { NativeBytes } from './memory-access.ts'
import { getFloatValueSize, readUnsigned, roundToDigits, toNumberIfSafe, writeUnsigned } from './numbers.ts'

/** Names a value in an error message. A function, so that valid calls never build the string. */
export type LazyLabel = () => string
type BitRange = NonNullable<RecordField['bits']>

export function createWrongTypeError(label: LazyLabel, type: CType, expected: string, value: unknown): TypeError {
  return new TypeError(
    `${label()} is ${formatDeclaration(type)}, so it takes ${expected}, but got ${formatBriefValue(value)}.`,
  )
}

export function checkInteger(
  type: IntegerType,
  value: unknown,
  label: LazyLabel,
  width: number = 8 * type.size,
): number | bigint {
  if (typeof value !== 'number' && typeof value !== 'bigint')
    throw createWrongTypeError(label, type, 'a number or a bigint', value)
  const limit = 2 ** (type.signed ? width - 1 : width)
  const minimum = type.signed ? -limit : 0
  if (value >= minimum && value < limit && (typeof value === 'bigint' || Number.isInteger(value))) return value
  const bitField = width === 8 * type.size ? '' : `:${width}`
  throw new RangeError(
    `${label()} is ${formatDeclaration(type)}${bitField}, so it takes a whole number from ${BigInt(minimum)} to ${BigInt(limit) - 1n}, but got ${formatBriefValue(value)}.`,
  )
}

export function checkBool(type: CType, value: unknown, label: LazyLabel): number {
  if (typeof value === 'boolean' || value === 0 || value === 1) return Number(value)
  const error = createWrongTypeError(label, type, 'true or false', value)
  throw typeof value === 'number' ? new RangeError(error.message) : error
}

export function checkFloat(type: FloatType, value: unknown, label: LazyLabel): number | bigint {
  if (typeof value !== 'number' && typeof value !== 'bigint') throw createWrongTypeError(label, type, 'a number', value)
  // Converting a bigint through a double would round it twice, or lose precision that a long double has.
  const rounded = typeof value === 'bigint' ? roundToDigits(value, type.digits) : value
  const stored = type.size === 4 ? Math.fround(Number(rounded)) : Number(rounded)
  const wasFinite = typeof value === 'bigint' || Number.isFinite(value)
  if (wasFinite && !Number.isFinite(stored))
    throw new RangeError(
      `${label()} is ${formatDeclaration(type)}, and ${formatBriefValue(value)} is too large for that type.`,
    )
  return rounded
}

export function getBitFieldSize({ shift, width }: BitRange): number {
  return Math.ceil((shift + width) / 8)
}

export function readBits(bytes: Buffer, offset: number, bits: BitRange, signed: boolean): number | bigint {
  const value = readUnsigned(bytes, offset, getBitFieldSize(bits)) >> BigInt(bits.shift)
  return toNumberIfSafe(signed ? BigInt.asIntN(bits.width, value) : BigInt.asUintN(bits.width, value))
}

export function writeBits(bytes: Buffer, offset: number, bits: BitRange, value: number | bigint): void {
  const shiftIntoField = (field: bigint): bigint => BigInt.asUintN(bits.width, field) << BigInt(bits.shift)
  const otherBits = readUnsigned(bytes, offset, getBitFieldSize(bits)) & ~shiftIntoField(-1n)
  writeUnsigned(bytes, offset, getBitFieldSize(bits), otherBits | shiftIntoField(BigInt(value)))
}

/** Returns a scalar's size in bytes, without padding. */
export function getValueSize(type: CType): number {
  return type.kind === 'float' ? getFloatValueSize(type) : (type.size ?? 0)
}

export function hasUninitialisedBits({ unset }: NativeBytes, offset: number, size: number, bits?: BitRange): boolean {
  if (!unset) return false
  return bits ? readBits(unset, offset, bits, false) !== 0 : unset.subarray(offset, offset + size).some(Boolean)
}

export function markUninitialised(
  target: NativeBytes,
  offset: number,
  size: number,
  isUninitialised: boolean,
  bits?: BitRange,
): void {
  if (isUninitialised) target.unset ??= Buffer.alloc(target.bytes.length)
  if (target.unset && bits) writeBits(target.unset, offset, bits, isUninitialised ? -1 : 0)
  else target.unset?.fill(isUninitialised ? 0xff : 0, offset, offset + size)
}
