import { type CType, type FloatType, type IntegerType, isByte, isCharacter } from '../values/c-type.ts'
import type { NativeBytes } from '../values/memory-access.ts'
import { readFloat, readInteger } from '../values/numbers.ts'
import { getBitFieldSize, getValueSize, hasUninitialisedBits, readBits } from '../values/scalars.ts'
import { isAddress } from './address-map.ts'
import { formatBracedList, formatStringLiteral, isMostlyPrintable } from './c-text.ts'
import { isAggregate, listMembers, listSubobjects, type Subobject } from './c-types.ts'
import type { CExpression } from './expressions.ts'
import type { ProgramBuilder } from './program-builder.ts'

/** Bytes that were passed to C, with the program's expression for each pointer in them, by offset. */
export interface ValueBytes extends NativeBytes {
  pointers?: Map<number, CExpression>
}

type ObjectSlot = Omit<Subobject, 'path'>

/** Above this, a list of numbers would be slow to compile. */
const MAX_BYTE_LIST_LENGTH = 256

/** Formats the values in a byte buffer as C literals. */
export class LiteralWriter {
  readonly #builder: ProgramBuilder
  readonly #data: ValueBytes

  constructor(builder: ProgramBuilder, data: ValueBytes) {
    this.#builder = builder
    this.#data = data
  }

  /** With `isExact`, the expression has the slot's exact type, as a macro argument or a variadic one requires. */
  formatExpression(slot: ObjectSlot, isExact = false): string {
    const { type } = slot
    if (type.kind === 'pointer') return this.#formatPointer(slot, isExact)
    const text = this.formatInitialiser(slot)
    const isDefaultLiteralType = ['int', 'double'].includes(type.spelling ?? '')
    if (isAggregate(type)) return this.#builder.expressions.formatCast(text.startsWith('{') ? text : `{${text}}`, type)
    return isExact && !isDefaultLiteralType ? this.#builder.expressions.formatCast(text, type) : text
  }

  formatInitialiser(slot: ObjectSlot): string {
    const { type, offset } = slot
    const { bytes } = this.#data
    switch (type.kind) {
      case 'integer':
        return this.#formatInteger(slot, type)
      case 'bool':
        return this.isZero(slot) ? '0' : '1'
      case 'float':
        return formatFloatLiteral(bytes, offset, type)
      case 'complex': {
        const components = [offset, offset + type.part.size].map((partOffset) =>
          formatFloatLiteral(bytes, partOffset, type.part),
        )
        return `__builtin_complex(${components.map((part) => this.#builder.expressions.formatCast(part, type.part)).join(', ')})`
      }
      case 'pointer':
        return this.#formatPointer(slot, false)
      case 'array':
        return this.#formatArray(slot, type.element)
      case 'record': {
        const members = this.listSubobjects(slot).filter((member) => !this.isZero(member))
        return formatBracedList(members.map((member) => `${member.path} = ${this.formatInitialiser(member)}`))
      }
      default:
        this.#builder.addIncompleteReason(`A value of the type ${type.name} cannot be written in C, and is zero here.`)
        return '{0}'
    }
  }

