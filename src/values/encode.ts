import { MemvetError } from '../errors.ts'
import { requireTransferWithinLimit } from '../forkserver/transfer-limit.ts'
import type { AnyFunction } from '../options.ts'
import { formatBriefValue, formatCount } from '../text.ts'
import { encodeText } from './c-strings.ts'
import {
  type ArrayType,
  type CType,
  createPointerType,
  type FunctionType,
  findUnsupportedTypeError,
  formatDeclaration,
  getTypeSize,
  isByte,
  isCharacter,
  isCompatible,
  isFlexibleArray,
  type PointerType,
  type RecordField,
  type RecordType,
} from './c-type.ts'
import { allocateEncodedValue, type EncodedBlock, type EncodedValue, type MemoryAccess } from './memory-access.ts'
import {
  evaluateCallMacro,
  getNativeReference,
  isUninitialisedMember,
  type NativeReference,
  recordCopies,
  TypedValue,
} from './native-references.ts'
import { writeFloat, writeInteger } from './numbers.ts'
import { Pointer } from './pointer.ts'
import {
  checkBool,
  checkFloat,
  checkInteger,
  createWrongTypeError,
  type LazyLabel,
  markUninitialised,
  writeBits,
} from './scalars.ts'
import { getTypedArrayNames, hasElementType, isBinary, toSharedBuffer } from './typed-arrays.ts'

/** The longest pointer chain from an argument to a JS object. Documented in docs/calling-c.md. */
const MAX_POINTER_CHAIN_DEPTH = 2048

/** Encodes JS values as C bytes, for one call or one write. Nothing is sent until every value is validated. */
export class ValueEncoder {
  readonly #memory: MemoryAccess
  /** One block per JS object, however often the object is passed. This map also terminates cycles. */
  #blocks: Map<unknown, EncodedBlock> | undefined
  /** Blocks that are not yet encoded. A queue replaces recursion, so that a long list cannot overflow the stack. */
  #pendingBlocks: { block: EncodedBlock; target: CType; label: LazyLabel }[] = []

  constructor(memory: MemoryAccess) {
    this.#memory = memory
  }

  /** Encodes one value of `type` into a new buffer, which is sized to include any flexible array. */
  encodeValue(type: CType, value: unknown, label: LazyLabel): EncodedValue {
    const encoded = allocateEncodedValue(getEncodedSize(type, value))
    encoded.valueType = type
    this.encodeInto(type, value, encoded, 0, label)
    return encoded
  }

  encodeInto(type: CType, input: unknown, encoded: EncodedValue, offset: number, label: LazyLabel): void {
    this.#encodeShallow(type, input, encoded, offset, label)
    for (let depth = 1; this.#pendingBlocks.length > 0; depth++) {
      if (depth > MAX_POINTER_CHAIN_DEPTH) throw createChainDepthError(label)
      const level = this.#pendingBlocks
      this.#pendingBlocks = []
      for (const { block, target, label: blockLabel } of level) {
        if (Array.isArray(block.value)) this.#encodeElements(target, block.value, block, 0, blockLabel)
        else this.#encodeShallow(target, block.value, block, 0, blockLabel)
      }
    }
  }

