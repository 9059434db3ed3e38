import type { DebugInfo, DebugInfoEntry } from '../../../binary/dwarf.ts'
import { computeDigest } from '../../../build/file-stamps.ts'
import {
  type CType,
  createArrayType,
  createPointerType,
  type FunctionType,
  type RecordField,
  type RecordType,
} from '../../../values/c-type.ts'
import type { TypeTable } from '../../../values/type-table.ts'

const DW_ATE = { complexFloat: 3, float: 4, signed: 5 }
const INTEGER_NAMES_BY_SIZE: Record<number, string> = { 1: 'char', 2: 'short', 4: 'int', 8: 'long', 16: '__int128' }
const BUILTIN_TYPE_NAME = /^(complex )?((un)?signed|char|short|int|long|float|double|_Bool|__int128| )+$/
const DW_CC_LLVM_Win64 = 0xc1
const DW_CC_normal = 1
const DW_CC_pass_by_reference = 4

/** Converts DWARF entries to C types. Where the header defines a type completely, the header's type is reused. */
export class DwarfTypeConverter {
  readonly #debugInfo: DebugInfo
  readonly #headerTypes: TypeTable
  readonly #typeCache = new Map<DebugInfoEntry, CType>()

  constructor(info: DebugInfo, header: TypeTable) {
    this.#debugInfo = info
    this.#headerTypes = header
  }

  getType(entry: DebugInfoEntry | undefined): CType {
    if (!entry) return this.#headerTypes.parse('void')
    const type = this.#typeCache.get(entry) ?? this.#convertEntry(entry)
    this.#typeCache.set(entry, type)
    return type
  }

