import type { FloatType } from './c-type.ts'

const X87_DIGITS = 64
const EXPONENT_BIAS = 16383
const EXPONENT_ALL_ONES = 0x7fff

/** Converts `value` to a `number` if it is a safe integer. */
export function toNumberIfSafe(value: bigint): number | bigint {
  return value >= -9007199254740991n && value <= 9007199254740991n ? Number(value) : value
}

export function readUnsigned(bytes: Buffer, offset: number, size: number): bigint {
  let value = 0n
  for (let index = size - 1; index >= 0; index--) value = (value << 8n) | BigInt(bytes[offset + index] as number)
  return value
}

export function writeUnsigned(bytes: Buffer, offset: number, size: number, value: bigint): void {
  for (let index = 0; index < size; index++) bytes[offset + index] = Number((value >> BigInt(8 * index)) & 0xffn)
}

export function readInteger(bytes: Buffer, offset: number, size: number, signed: boolean): number | bigint {
  if (size <= 4) return signed ? bytes.readIntLE(offset, size) : bytes.readUIntLE(offset, size)
  if (size === 8) return toNumberIfSafe(signed ? bytes.readBigInt64LE(offset) : bytes.readBigUInt64LE(offset))
  const value = readUnsigned(bytes, offset, size)
  return toNumberIfSafe(signed ? BigInt.asIntN(8 * size, value) : value)
}

export function writeInteger(bytes: Buffer, offset: number, size: number, value: number | bigint): void {
  if (size === 4 && typeof value === 'number') bytes.writeInt32LE(value | 0, offset)
  else if (size === 8) bytes.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value)), offset)
  else writeUnsigned(bytes, offset, size, BigInt(value))
}

/** Returns the size in bytes without padding, which follows an x87 `long double`. */
export function getFloatValueSize({ size, digits }: Pick<FloatType, 'size' | 'digits'>): number {
  return digits === X87_DIGITS ? 10 : size
}

export function readFloat(bytes: Buffer, offset: number, type: Pick<FloatType, 'size' | 'digits'>): number {
  if (type.size === 4) return bytes.readFloatLE(offset)
  if (type.size === 8) return bytes.readDoubleLE(offset)
  const fractionBytes = getFloatValueSize(type) - 2
  const signAndExponent = bytes.readUInt16LE(offset + fractionBytes)
  const sign = signAndExponent & 0x8000 ? -1 : 1
  const exponent = signAndExponent & EXPONENT_ALL_ONES
  const leadingOne = 1n << BigInt(type.digits - 1)
  const fraction = readUnsigned(bytes, offset, fractionBytes) & (leadingOne - 1n)
  if (exponent === EXPONENT_ALL_ONES) return fraction ? Number.NaN : sign * Number.POSITIVE_INFINITY
  if (exponent === 0) return sign * 0
  return sign * (Number(leadingOne | fraction) / Number(leadingOne)) * 2 ** (exponent - EXPONENT_BIAS)
}

/** Rounds `value` to `digits` significant bits, with ties to even, as C's integer-to-float conversion does. */
export function roundToDigits(value: bigint, digits: number): bigint {
  if (value < 0n) return -roundToDigits(-value, digits)
  const excessBits = BigInt(value.toString(2).length - digits)
  if (excessBits <= 0n) return value
  const isOdd = (value >> excessBits) & 1n
  const justUnderHalf = (1n << (excessBits - 1n)) - 1n
  return ((value + justUnderHalf + isOdd) >> excessBits) << excessBits
}

/** A bigint `value` must already be rounded to `type.digits` bits. */
export function writeFloat(bytes: Buffer, offset: number, type: FloatType, value: number | bigint): void {
  if (type.size === 4) bytes.writeFloatLE(Number(value), offset)
  else if (type.size === 8) bytes.writeDoubleLE(Number(value), offset)
  else {
    const { exponent, significand } =
      typeof value === 'bigint' ? decomposeBigInt(value, type.digits) : decomposeDouble(value, type.digits)
    const fractionBytes = getFloatValueSize(type) - 2
    // x87 stores the leading one explicitly. In binary128 the bit is implicit, and this write truncates it.
    writeUnsigned(bytes, offset, fractionBytes, significand)
    bytes.writeUInt16LE((value < 0 || Object.is(value, -0) ? 0x8000 : 0) | exponent, offset + fractionBytes)
  }
}

/** A normalised significand of `digits` bits, and an exponent with `long double`'s bias. */
interface FloatComponents {
  exponent: number
  significand: bigint
}

function decomposeBigInt(value: bigint, digits: number): FloatComponents {
  if (value === 0n) return { exponent: 0, significand: 0n }
  const magnitude = value < 0n ? -value : value
  const bitLength = magnitude.toString(2).length
  return { exponent: bitLength - 1 + EXPONENT_BIAS, significand: magnitude << BigInt(digits - bitLength) }
}

function decomposeDouble(value: number, digits: number): FloatComponents {
  if (value === 0) return { exponent: 0, significand: 0n }
  if (!Number.isFinite(value))
    return { exponent: EXPONENT_ALL_ONES, significand: (Number.isNaN(value) ? 3n : 2n) << BigInt(digits - 2) }
  const subnormalShift = Math.abs(value) < 2 ** -1022 ? 64 : 0
  const bits = new BigUint64Array(Float64Array.of(Math.abs(value) * 2 ** subnormalShift).buffer)[0] as bigint
  return {
    exponent: Number(bits >> 52n) - 1023 - subnormalShift + EXPONENT_BIAS,
    significand: (BigInt.asUintN(52, bits) | (1n << 52n)) << BigInt(digits - 53),
  }
}
