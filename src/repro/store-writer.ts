import { type CType, createArrayType, isByte, isFlexibleArray } from '../values/c-type.ts'
import { formatStringLiteral } from './c-text.ts'
import { hasFlexibleArrayMember, isAggregate, isSameType, listMembers, type Subobject } from './c-types.ts'
import { findObjectAt, formatDereference, type PointerLocation } from './expressions.ts'
import { getSubobjectSize, LiteralWriter, trimTrailingZeros, type ValueBytes } from './literals.ts'
import type { ProgramBuilder } from './program-builder.ts'

/** A run of zeros that is longer than this is written with `memset`. */
const MAX_LITERAL_ZERO_COUNT = 16

/** Generates the statements that store a byte buffer at a location. */
export class StoreWriter {
  readonly #builder: ProgramBuilder
  readonly #location: PointerLocation
  readonly #data: ValueBytes
  readonly #literals: LiteralWriter

  constructor(builder: ProgramBuilder, location: PointerLocation, data: ValueBytes) {
    this.#builder = builder
    this.#location = location
    this.#data = data
    this.#literals = new LiteralWriter(builder, data)
  }

  /** `offset` is relative both to the start of the buffer and to the location. */
  writeValue(type: CType, offset = 0): void {
    const slot = { type: this.#toSizedType(type, offset), offset }
    const isUninitialised = this.#literals.isUninitialised(slot)
    if (isUninitialised && !isAggregate(type)) return
    if (isUninitialised || hasFlexibleArrayMember(type)) this.#writeSubobjects(slot)
    else if (slot.type.kind === 'array') this.#writeArray(slot.type, offset)
    else {
      const lvalue = this.#builder.expressions.formatLvalue(this.#getLocation(offset), type)
      this.#builder.code.addStatement(`${lvalue} = ${this.#literals.formatExpression(slot)};`)
    }
  }

  /** JS writes a bit-field by writing back the bytes that contain it. */
  writeBitFields(): void {
    const { length } = this.#data.bytes
    // The struct may start before the written bytes.
    for (let distance = 0; distance <= Math.max(this.#location.offset, 0); distance++) {
      const listBitFields = (type: CType): Subobject[] =>
        listMembers(type).filter(
          (member) => member.bits && member.offset === distance && getSubobjectSize(member) === length,
        )
      const container = findObjectAt(this.#getLocation(-distance), (type) => listBitFields(type).length > 0)
      if (!container || container.type.const) continue
      for (const field of listBitFields(container.type)) this.#assignBits(container.text, { ...field, offset: 0 })
      return
    }
    this.writeValue(createArrayType(this.#builder.types.parse('unsigned char'), length))
  }

  #writeSubobjects(slot: Omit<Subobject, 'path'>): void {
    for (const subobject of this.#literals.listSubobjects(slot)) {
      if (subobject.bits)
        this.#assignBits(this.#builder.expressions.formatLvalue(this.#getLocation(slot.offset), slot.type), subobject)
      else this.writeValue(subobject.type, subobject.offset)
    }
  }

  #assignBits(container: string, field: Subobject): void {
    if (this.#literals.isUninitialised(field)) return
    const member = container.startsWith('*')
      ? formatDereference(container.slice(1), field.path)
      : container + field.path
    this.#builder.code.addStatement(`${member} = ${this.#literals.formatInitialiser(field)};`)
  }

  #writeArray(type: Extract<CType, { kind: 'array' }>, offset: number): void {
    const { code, expressions, requirements, types } = this.#builder
    const size = type.size ?? 0
    if (size === 0) return
    requirements.add('string.h')
    const bytes = this.#data.bytes.subarray(offset, offset + size)
    const member = findObjectAt(
      this.#getLocation(offset),
      (other) => other.kind === 'array' && isSameType(other.element, type.element),
    )
    const destination =
      member && !member.type.const ? member.text : expressions.formatAddress(this.#getLocation(offset))
    const hasPointers = Boolean(this.#data.pointers?.size)
    if (!hasPointers && size > 1 && bytes.every((byte) => byte === bytes[0])) {
      code.addStatement(`memset(${destination}, ${bytes[0]}, ${size});`)
      return
    }
    const slot = { type, offset }
    if (isByte(type.element)) {
      const trimmed = trimTrailingZeros(bytes)
      const isPadded = size - trimmed.length > MAX_LITERAL_ZERO_COUNT
      if (isPadded) code.addStatement(`memset(${destination}, 0, ${size});`)
      const copied = isPadded ? trimmed : bytes
      // A string literal supplies one terminating NUL.
      const text = formatStringLiteral(copied.at(-1) === 0 ? copied.subarray(0, -1) : copied)
      code.addStatement(`memcpy(${destination}, ${text}, ${copied.length});`)
    } else if (type.element.kind !== 'pointer' && !isAggregate(type.element) && !this.#builder.tryReserveStack(size)) {
      const values = `static ${types.formatDeclaration(types.toWritable(type), 'values')} = ${this.#literals.formatInitialiser(slot)};`
      code.addStatement(`{\n  ${values}\n  memcpy(${destination}, values, ${size});\n}`)
    } else code.addStatement(`memcpy(${destination}, (${this.#literals.formatExpression(slot)}), ${size});`)
  }

  /** Sizes a flexible array to cover the remaining bytes. */
  #toSizedType(type: CType, offset: number): CType {
    if (type.kind !== 'array' || !isFlexibleArray(type)) return type
    return createArrayType(type.element, Math.floor((this.#data.bytes.length - offset) / (type.element.size || 1)))
  }

  #getLocation(offset: number): PointerLocation {
    return { ...this.#location, offset: this.#location.offset + offset }
  }
}
