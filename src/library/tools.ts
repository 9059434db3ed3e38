import { requireTransferWithinLimit } from '../forkserver/transfer-limit.ts'
import type { AnyFunction } from '../options.ts'
import type { Callee } from '../session/host-state/call-log.ts'
import { formatBriefValue } from '../text.ts'
import {
  type CType,
  createArrayType,
  findUnsupportedTypeError,
  formatDeclaration,
  getTypeSize,
  isFlexibleArray,
} from '../values/c-type.ts'
import { getEncodedSize, ValueEncoder } from '../values/encode.ts'
import type { EncodedValue } from '../values/memory-access.ts'
import { evaluateCallMacro, getNativeReference, TypedValue } from '../values/native-references.ts'
import { roundToDigits, toNumberIfSafe } from '../values/numbers.ts'
import { castLocation, createDecayedPointer, type Pointer } from '../values/pointer.ts'
import { rawCallbacks } from './calls/callback-runner.ts'
import type { LibraryMemory } from './calls/library-memory.ts'

/** The memory and type operations of `lib.$`. */

/** `callee` and `entryPoint` attribute a leak of the block to its JS call site. */
export function allocateValue(
  memory: LibraryMemory,
  callee: Callee,
  entryPoint: AnyFunction,
  args: [type: string, init?: unknown],
): Pointer {
  const { type, init } = applyArrayLength(memory.parseType(args[0]), args[1])
  const size = init === undefined && !isFlexibleArray(type) ? getTypeSize(type) : getEncodedSize(type, init)
  let encoded: EncodedValue | undefined
  if (init !== undefined) {
    requireTransferWithinLimit(size, callee.name)
    encoded = new ValueEncoder(memory).encodeValue(type, init, () => `The value for ${callee.name}`)
  }
  const block = { size, type, isScoped: callee.name === '$.new' }
  const location = memory.allocateForUser(block, callee, entryPoint, args)
  if (encoded) memory.write(location, encoded)
  return createDecayedPointer(
    location,
    type.kind === 'array' ? createArrayType(type.element, size / getTypeSize(type.element)) : type,
  )
}

/** In `$.new('int[]', 10)`, `init` is the array length and not an initial value. */
function applyArrayLength(type: CType, init: unknown): { type: CType; init: unknown } {
  const isLength = typeof init === 'number' && Number.isSafeInteger(init) && init >= 0
  if (type.kind === 'array' && isFlexibleArray(type) && isLength)
    return { type: createArrayType(type.element, init), init: undefined }
  return { type, init }
}

export function freePointer(memory: LibraryMemory, pointer: unknown): void {
  if (pointer === null) return
  const reference = getNativeReference(pointer)
  if (!reference) {
    const hint =
      typeof pointer === 'string'
        ? ' A string is only a copy; get the pointer with $.raw, or use the function\'s "free" setting.'
        : ''
    throw new TypeError(`$.free takes a Pointer or null, but got ${formatBriefValue(pointer)}.${hint}`)
  }
  memory.free(reference.getLocation(), { name: '$.free', args: [pointer] })
}

export function extendLifetime<T>(memory: LibraryMemory, value: T): T {
  const reference = getNativeReference(value)
  if (reference) memory.keep(reference.getLocation())
  else if (typeof value === 'function') memory.keep(value as AnyFunction)
  else if (value !== null)
    throw new TypeError(
      `$.keep takes a Pointer or a callback, but got ${formatBriefValue(value)}. To keep a string or an array, put it in a block from $.new.`,
    )
  return value
}

export function createCallback(fn: AnyFunction, options: { raw?: boolean } = {}): AnyFunction {
  if (typeof fn !== 'function') throw new TypeError(`$.callback takes a function, but got ${formatBriefValue(fn)}.`)
  const unknown = Object.keys(options).find((name) => name !== 'raw')
  if (unknown) throw new TypeError(`$.callback has no option "${unknown}". Its one option is "raw".`)
  const callback = (...args: unknown[]): unknown => fn(...args)
  Object.defineProperties(callback, { name: { value: fn.name }, length: { value: fn.length } })
  if (options.raw) rawCallbacks.add(callback)
  return callback
}

export function castValue(memory: LibraryMemory, typeName: string, input: unknown): unknown {
  const type = memory.parseType(typeName)
  const value = input instanceof TypedValue ? input.value : evaluateCallMacro(input)
  const location = getNativeReference(value)?.getLocation()
  const number = location ? location.address : toNumeric(value)
  if (type.kind === 'pointer' || type.kind === 'array') {
    if (location) return castLocation(location, type)
    if (number === undefined) return new TypedValue(type, value)
    return castLocation({ memory, address: BigInt.asUintN(64, truncateToBigInt(number, type)) }, type)
  }
  if (type.kind === 'record' || type.kind === 'complex') {
    // Always throws, with a message that suggests the pointer type.
    if (location && type.kind === 'record') castLocation(location, type)
    return new TypedValue(type, value)
  }
  const converted =
    number === undefined || (location && type.kind === 'float') ? undefined : convertArithmetic(number, type)
  if (converted !== undefined) return new TypedValue(type, converted)
  throw (
    findUnsupportedTypeError(type, formatDeclaration(type)) ??
    new TypeError(`${formatBriefValue(value)} cannot be cast to ${formatDeclaration(type)}.`)
  )
}

function toNumeric(value: unknown): number | bigint | undefined {
  if (value === null || typeof value === 'boolean') return Number(value)
  return typeof value === 'number' || typeof value === 'bigint' ? value : undefined
}

/** Applies C's conversion between arithmetic types. */
function convertArithmetic(number: number | bigint, type: CType): number | bigint | boolean | undefined {
  if (type.kind === 'bool') return Number(number) !== 0
  if (type.kind === 'integer') {
    const wrap = type.signed ? BigInt.asIntN : BigInt.asUintN
    return toNumberIfSafe(wrap(8 * type.size, truncateToBigInt(number, type)))
  }
  if (type.kind !== 'float') return undefined
  const rounded = typeof number === 'bigint' ? roundToDigits(number, type.digits) : number
  if (type.size === 4) return Math.fround(Number(rounded))
  return type.size > 8 && typeof rounded === 'bigint' ? toNumberIfSafe(rounded) : Number(rounded)
}

function truncateToBigInt(number: number | bigint, type: CType): bigint {
  if (typeof number === 'bigint') return number
  if (Number.isFinite(number)) return BigInt(Math.trunc(number))
  throw new RangeError(`${formatBriefValue(number)} cannot be cast to ${formatDeclaration(type)}.`)
}
