import { COPY } from '../forkserver/protocol.ts'
import { type CType, findUnsupportedTypeError, formatDeclaration, getTypeSize, isFlexibleArray } from './c-type.ts'
import { defineMember, getCopiedFields, getUninitialisedSize, recordOriginalBytes, type ValueSlot } from './decode.ts'
import type { EncodedBlock, MemoryAccess, NativeBytes } from './memory-access.ts'
import { getNativeReference, isUninitialisedMember, isUnsupportedMember } from './native-references.ts'
import { getBitFieldSize } from './scalars.ts'
import { isBinary, toSharedBuffer } from './typed-arrays.ts'

type Container = Record<string | number, unknown>

export function getCopyBackMode({ value, type }: EncodedBlock): number {
  if (typeof value === 'string' || type.const) return COPY.nothing
  // A partly filled buffer is not a finding, so its undefined-bit mask is not needed.
  return isBinary(value) ? COPY.bytes : COPY.withUnset
}

/** Copies what C wrote to an argument's block back into the JS value. Members that C did not modify are preserved. */
export class ArgumentUpdater {
  readonly #memory: MemoryAccess
  readonly #sentBytes: Buffer
  readonly #returned: NativeBytes
  /** The JS value of each block in the call, to resolve pointers that C only copied or swapped. */
  readonly #valuesByAddress: Map<bigint, unknown>

  constructor(memory: MemoryAccess, sentBytes: Buffer, returned: NativeBytes, values: Map<bigint, unknown>) {
    this.#memory = memory
    this.#sentBytes = sentBytes
    this.#returned = returned
    this.#valuesByAddress = values
  }

  updateBlock({ value, type }: EncodedBlock): void {
    if (Array.isArray(value)) this.#updateElements(value, type, 0)
    else this.#updateMember({ value }, 'value', { type, offset: 0 }, formatDeclaration(type))
  }

  #updateElements(values: unknown[], type: CType, offset: number, length: number = values.length): void {
    for (let index = 0; index < length; index++) {
      this.#updateMember(
        values as unknown as Container,
        index,
        { type, offset: offset + index * getTypeSize(type) },
        `element ${index}`,
      )
    }
  }

  #updateMember(container: Container, key: string | number, slot: ValueSlot, description: string): void {
    const { type, offset, bits } = slot
    const { bytes } = this.#returned
    const current =
      isUninitialisedMember(container, key) || isUnsupportedMember(container, key) ? undefined : container[key]
    const isJsObject = typeof current === 'object' && current !== null && !getNativeReference(current)
    if (isJsObject && type.kind !== 'pointer') {
      if (isBinary(current)) bytes.copy(toSharedBuffer(current), 0, offset)
      else if (type.kind === 'array')
        this.#updateElements(current as unknown[], type.element, offset, type.length || undefined)
      else this.#updateMembers(current as Container, type, offset)
      return
    }
    if (findUnsupportedTypeError(type, description))
      defineMember(this.#memory, container, key, slot, this.#returned, description)
    if (type.size === undefined || isFlexibleArray(type)) return
    const end = offset + (bits ? getBitFieldSize(bits) : getTypeSize(type))
    const isInitialised = getUninitialisedSize(slot, this.#returned) === 0
    if (current !== undefined && isInitialised && bytes.compare(this.#sentBytes, offset, end, offset, end) === 0) return
    const pointee =
      isInitialised && type.kind === 'pointer' ? this.#valuesByAddress.get(bytes.readBigUInt64LE(offset)) : undefined
    if (pointee === undefined) defineMember(this.#memory, container, key, slot, this.#returned, description)
    else container[key] = pointee
  }

  #updateMembers(object: Container, type: CType, offset: number): void {
    if (type.kind === 'complex') {
      this.#updateMember(object, 're', { type: type.part, offset }, 'the real part')
      this.#updateMember(object, 'im', { type: type.part, offset: offset + type.part.size }, 'the imaginary part')
    }
    if (type.kind !== 'record' || Object.isFrozen(object)) return
    for (const field of type.fields()) {
      if (isFlexibleArray(field.type) && !(field.name in object)) continue
      this.#updateMember(
        object,
        field.name,
        { ...field, offset: offset + field.offset },
        `member ${field.name} of ${formatDeclaration(type)}`,
      )
    }
    if (getCopiedFields(type).length === type.fields().length) recordOriginalBytes(object, type, this.#returned, offset)
  }
}