  /** The type that an entry's `DW_AT_type` refers to, such as a member's type or a pointer's target. */
  #getReferencedType({ type }: DebugInfoEntry): CType {
    const entry = this.#debugInfo.getEntry(type)
    return type !== undefined && !entry ? createUnsupportedType('a type that C does not have') : this.getType(entry)
  }

  #convertEntry(entry: DebugInfoEntry): CType {
    switch (entry.tag) {
      case 'base_type':
        return this.#convertBaseType(entry)
      case 'enumeration_type':
        return this.#convertEnum(entry)
      case 'typedef':
        return this.#convertTypedef(entry)
      case 'const_type':
        return { ...this.#getReferencedType(entry), const: true }
      case 'volatile_type':
      case 'restrict_type':
      case 'atomic_type':
        return this.#getReferencedType(entry)
      case 'pointer_type':
      case 'reference_type':
        return createPointerType(this.#getReferencedType(entry))
      case 'array_type':
        return this.#convertArray(entry)
      case 'subprogram':
      case 'subroutine_type':
        return this.#convertFunction(entry)
      default:
        return this.#convertRecord(entry)
    }
  }

  #findHeaderType(name: string): CType | undefined {
    try {
      return this.#headerTypes.parse(name)
    } catch {
      return undefined
    }
  }

  #convertBaseType({ name = '', encoding, byteSize = 0 }: DebugInfoEntry): CType {
    if (name === 'bool') return this.#headerTypes.parse('_Bool')
    // clang names every complex type "complex".
    if (encoding === DW_ATE.complexFloat) {
      const part = { 8: 'float', 16: 'double', 32: 'long double' }[byteSize]
      return part ? this.#headerTypes.parse(`${part} _Complex`) : createUnsupportedType(name)
    }
    if (BUILTIN_TYPE_NAME.test(name)) return this.#headerTypes.parse(name)
    if (encoding === DW_ATE.float) return createUnsupportedType(name)
    return { ...this.#getIntegerType(byteSize, encoding === DW_ATE.signed), name, aliases: [name] }
  }

  #getIntegerType(size: number, isSigned: boolean): CType {
    return this.#headerTypes.parse(`${isSigned ? 'signed' : 'unsigned'} ${INTEGER_NAMES_BY_SIZE[size]}`)
  }

  #convertEnum(entry: DebugInfoEntry): CType {
    const type =
      entry.type === undefined ? this.#getIntegerType(entry.byteSize ?? 4, true) : this.#getReferencedType(entry)
    return type.kind === 'integer' ? { ...type, name: `enum ${entry.name ?? '{…}'}`, builtin: 'enum' } : type
  }

  #convertTypedef(entry: DebugInfoEntry): CType {
    const { name = '' } = entry
    const target = this.#getReferencedType(entry)
    const headerType = this.#findHeaderType(name)
    // An untagged struct can be matched to the header's only by its typedef name.
    if (headerType && isUntagged(target) && headerType.kind === target.kind && headerType.size === target.size)
      return headerType
    return { ...target, name, aliases: [name, ...target.aliases], alignment: entry.alignment ?? target.alignment }
  }

  #convertArray(entry: DebugInfoEntry): CType {
    if (entry.isVector) return createUnsupportedType('a vector')
    const lengths = entry.children.map(({ count, upperBound }) => (upperBound === undefined ? count : upperBound + 1))
    return lengths.reduceRight<CType>(createArrayType, this.#getReferencedType(entry))
  }

  #convertFunction(entry: DebugInfoEntry): CType {
    const { callingConvention = DW_CC_normal, children } = entry
    if (callingConvention !== DW_CC_normal && callingConvention !== DW_CC_LLVM_Win64)
      return createUnsupportedType('a calling convention of its own')
    const formalParameters = children.filter(({ tag }) => tag === 'formal_parameter')
    // In an old-style definition, a float arrives as a double.
    const isPromoted = !entry.isPrototyped && entry.unit.name?.endsWith('.c')
    const parameters = formalParameters.map((parameter) => {
      const type = this.#getReferencedType(parameter)
      const isWidened = isPromoted && type.kind === 'float' && type.size === 4
      return { name: parameter.name, type: isWidened ? this.#headerTypes.parse('double') : type }
    })
    const hasUnspecifiedParameters = children.some(({ tag }) => tag === 'unspecified_parameters')
    return {
      ...createTypeBase(''),
      kind: 'function',
      result: this.#getReferencedType(entry),
      parameters,
      variadic: hasUnspecifiedParameters && formalParameters.length > 0,
      unprototyped: hasUnspecifiedParameters && formalParameters.length === 0,
      convention: callingConvention === DW_CC_LLVM_Win64 ? '__ms_abi__' : undefined,
    } satisfies FunctionType
  }

  #convertRecord(entry: DebugInfoEntry): CType {
    const keyword = entry.tag === 'union_type' ? 'union' : 'struct'
    const name = `${keyword} ${entry.name ?? '{…}'}`
    const headerType = entry.name ? this.#findHeaderType(name) : undefined
    if (headerType?.size !== undefined && (entry.isDeclaration || headerType.size === entry.byteSize)) return headerType
    let fields: RecordField[] | undefined
    const listFields = (): RecordField[] => {
      fields ??= this.#listFields(entry, 0, false)
      return fields
    }
    const record: RecordType = {
      ...createTypeBase(name),
      kind: 'record',
      id: entry.name ? name : `${keyword} #debug${entry.offset}`,
      size: entry.byteSize,
      alignment: this.#getAlignment(entry),
      fields: listFields,
    }
    const equivalentType = entry.isDeclaration ? undefined : this.#formatEquivalentType(entry)
    if (!equivalentType) return record
    const spelling = `memvet_record_${computeDigest(equivalentType)}`
    const check = `typedef char ${spelling}_fits[sizeof(${spelling}) == ${entry.byteSize} ? 1 : -1];`
    return { ...record, spelling, definition: `typedef ${equivalentType} ${spelling}; ${check}` }
  }

  /** Members of anonymous structs and unions are flattened into the list. */
  #listFields(record: DebugInfoEntry, start: number, isInUnion: boolean): RecordField[] {
    const overlaps = isInUnion || record.tag === 'union_type'
    return listMemberEntries(record).flatMap((member): RecordField[] => {
      const { name, bitSize: width } = member
      const offset = start + (member.dataMemberLocation ?? 0)
      const inner = this.#getUnderlyingEntry(member)
      if (!name) return inner ? this.#listFields(inner, offset, overlaps) : []
      const type = this.#getReferencedType(member)
      if (width === undefined) return [{ name, type, offset, overlaps }]
      const lowestBit =
        member.dataBitOffset ?? 8 * (member.byteSize ?? type.size ?? 0) - toSigned(member.bitOffset ?? 0) - width
      const bits = { shift: ((lowestBit % 8) + 8) % 8, width }
      return [{ name, type, offset: offset + Math.floor(lowestBit / 8), overlaps, bits }]
    })
  }

  /** The entry that `type` refers to, with typedefs and qualifiers stripped. */
  #getUnderlyingEntry({ type }: DebugInfoEntry): DebugInfoEntry | undefined {
    const entry = this.#debugInfo.getEntry(type)
    return entry && /^(typedef|(const|volatile|restrict|atomic)_type)$/.test(entry.tag ?? '')
      ? this.#getUnderlyingEntry(entry)
      : entry
  }

  /** Does not follow pointers, which could recurse into the record that is being converted. */
  #getAlignment(entry: DebugInfoEntry | undefined): number {
    if (!entry) return 1
    if (entry.alignment) return entry.alignment
    if (entry.tag === 'pointer_type' || entry.tag === 'reference_type') return 8
    if (entry.tag === 'member' || entry.tag === 'array_type') return this.#getAlignment(this.#getUnderlyingEntry(entry))
    if (entry.tag === 'base_type' || entry.tag === 'enumeration_type') return this.getType(entry).alignment
    return this.#isPacked(entry)
      ? 1
      : Math.max(1, ...listMemberEntries(entry).map((member) => this.#getAlignment(member)))
  }

  #isPacked(record: DebugInfoEntry): boolean {
    return listMemberEntries(record).some((member) => {
      const alignment = this.#getAlignment(member)
      return (
        (record.byteSize ?? 0) % alignment !== 0 ||
        (!member.bitSize && (member.dataMemberLocation ?? 0) % alignment !== 0)
      )
    })
  }

  /** C source for a type with the same layout, if there is one, so that the compiler decides how it is passed. */
  #formatEquivalentType(entry: DebugInfoEntry | undefined): string | undefined {
    if (!entry || entry.isVector) return undefined
    if (entry.tag === 'pointer_type' || entry.tag === 'reference_type') return 'void *'
    if (entry.tag === 'base_type' || entry.tag === 'enumeration_type') return this.getType(entry).spelling
    if (entry.tag === 'array_type') {
      const element = this.#formatEquivalentType(this.#getUnderlyingEntry(entry))
      const counts = entry.children.map(({ count, upperBound = -1 }) => `[${count ?? upperBound + 1}]`)
      return element && `__typeof__(${element}${counts.join('')})`
    }
    // C++ may pass such a class by its address.
    const isClass = entry.children.some(({ tag }) => tag === 'subprogram' || tag === 'inheritance')
    if (isClass || entry.callingConvention === DW_CC_pass_by_reference) return undefined
    const members = listMemberEntries(entry).map((member, index) => {
      const type = this.#formatEquivalentType(this.#getUnderlyingEntry(member))
      return (
        type &&
        `${type} memvet_${index}${member.bitSize ? ` : ${member.bitSize}` : ''}${formatAlignedAttribute(member)};`
      )
    })
    if (members.includes(undefined)) return undefined
    const packing = this.#isPacked(entry) ? ' __attribute__((__packed__))' : ''
    return `${entry.tag === 'union_type' ? 'union' : 'struct'}${packing}${formatAlignedAttribute(entry)} { ${members.join(' ')} }`
  }
}

function listMemberEntries(record: DebugInfoEntry): DebugInfoEntry[] {
  return record.children.filter(({ tag, isDeclaration }) => tag === 'member' && !isDeclaration)
}

function formatAlignedAttribute({ alignment }: DebugInfoEntry): string {
  return alignment ? ` __attribute__((__aligned__(${alignment})))` : ''
}

/** A packed struct's bit-field can extend past its storage unit. clang encodes that negative offset in 64 bits. */
function toSigned(value: number): number {
  return value >= 2 ** 47 ? value - 2 ** 48 : value
}

function isUntagged(type: CType): boolean {
  return type.kind === 'pointer' ? isUntagged(type.target) : type.kind === 'record' && type.id.includes('#')
}

function createTypeBase(name: string): Pick<CType, 'name' | 'aliases' | 'const' | 'alignment'> {
  return { name, aliases: [], const: false, alignment: 1 }
}

function createUnsupportedType(reason: string): CType {
  return { ...createTypeBase(reason), kind: 'unsupported', reason }
}
