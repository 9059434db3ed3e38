import { inspect } from 'node:util'
import {
  type ArrayType,
  type CType,
  createArrayType,
  findUnsupportedTypeError,
  formatDeclaration,
  getTypeSize,
  isCharacter,
  isFlexibleArray,
  type RecordType,
} from './c-type.ts'
import {
  decodeValue,
  findUnsupportedMemberError,
  getUninitialisedSize,
  UNINITIALISED_PLACEHOLDER,
  type ValueSlot,
} from './decode.ts'
import { ValueEncoder } from './encode.ts'
import { allocateEncodedValue, type EncodedValue, type MemoryLocation, offsetLocation } from './memory-access.ts'
import { nativeReferences } from './native-references.ts'
import { createDecayedPointer } from './pointer.ts'
import { getBitFieldSize, type LazyLabel } from './scalars.ts'

/** Reads and writes C memory in place. Structs and arrays are live views, which access C memory on every use. */

export const MAX_PREVIEW_ELEMENTS = 200
const INACCESSIBLE_PLACEHOLDER = { [inspect.custom]: () => '<freed or invalid>' }
const INVALID_TEXT_PLACEHOLDER = { [inspect.custom]: () => '<not text>' }

export function loadValue(base: MemoryLocation, { type, offset, bits }: ValueSlot, description: string): unknown {
  const unsupportedError = findUnsupportedTypeError(type, description)
  if (unsupportedError) throw unsupportedError
  const location = offsetLocation(base, offset)
  if (isFlexibleArray(type)) return createDecayedPointer(location, type)
  const size = bits ? getBitFieldSize(bits) : getTypeSize(type)
  if (type.kind === 'record') return createRecordView(location, type)
  if (type.kind === 'array' && !isCharacter(type.element)) return createArrayView(location, type)
  return decodeValue(
    location.memory,
    { type, offset: 0, bits },
    location.memory.read(location, size, type),
    description,
  )
}

export function storeValue(base: MemoryLocation, slot: ValueSlot, value: unknown, label: LazyLabel): void {
  const location = offsetLocation(base, slot.offset)
  const encoder = new ValueEncoder(location.memory)
  if (!slot.bits) {
    location.memory.write(location, encoder.encodeValue(slot.type, value, label))
    return
  }
  // The adjacent bits keep their values and their undefined-bit mask.
  const encoded: EncodedValue = {
    ...allocateEncodedValue(0),
    ...location.memory.read(location, getBitFieldSize(slot.bits)),
  }
  encoder.encodeField(slot, value, encoded, 0, label)
  location.memory.write(location, encoded)
}

/** Returns a copy for printing. Reports no finding, and registers no pointer as a leak-check root. */
export function previewValue(location: MemoryLocation, type: CType): unknown {
  if (type.kind === 'array' && isFlexibleArray(type)) {
    // The string's length is unknown, so binary-search for the longest readable prefix.
    let readableLength = 0
    for (let step = 128; step >= 1; step /= 2) {
      if (location.memory.peek(location, (readableLength + step) * getTypeSize(type.element))) readableLength += step
    }
    return readableLength === 0
      ? INACCESSIBLE_PLACEHOLDER
      : previewValue(location, createArrayType(type.element, readableLength))
  }
  const source = location.memory.peek(location, getTypeSize(type))
  if (!source) return INACCESSIBLE_PLACEHOLDER
  const slot = { type, offset: 0 }
  if (getUninitialisedSize(slot, source) > 0) return UNINITIALISED_PLACEHOLDER
  if (findUnsupportedMemberError(slot, source, '')) return INVALID_TEXT_PLACEHOLDER
  const previewMemory = Object.create(location.memory, {
    receivePointer: { value: (address: bigint): MemoryLocation => ({ ...location, address }) },
    receiveInteger: { value: () => {} },
    wrapFunctionPointer: { value: () => () => {} },
  })
  return decodeValue(previewMemory, slot, source, '')
}

function registerView<T extends object>(view: T, location: MemoryLocation, type: CType): T {
  nativeReferences.set(view, { getLocation: () => location, target: type })
  return view
}

function createRecordView(location: MemoryLocation, type: RecordType): object {
  const view = Object.defineProperty({}, inspect.custom, { value: () => previewValue(location, type) })
  for (const field of type.fields()) {
    Object.defineProperty(view, field.name, {
      enumerable: !findUnsupportedTypeError(field.type, field.name),
      get: () => loadValue(location, field, `member ${field.name} of ${formatDeclaration(type)}`),
      set: (value) => storeValue(location, field, value, () => `Member ${field.name} of ${formatDeclaration(type)}`),
    })
  }
  // Assigning to a misspelt member must throw, not create a property.
  return registerView(Object.preventExtensions(view), location, type)
}

function createArrayView(location: MemoryLocation, type: ArrayType): unknown[] {
  const length = type.length as number
  const parseIndex = (key: string | symbol): number =>
    typeof key === 'string' && /^-?\d+$/.test(key) ? Number(key) : Number.NaN
  const isInBounds = (key: string | symbol): boolean => parseIndex(key) >= 0 && parseIndex(key) < length
  const getSlot = (key: string | symbol): ValueSlot => ({
    type: type.element,
    offset: parseIndex(key) * getTypeSize(type.element),
  })
  const readElement = (key: string | symbol): unknown => loadValue(location, getSlot(key), `element ${String(key)}`)
  const sparseArray = Object.defineProperty(new Array(length), inspect.custom, {
    value: () => previewValue(location, type),
    configurable: true,
  })
  const view = new Proxy(sparseArray, {
    get: (target, key, receiver) => (isInBounds(key) ? readElement(key) : Reflect.get(target, key, receiver)),
    has: (target, key) => isInBounds(key) || Reflect.has(target, key),
    ownKeys: () => [...Array.from({ length }, (_, index) => String(index)), 'length'],
    getOwnPropertyDescriptor: (target, key) =>
      isInBounds(key)
        ? { get: () => readElement(key), enumerable: true, configurable: true }
        : Reflect.getOwnPropertyDescriptor(target, key),
    set: (_, key, value) => {
      if (!isInBounds(key)) throw new RangeError(`${formatDeclaration(type)} has no element ${String(key)}.`)
      storeValue(location, getSlot(key), value, () => `Element ${String(key)}`)
      return true
    },
  })
  return registerView(view, location, type)
}
