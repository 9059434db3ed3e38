import { inspect } from 'node:util'
import { decodeText, findInvalidTextError, getTextSize } from './c-strings.ts'
import {
  type ArrayType,
  type CType,
  findUnsupportedTypeError,
  formatDeclaration,
  getTypeSize,
  isCharacter,
  isFlexibleArray,
  type PointerType,
  type RecordField,
  type RecordType,
} from './c-type.ts'
import type { MemoryAccess, NativeBytes } from './memory-access.ts'
import { isUninitialisedMember, recordCopies, uninitialisedGetters, unsupportedGetters } from './native-references.ts'
import { readFloat, readInteger } from './numbers.ts'
import { createPointer } from './pointer.ts'
import { getBitFieldSize, getValueSize, hasUninitialisedBits, readBits } from './scalars.ts'

/** A value's type and its offset in a buffer. */
export type ValueSlot = Pick<RecordField, 'type' | 'offset' | 'bits'>

export const UNINITIALISED_PLACEHOLDER: object = { [inspect.custom]: () => '<unset>', toJSON: () => '<unset>' }

/** Decodes C bytes to a JS value. Reports a finding if the value is an uninitialised scalar. */
export function decodeValue(memory: MemoryAccess, slot: ValueSlot, source: NativeBytes, description: string): unknown {
  const size = getUninitialisedSize(slot, source)
  if (size > 0)
    memory.reportUninitialisedRead(
      description,
      source.address === undefined ? undefined : { address: source.address + BigInt(slot.offset), size },
      { bytes: source.bytes, offset: slot.offset, size },
    )
  return decodeInitialised(memory, slot, source)
}

/** Returns the value's size if any bit is uninitialised, else 0. Structs and non-text arrays are checked per member. */
export function getUninitialisedSize({ type, offset, bits }: ValueSlot, source: NativeBytes): number {
  if (!source.unset || type.kind === 'record') return 0
  let size = bits ? getBitFieldSize(bits) : getValueSize(type)
  if (type.kind === 'complex')
    return [offset, offset + type.part.size].some((partOffset) =>
      hasUninitialisedBits(source, partOffset, getValueSize(type.part)),
    )
      ? size
      : 0
  if (type.kind === 'array') {
    if (!isCharacter(type.element)) return 0
    size = Math.min(
      size,
      getTextSize(source.bytes.subarray(offset, offset + size), type.element.size) + type.element.size,
    )
  }
  return hasUninitialisedBits(source, offset, size, bits) ? size : 0
}

function decodeInitialised(memory: MemoryAccess, { type, offset, bits }: ValueSlot, source: NativeBytes): unknown {
  const { bytes } = source
  switch (type.kind) {
    case 'integer':
      return retainIfHandle(
        memory,
        bits ? readBits(bytes, offset, bits, type.signed) : readInteger(bytes, offset, type.size, type.signed),
      )
    case 'bool':
      return (bits ? readBits(bytes, offset, bits, false) : bytes[offset]) !== 0
    case 'float':
      return readFloat(bytes, offset, type)
    case 'complex':
      return { re: readFloat(bytes, offset, type.part), im: readFloat(bytes, offset + type.part.size, type.part) }
    case 'pointer':
      return decodePointer(memory, type, bytes.readBigUInt64LE(offset))
    case 'array':
      return decodeArray(memory, type, source, offset)
    case 'record':
      return decodeRecord(memory, type, source, offset)
    default:
      return undefined
  }
}

function retainIfHandle(memory: MemoryAccess, integer: number | bigint): number | bigint {
  if (integer > 0xffffffff) memory.receiveInteger(integer)
  return integer
}

function decodePointer(memory: MemoryAccess, { target }: PointerType, address: bigint): unknown {
  if (address === 0n) return null
  const location = memory.receivePointer(address)
  return target.kind === 'function' ? memory.wrapFunctionPointer(location, target) : createPointer(location, target)
}

function decodeArray(memory: MemoryAccess, type: ArrayType, source: NativeBytes, offset: number): unknown {
  const { element } = type
  if (!isCharacter(element)) return decodeElements(memory, element, type.length ?? 0, source, offset)
  return decodeText(sliceText(type, source, offset), element.size)
}

function sliceText(type: ArrayType, source: NativeBytes, offset: number): Buffer {
  const bytes = source.bytes.subarray(offset, offset + getTypeSize(type))
  return bytes.subarray(0, getTextSize(bytes, getTypeSize(type.element)))
}