  #encodeShallow(type: CType, rawInput: unknown, encoded: EncodedValue, offset: number, label: LazyLabel): void {
    const input = evaluateCallMacro(rawInput)
    if (type.kind === 'pointer') {
      this.#encodePointer(type, input, encoded, offset, label)
      return
    }
    const value = input instanceof TypedValue ? input.value : input
    if (type.kind === 'integer') writeInteger(encoded.bytes, offset, type.size, checkInteger(type, value, label))
    else if (type.kind === 'float') writeFloat(encoded.bytes, offset, type, checkFloat(type, value, label))
    else if (type.kind === 'bool') encoded.bytes[offset] = checkBool(type, value, label)
    else if (type.kind === 'record') this.#encodeRecord(type, value, encoded, offset, label)
    else if (type.kind === 'array') this.#encodeArray(type, value, encoded, offset, label)
    else if (type.kind === 'complex') {
      const { re, im = 0 } = (typeof value === 'object' && value ? value : { re: value }) as {
        re?: unknown
        im?: unknown
      }
      this.#encodeShallow(type.part, re, encoded, offset, () => `${label()}.re`)
      this.#encodeShallow(type.part, im, encoded, offset + type.part.size, () => `${label()}.im`)
    } else throw findUnsupportedTypeError(type, label()) ?? createWrongTypeError(label, type, 'no value', value)
  }

  /** External callers may pass only a bit-field, since only `encodeInto` encodes the blocks behind pointers. */
  encodeField(
    { type, bits }: Pick<RecordField, 'type' | 'bits'>,
    value: unknown,
    encoded: EncodedValue,
    offset: number,
    label: LazyLabel,
  ): void {
    // A struct that was copied from C starts from its original bytes, in which this member may be uninitialised.
    if (encoded.unset) markUninitialised(encoded, offset, type.size ?? 0, false, bits)
    if (!bits) this.#encodeShallow(type, value, encoded, offset, label)
    else
      writeBits(
        encoded.bytes,
        offset,
        bits,
        type.kind === 'integer' ? checkInteger(type, value, label, bits.width) : checkBool(type, value, label),
      )
  }

  #encodePointer(type: PointerType, value: unknown, encoded: EncodedValue, offset: number, label: LazyLabel): void {
    const { target } = type
    const reference = getNativeReference(value)
    let address = 0n
    if (reference) address = this.#getCheckedAddress(reference, type, label)
    else if (value instanceof TypedValue) {
      const cast = TypedValue.getType(value)
      if (cast.kind !== 'pointer' || !isCompatible(cast.target, target))
        throw createTypeMismatchError(label, type, cast)
      this.#encodePointer(cast, value.value, encoded, offset, label)
      return
    } else if (target.kind === 'function' && value !== null) {
      if (typeof value !== 'function') throw createWrongTypeError(label, type, 'a function or null', value)
      requireKnownParameters(value as AnyFunction, target, label)
      address = this.#memory.getCallbackAddress(value as AnyFunction, target)
    } else if (value !== null) encoded.links.push({ offset, target: this.#getOrCreateBlock(type, value, label) })
    encoded.bytes.writeBigUInt64LE(address, offset)
  }

  #getCheckedAddress(reference: NativeReference, type: PointerType, label: LazyLabel): bigint {
    if (!isCompatible(reference.target, type.target))
      throw createTypeMismatchError(label, type, createPointerType(reference.target))
    return this.#memory.getAddress(reference.getLocation())
  }

  #getOrCreateBlock(type: PointerType, value: unknown, label: LazyLabel): EncodedBlock {
    const { target } = type
    const acceptsString = isByte(target) || isCharacter(target) || target.kind === 'void'
    if (typeof value === 'string' && acceptsString)
      return { bytes: encodeText(value, target.size ?? 1), links: [], value, type: target }
    const existing = this.#blocks?.get(value)
    if (existing) {
      // The block is copied back if any of its uses is non-const.
      if (existing.type.const)
        existing.type =
          isCompatible(existing.type, target) && target.kind !== 'void'
            ? target
            : { ...existing.type, const: target.const }
      return existing
    }
    const isSingleObject = isPlainObject(value) && (target.kind === 'record' || target.kind === 'complex')
    let encoded: EncodedValue
    if (isBinary(value) && hasElementType(value, target)) encoded = { bytes: toSharedBuffer(value), links: [] }
    else if (Array.isArray(value) && target.size !== undefined)
      encoded = allocateWithinLimit(target.size * value.length, label)
    else if (isSingleObject && target.size !== undefined)
      encoded = allocateWithinLimit(getEncodedSize(target, value), label)
    else
      throw (
        findUnsupportedTypeError(target, label()) ??
        createWrongTypeError(label, type, describeAcceptedValues(target, acceptsString), value)
      )
    const block: EncodedBlock = { ...encoded, value, type: target }
    this.#blocks ??= new Map()
    this.#blocks.set(value, block)
    if (!isBinary(value)) this.#pendingBlocks.push({ block, target, label })
    return block
  }

  #encodeArray(type: ArrayType, value: unknown, encoded: EncodedValue, offset: number, label: LazyLabel): void {
    const { element } = type
    const capacity = isFlexibleArray(type) ? encoded.bytes.length - offset : getTypeSize(type)
    const createOverflowError = (size: number): RangeError =>
      new RangeError(
        `${label()} is ${formatDeclaration(type)}, with capacity for ${formatCount(capacity / getTypeSize(element), 'element')}, but got ${size / getTypeSize(element)}.`,
      )
    const acceptsString = isByte(element) || isCharacter(element)
    if (Array.isArray(value)) {
      if (value.length * getTypeSize(element) > capacity) throw createOverflowError(value.length * getTypeSize(element))
      this.#encodeElements(element, value, encoded, offset, label)
      return
    }
    const isText = typeof value === 'string' && acceptsString
    if (!isText && !(isBinary(value) && hasElementType(value, element)))
      throw createWrongTypeError(label, type, acceptsString ? 'a string, an array or bytes' : 'an array', value)
    const bytes = isText ? encodeText(value, getTypeSize(element)) : toSharedBuffer(value as ArrayBufferView)
    // As in C, a string that exactly fills the array leaves out its NUL.
    const requiredSize = bytes.length - (isText ? getTypeSize(element) : 0)
    if (requiredSize > capacity) throw createOverflowError(requiredSize)
    bytes.copy(encoded.bytes, offset, 0, Math.min(capacity, bytes.length))
  }

  #encodeElements(element: CType, values: unknown[], encoded: EncodedValue, offset: number, label: LazyLabel): void {
    const size = getTypeSize(element)
    for (let index = 0; index < values.length; index++) {
      const memberOffset = offset + index * size
      if (isUninitialisedMember(values, index)) markUninitialised(encoded, memberOffset, size, true)
      else if (index in values)
        this.#encodeShallow(element, values[index], encoded, memberOffset, () => `${label()}[${index}]`)
    }
  }

  #encodeRecord(type: RecordType, value: unknown, encoded: EncodedValue, offset: number, label: LazyLabel): void {
    const size = getTypeSize(type)
    const view = getNativeReference(value)
    if (value instanceof Pointer || (view && !isCompatible(view.target, type))) {
      throw new TypeError(
        `${label()} is ${formatDeclaration(type)}, by value, but got ${formatDeclaration(createPointerType((view as NativeReference).target))}. To pass what a Pointer points to, use its .value.`,
      )
    }
    if (!isPlainObject(value)) throw createWrongTypeError(label, type, 'an object', value)
    const recorded = recordCopies.get(value)
    const recordCopy = recorded?.id === type.id ? recorded : undefined
    const source = view ? this.#memory.read(view.getLocation(), size) : recordCopy?.source
    if (source) {
      source.bytes.copy(encoded.bytes, offset, 0, size)
      if (source.unset) {
        encoded.unset ??= Buffer.alloc(encoded.bytes.length)
        source.unset.copy(encoded.unset, offset, 0, size)
      }
    }
    if (view) return
    const fields = type.fields()
    for (const key of Object.keys(value)) {
      const field = fields.find(({ name }) => name === key)
      if (!field)
        throw new TypeError(
          `${label()} is ${formatDeclaration(type)}, which has no member "${key}". It has: ${fields.map(({ name }) => name).join(', ')}.`,
        )
      const memberOffset = offset + field.offset
      if (isUninitialisedMember(value, key)) {
        if (!recordCopy) markUninitialised(encoded, memberOffset, field.type.size ?? 0, true, field.bits)
        continue
      }
      const member = value[key]
      if (member === undefined || (recordCopy && this.#isUnchanged(field, member, recordCopy))) continue
      if (recordCopy && !field.bits) encoded.bytes.fill(0, memberOffset, memberOffset + (field.type.size ?? 0))
      this.encodeField(field, member, encoded, memberOffset, () => `${label()}.${key}`)
    }
  }

  /** Re-encoding an unmodified member would lose bits, or undo a change to another member of its union. */
  #isUnchanged(
    field: RecordField,
    member: unknown,
    recordCopy: NonNullable<ReturnType<typeof recordCopies.get>>,
  ): boolean {
    if (!Object.is(recordCopy.members.get(field.name), member)) return false
    if (typeof member !== 'object' || member === null || isFlexibleArray(field.type)) return true
    if (!field.overlaps) return false
    const originalBytes = recordCopy.source.bytes.subarray(field.offset, field.offset + getTypeSize(field.type))
    const reencoded: EncodedValue = { bytes: Buffer.from(originalBytes), links: [] }
    this.#encodeShallow(field.type, member, reencoded, 0, () => field.name)
    return reencoded.links.length === 0 && reencoded.bytes.equals(originalBytes)
  }
}

