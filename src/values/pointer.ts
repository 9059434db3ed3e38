import { inspect } from 'node:util'
import { formatBriefValue } from '../text.ts'
import { decodeText } from './c-strings.ts'
import {
  type CType,
  createArrayType,
  createPointerType,
  formatDeclaration,
  getTypeSize,
  isCharacter,
} from './c-type.ts'
import { decodeElements, getUninitialisedSize } from './decode.ts'
import { ValueEncoder } from './encode.ts'
import { type MemoryLocation, type NativeBytes, offsetLocation } from './memory-access.ts'
import { type NativeReference, nativeReferences } from './native-references.ts'
import { loadValue, MAX_PREVIEW_ELEMENTS, previewValue, storeValue } from './views.ts'

function getReference(pointer: Pointer): NativeReference {
  return nativeReferences.get(pointer) as NativeReference
}

function describePointer(pointer: Pointer): string {
  return `Pointer<${formatDeclaration(createPointerType(getReference(pointer).target))}> 0x${pointer.address.toString(16)}`
}

function requireCount(value: number | undefined, method: string, minimum = 0): number {
  if (value === undefined)
    throw new TypeError(`${method}() needs a count, since the length of this Pointer's target is unknown.`)
  if (!Number.isSafeInteger(value) || value < minimum)
    throw new RangeError(
      `${method}() takes a whole number${minimum === 0 ? ' from 0 up' : ''}, but got ${formatBriefValue(value)}.`,
    )
  return value
}

/** Creates a `Pointer`, or an instance of the subclass that `prototype` belongs to. */
export function createPointer(
  location: MemoryLocation,
  target: CType,
  length?: number,
  prototype: object = Pointer.prototype,
): Pointer {
  const pointer = Object.create(prototype)
  pointer.address = location.address
  nativeReferences.set(pointer, { getLocation: () => location, target, length })
  return pointer
}

/** A C pointer. Every access through it is checked: freed or uninitialised memory is a finding, never garbage. */
// biome-ignore lint/suspicious/noExplicitAny: without generated types, C values have no static type
export class Pointer<T = any, Name extends string = any> {
  declare readonly address: bigint
  /** A compile-time brand that distinguishes pointer types. It has no run-time value. */
  declare readonly pointsTo?: Name

  protected constructor() {
    throw new TypeError('A Pointer comes from C, $.new, $.malloc or $.cast.')
  }

  /** The pointee. A struct or an array is a live view: `p.value.x = 1` writes to C. */
  get value(): T {
    const { getLocation, target } = getReference(this)
    return loadValue(getLocation(), { type: target, offset: 0 }, `the ${formatDeclaration(target)}`) as T
  }

  set value(value: T) {
    const { getLocation, target } = getReference(this)
    storeValue(getLocation(), { type: target, offset: 0 }, value, () => 'The value')
  }

  /** `p[index]` in C. */
  at(index: number): T {
    const { getLocation, target } = getReference(this)
    return loadValue(
      getLocation(),
      { type: target, offset: requireCount(index, 'at', Number.NEGATIVE_INFINITY) * getTypeSize(target) },
      `element ${index}`,
    ) as T
  }

  /** `p + count` in C. For a `void *`, `count` is in bytes. */
  offset(count: number): Pointer<T, Name> {
    const { getLocation, target, length } = getReference(this)
    const bytes =
      requireCount(count, 'offset', Number.NEGATIVE_INFINITY) * (target.kind === 'void' ? 1 : getTypeSize(target))
    return createPointer(
      offsetLocation(getLocation(), bytes),
      target,
      length === undefined ? undefined : length - count,
    )
  }

  /** `&p->name` in C. For an array member, a pointer to its first element. */
  field(name: string): Pointer {
    const { getLocation, target } = getReference(this)
    const field = target.kind === 'record' ? target.fields().find((candidate) => candidate.name === name) : undefined
    if (!field || field.bits)
      throw new TypeError(`${formatDeclaration(target)} has no member ${formatBriefValue(name)} with an address.`)
    return createDecayedPointer(offsetLocation(getLocation(), field.offset), field.type)
  }

  /** The text up to its NUL, or exactly `count` characters. */
  string(count?: number): string {
    const { getLocation, target } = getReference(this)
    const characterSize = isCharacter(target) ? target.size : 1
    const bytes =
      count === undefined
        ? readText(getLocation(), characterSize)
        : readInitialisedBytes(getLocation(), requireCount(count, 'string') * characterSize)
    return decodeText(bytes, characterSize)
  }