/** Returns an error if the member has no JS representation. The other members of its struct remain readable. */
export function findUnsupportedMemberError(
  { type, offset }: ValueSlot,
  source: NativeBytes,
  description: string,
): Error | undefined {
  const isWideText = type.kind === 'array' && type.size && isCharacter(type.element) && type.element.size > 1
  return isWideText
    ? findInvalidTextError(sliceText(type, source, offset), getTypeSize(type.element))
    : findUnsupportedTypeError(type, description)
}

export function decodeElements(
  memory: MemoryAccess,
  type: CType,
  length: number,
  source: NativeBytes,
  offset: number,
): unknown[] {
  const values: unknown[] = []
  for (let index = 0; index < length; index++)
    defineMember(
      memory,
      values,
      index,
      { type, offset: offset + index * getTypeSize(type) },
      source,
      `element ${index}`,
    )
  return values
}

function decodeRecord(memory: MemoryAccess, type: RecordType, source: NativeBytes, offset: number): object {
  const record = {}
  for (const field of type.fields()) {
    if (!isCopiedField(field) && !findUnsupportedTypeError(field.type, field.name)) continue
    defineMember(
      memory,
      record,
      field.name,
      { ...field, offset: offset + field.offset },
      source,
      `member ${field.name} of ${formatDeclaration(type)}`,
    )
  }
  recordOriginalBytes(record, type, source, offset)
  return record
}

/** Returns the fields that a JS copy of the struct contains. */
export function getCopiedFields(type: RecordType): RecordField[] {
  return type.fields().filter(isCopiedField)
}

function isCopiedField({ type }: RecordField): boolean {
  return type.size !== undefined && !isFlexibleArray(type)
}

/** Records the struct's bytes, so that members that JS does not modify return to C bit for bit. */
export function recordOriginalBytes(record: object, type: RecordType, source: NativeBytes, offset: number): void {
  const copyRecordBytes = (bytes: Buffer): Buffer => Buffer.from(bytes.subarray(offset, offset + getTypeSize(type)))
  const initialisedKeys = Object.keys(record).filter((key) => !isUninitialisedMember(record, key))
  const members = new Map(initialisedKeys.map((key) => [key, (record as Record<string, unknown>)[key]]))
  recordCopies.set(record, {
    id: type.id,
    source: { bytes: copyRecordBytes(source.bytes), unset: source.unset && copyRecordBytes(source.unset) },
    members,
  })
}

/** Defines `object[key]`. An uninitialised member becomes a getter, so that it is a finding only if JS reads it. */
export function defineMember(
  memory: MemoryAccess,
  object: object,
  key: string | number,
  slot: ValueSlot,
  source: NativeBytes,
  description: string,
): void {
  const isInitialised = getUninitialisedSize(slot, source) === 0
  const unsupportedError =
    isInitialised || slot.type.size === undefined ? findUnsupportedMemberError(slot, source, description) : undefined
  if (isInitialised && !unsupportedError) {
    ;(object as Record<string | number, unknown>)[key] = decodeInitialised(memory, slot, source)
    return
  }
  const get = (): unknown => {
    if (unsupportedError) throw unsupportedError
    return decodeValue(memory, slot, { ...source, address: undefined }, description)
  }
  const set = (value: unknown): void =>
    void Object.defineProperty(object, key, { value, writable: true, enumerable: true, configurable: true })
  if (unsupportedError) {
    unsupportedGetters.add(get)
    Object.defineProperty(object, key, { get, set, enumerable: false, configurable: true })
    return
  }
  uninitialisedGetters.add(get)
  Object.defineProperty(object, key, { get, set, enumerable: true, configurable: true })
  for (const formatHook of [inspect.custom, 'toJSON'])
    Object.defineProperty(object, formatHook, { value: toPrintable, configurable: true })
}

/** Substitutes a placeholder for each uninitialised member, since printing must not count as a read. */
function toPrintable(this: Record<string, unknown>): object {
  const entries = Object.keys(this).map((key) => [
    key,
    isUninitialisedMember(this, key) ? UNINITIALISED_PLACEHOLDER : this[key],
  ])
  return Array.isArray(this) ? entries.map(([, value]) => value) : Object.fromEntries(entries)
}