function createChainDepthError(label: LazyLabel): MemvetError {
  return new MemvetError(
    'LIMIT_EXCEEDED',
    `${label()} contains a chain of more than ${MAX_POINTER_CHAIN_DEPTH} pointers, which is the limit. Make each node with $.new, and link those.`,
  )
}

/** Arguments beyond the declared parameters have no types, so the callback would receive `undefined` for them. */
function requireKnownParameters(fn: AnyFunction, type: FunctionType, label: LazyLabel): void {
  if (!(type.variadic || type.unprototyped) || fn.length <= type.parameters.length) return
  throw new MemvetError(
    'UNSUPPORTED',
    `${label()} is ${formatDeclaration(createPointerType(type))}, which gives the types of ${formatCount(type.parameters.length, 'argument')}, but the callback takes ${fn.length}. Write the callback in "code", or $.cast it to a type that lists them all.`,
  )
}

function isPlainObject(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === 'object' &&
    value !== null &&
    !Array.isArray(value) &&
    !isBinary(value) &&
    !(value instanceof Promise)
  )
}

function allocateWithinLimit(size: number, label: LazyLabel): EncodedValue {
  requireTransferWithinLimit(size, label())
  return allocateEncodedValue(size)
}

/** Returns the byte size of `value` encoded as `type`, which may be or end in a flexible array. */
export function getEncodedSize(type: CType, value: unknown): number {
  if (type.kind === 'array' && isFlexibleArray(type)) {
    if (typeof value === 'string') return encodeText(value, getTypeSize(type.element)).length
    if (isBinary(value)) return value.byteLength
    if (Array.isArray(value)) return value.length * getTypeSize(type.element)
    if (type.length === 0) return 0
    throw new TypeError(
      `${formatDeclaration(type)} takes its length from an array, a string or bytes, but got ${formatBriefValue(value)}.`,
    )
  }
  const lastField =
    type.kind === 'record' && isPlainObject(value) && !getNativeReference(value) ? type.fields().at(-1) : undefined
  const flexibleValue =
    lastField && isFlexibleArray(lastField.type) ? (value as Record<string, unknown>)[lastField.name] : undefined
  return Math.max(
    getTypeSize(type),
    lastField && flexibleValue !== undefined && !(flexibleValue instanceof Pointer)
      ? lastField.offset + getEncodedSize(lastField.type, flexibleValue)
      : 0,
  )
}

function createTypeMismatchError(label: LazyLabel, expected: CType, actual: CType): TypeError {
  const expandedType =
    expected.kind === 'pointer' && expected.aliases.length > 0
      ? ` (${formatDeclaration(createPointerType(expected.target))})`
      : ''
  return new TypeError(
    `${label()} is ${formatDeclaration(expected)}${expandedType}, but got ${formatDeclaration(actual)}. If that is meant, cast it with $.cast.`,
  )
}

function describeAcceptedValues(target: CType, acceptsString: boolean): string {
  const typedArray = target.kind === 'void' ? 'typed array' : getTypedArrayNames(target)[0]
  const kinds = [
    acceptsString && 'a string',
    'a Pointer',
    typedArray && `a${/^I/.test(typedArray) ? 'n' : ''} ${typedArray}`,
    target.size !== undefined && 'an array',
    target.size !== undefined && target.kind === 'record' && 'an object',
  ]
  return `${kinds.filter(Boolean).join(', ')} or null`
}