  /** The value's members or elements. Of overlapping union members, those with the highest score are chosen. */
  listSubobjects({ type, offset }: ObjectSlot): Subobject[] {
    const toAbsoluteOffset = <T extends Subobject>(part: T): T => ({ ...part, offset: offset + part.offset })
    if (type.kind === 'array') return listSubobjects(type, this.#data.bytes.length - offset).map(toAbsoluteOffset)
    const members = listMembers(type).map(toAbsoluteOffset)
    const unionMembers = members.filter(({ overlaps }) => overlaps)
    unionMembers.sort((a, b) => this.#scoreUnionMember(b) - this.#scoreUnionMember(a))
    const chosen: Subobject[] = []
    for (const unionMember of unionMembers)
      if (!chosen.some((other) => hasOverlap(unionMember, other))) chosen.push(unionMember)
    return members.filter((member) => !member.overlaps || chosen.includes(member))
  }

  isZero(slot: ObjectSlot): boolean {
    const { offset, bits } = slot
    const { bytes, pointers } = this.#data
    if (bits) return readBits(bytes, offset, bits, false) === 0
    const end = offset + (slot.type.size ?? 0)
    for (let partOffset = offset; pointers?.size && partOffset < end; partOffset++)
      if (pointers.has(partOffset)) return false
    return !bytes.subarray(offset, end).some(Boolean)
  }

  /** Whether C left any part of `slot` uninitialised, ignoring padding. */
  isUninitialised(slot: ObjectSlot): boolean {
    const { type, offset, bits } = slot
    if (!hasUninitialisedBits(this.#data, offset, getValueSize(type), bits)) return false
    return !isAggregate(type) || this.listSubobjects(slot).some((part) => this.isUninitialised(part))
  }

  /** Prefers an initialised member, then one with a pointer that the program can express, then the larger. */
  #scoreUnionMember(member: Subobject): number {
    const { type, offset } = member
    const size = type.size ?? 0
    if (type.kind === 'unsupported') return -2
    if (this.isUninitialised(member)) return -1
    if (type.kind === 'pointer' && !this.#data.pointers?.has(offset)) {
      if (!this.#builder.addresses.findExactLocation(this.#data.bytes.readBigUInt64LE(offset))) return size - 0.5
    }
    const containsPointer = type.kind === 'pointer' || (isAggregate(type) && this.#containsPointer(member))
    return containsPointer ? size + 2 ** 32 : size
  }

  #containsPointer(slot: ObjectSlot): boolean {
    if (slot.type.kind !== 'pointer') return this.listSubobjects(slot).some((part) => this.#containsPointer(part))
    const { bytes, pointers } = this.#data
    return Boolean(
      pointers?.has(slot.offset) || this.#builder.addresses.findExactLocation(bytes.readBigUInt64LE(slot.offset)),
    )
  }

  #formatPointer({ type, offset }: ObjectSlot, isExact: boolean): string {
    const linked = this.#data.pointers?.get(offset)
    if (linked) return this.#builder.expressions.formatConversion(linked, type, isExact)
    return this.#builder.formatPointer(this.#data.bytes.readBigUInt64LE(offset), type, isExact)
  }

  #formatInteger({ offset, bits }: ObjectSlot, type: IntegerType): string {
    const { bytes } = this.#data
    const { addresses, expressions, types } = this.#builder
    const { size, signed } = type
    const value = BigInt(bits ? readBits(bytes, offset, bits, signed) : readInteger(bytes, offset, size, signed))
    // The integer may be a handle, whose value differs between runs.
    const handle = size === 8 && isAddress(value) ? addresses.findExactLocation(value) : undefined
    if (handle) return expressions.formatConversion(expressions.getPointerExpression(handle, types.parse('void')), type)
    if (type.builtin === 'char' && /[ !#-&(-[\]-~]/.test(String.fromCharCode(Number(value))))
      return `'${String.fromCharCode(Number(value))}'`
    return types.findEnumerator(type, value) ?? formatIntegerLiteral(value)
  }

  #formatArray(slot: ObjectSlot, element: CType): string {
    if (isByte(element)) {
      const bytes = trimTrailingZeros(this.#data.bytes.subarray(slot.offset, slot.offset + (slot.type.size ?? 0)))
      const isText = isCharacter(element) || isMostlyPrintable(bytes) || bytes.length > MAX_BYTE_LIST_LENGTH
      return bytes.length > 0 && isText ? formatStringLiteral(bytes) : formatBracedList([...bytes].map(String))
    }
    const elements = this.listSubobjects(slot)
    elements.length = elements.findLastIndex((part) => !this.isZero(part)) + 1
    return formatBracedList(elements.map((part) => this.formatInitialiser(part)))
  }
}

function hasOverlap(a: Subobject, b: Subobject): boolean {
  const getStartBit = ({ offset, bits }: Subobject): number => 8 * offset + (bits?.shift ?? 0)
  const getEndBit = (part: Subobject): number => getStartBit(part) + (part.bits?.width ?? 8 * (part.type.size ?? 0))
  return getStartBit(a) < getEndBit(b) && getStartBit(b) < getEndBit(a)
}

export function getSubobjectSize({ type, bits }: ObjectSlot): number {
  return bits ? getBitFieldSize(bits) : (type.size ?? 0)
}

export function trimTrailingZeros(bytes: Buffer): Buffer {
  return bytes.subarray(0, bytes.findLastIndex(Boolean) + 1)
}

function formatIntegerLiteral(value: bigint): string {
  if (value >= 2n ** 64n || value < -(2n ** 63n)) {
    const [high, low] = [BigInt.asUintN(64, value >> 64n), BigInt.asUintN(64, value)]
    return `((unsigned __int128)${high}U << 64 | ${low}U)`
  }
  // C has no negative literals, and the magnitudes of these two values overflow their types.
  if (value === -(2n ** 63n) || value === -(2n ** 31n)) return `(${value + 1n} - 1)`
  return value >= 2n ** 63n ? `${value}U` : String(value)
}

function formatFloatLiteral(bytes: Buffer, offset: number, type: FloatType): string {
  const value = readFloat(bytes, offset, type)
  if (Number.isNaN(value)) return '__builtin_nan("")'
  if (!Number.isFinite(value)) return `${value < 0 ? '-' : ''}__builtin_inf()`
  const isSingle = type.size === 4
  const short = Number(value.toPrecision(7))
  const digits = Object.is(value, -0) ? '-0' : String(isSingle && Math.fround(short) === value ? short : value)
  return `${digits}${/[.e]/.test(digits) ? '' : '.0'}${isSingle ? 'f' : ''}`
}