  /** A copy of `count` bytes. For a block from `$.new`, `count` defaults to the block's size. */
  bytes(count?: number): Buffer {
    const { getLocation, target, length } = getReference(this)
    const size = requireCount(count ?? (length === undefined ? undefined : length * getTypeSize(target)), 'bytes')
    // Struct padding is legitimately uninitialised.
    return target.kind === 'record' && target.size
      ? getLocation().memory.read(getLocation(), size).bytes
      : readInitialisedBytes(getLocation(), size)
  }

  /** A copy of `count` elements. For a block from `$.new`, `count` defaults to the block's length. */
  array(count?: number): T[] {
    const { getLocation, target, length } = getReference(this)
    const elementCount = requireCount(count ?? length, 'array')
    const { memory, address } = getLocation()
    const size = getTypeSize(target)
    const source: NativeBytes = memory.read(getLocation(), elementCount * size)
    for (let index = 0; source.unset && index < elementCount; index++) {
      if (getUninitialisedSize({ type: target, offset: index * size }, source) > 0)
        memory.reportUninitialisedRead(`element ${index}`, { address: address + BigInt(index * size), size })
    }
    return decodeElements(memory, target, elementCount, source, 0) as T[]
  }

  /** Writes consecutive elements: an array, a typed array, or a string with its NUL. */
  write(values: readonly T[] | ArrayBufferView | string): void {
    const { getLocation, target } = getReference(this)
    const { memory } = getLocation()
    const element = target.kind === 'void' ? memory.parseType('unsigned char') : target
    memory.write(
      getLocation(),
      new ValueEncoder(memory).encodeValue(createArrayType(element, undefined), values, () => 'The data'),
    )
  }

  /** The same address as another pointer type, such as `'char *'`. */
  // biome-ignore lint/suspicious/noExplicitAny: the type is named by a string
  cast<U = any>(type: string): Pointer<U> {
    const location = getReference(this).getLocation()
    return castLocation(location, location.memory.parseType(type)) as Pointer<U>
  }

  toString(): string {
    return describePointer(this)
  }

  toJSON(): string {
    return describePointer(this)
  }

  [inspect.custom](depth: number, options: Parameters<typeof inspect>[1]): string {
    const { getLocation, target, length } = getReference(this)
    const summary = describePointer(this)
    if (depth < 2 || !target.size) return summary
    const previewType =
      length === undefined && !isCharacter(target)
        ? target
        : createArrayType(target, length && Math.min(length, MAX_PREVIEW_ELEMENTS))
    return `${summary} → ${inspect(previewValue(getLocation(), previewType), { ...(options as object), depth: depth - 1 })}`
  }
}

export function createDecayedPointer(location: MemoryLocation, type: CType): Pointer {
  return type.kind === 'array'
    ? createPointer(location, type.element, type.length || undefined)
    : createPointer(location, type)
}

export function castLocation(location: MemoryLocation, type: CType): unknown {
  if (type.kind === 'array') return createDecayedPointer(location, type)
  if (type.kind !== 'pointer')
    throw new TypeError(
      `A pointer can be cast only to a pointer type, but got ${formatDeclaration(type)}. Did you mean '${formatDeclaration(createPointerType(type))}'?`,
    )
  if (location.address === 0n) return null
  return type.target.kind === 'function'
    ? location.memory.wrapFunctionPointer(location, type.target)
    : createPointer(location, type.target)
}

/** The host scans for the NUL only with 1- or 4-byte characters. With -fshort-wchar, `characterSize` is 2. */
function readText(location: MemoryLocation, characterSize: number): Buffer {
  if (characterSize !== 2) return location.memory.readText(location, characterSize)
  const characters: Buffer[] = []
  for (;;) {
    const character = readInitialisedBytes(offsetLocation(location, characterSize * characters.length), characterSize)
    if (character.readUInt16LE() === 0) return Buffer.concat(characters)
    characters.push(Buffer.from(character))
  }
}

function readInitialisedBytes(location: MemoryLocation, size: number): Buffer {
  const { bytes, unset } = location.memory.read(location, size)
  const firstUninitialised = unset?.findIndex(Boolean) ?? -1
  if (firstUninitialised >= 0)
    location.memory.reportUninitialisedRead(`byte ${firstUninitialised}`, {
      address: location.address + BigInt(firstUninitialised),
      size: 1,
    })
  return bytes
}
