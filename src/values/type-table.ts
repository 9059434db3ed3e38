import { mergeConventions } from '../header/attributes.ts'
import { type DeclaredMember, type DeclaredType, type DeclaredTypes, findTypedef } from '../header/declarations.ts'
import { ParseError } from '../header/tokens.ts'
import { parseTypeName } from '../header/type-parser.ts'
import {
  type CType,
  createArrayType,
  createPointerType,
  type FloatType,
  type FunctionType,
  type RecordField,
} from './c-type.ts'
import { BASE_INTEGER_TYPES, INFERABLE_TYPES, type Layouts, layoutKey } from './layouts.ts'
import { findBuiltinForMode, formatIntegerType } from './mode-attribute.ts'

/** Usable in type strings whether or not the header includes them. */
const STANDARD_TYPEDEFS: Record<string, string> = {
  size_t: 'unsigned long',
  ssize_t: 'long',
  ptrdiff_t: 'long',
  intptr_t: 'long',
  uintptr_t: 'unsigned long',
  wchar_t: 'int',
  int8_t: 'signed char',
  uint8_t: 'unsigned char',
  int16_t: 'short',
  uint16_t: 'unsigned short',
  int32_t: 'int',
  uint32_t: 'unsigned int',
  int64_t: 'long',
  uint64_t: 'unsigned long',
}

const MAX_ATOMIC_BYTES = 16

type FlatMember = DeclaredMember & { name: string; overlaps: boolean }

/** Returns a record's members, including those of its anonymous structs and unions. */
export function flattenMembers(types: DeclaredTypes, id: string, inUnion = false): FlatMember[] {
  const record = types.records[id]
  const overlaps = inUnion || record?.union === true
  const unsupportedType: DeclaredType | undefined = record?.unsupportedReason
    ? { kind: 'unsupported', name: record.unsupportedReason }
    : undefined
  return (record?.fields ?? []).flatMap(({ name, type, bitField }) => {
    if (name) return { name, type: unsupportedType ?? type, bitField, overlaps }
    return type.kind === 'record' ? flattenMembers(types, type.id, overlaps) : []
  })
}

/** Joins a header's declared types with the compiler's layouts. */
export class TypeTable {
  readonly #types: DeclaredTypes
  readonly #layouts: Layouts
  readonly #getConstant: (name: string) => unknown
  readonly #typedefs = new Map<string, CType>()
  readonly #fields = new Map<string, RecordField[]>()
  readonly #parsed = new Map<string, CType>()

  constructor(types: DeclaredTypes, layouts: Layouts, getConstant: (name: string) => unknown = () => undefined) {
    const standard = Object.entries(STANDARD_TYPEDEFS).map(([alias, name]) => [alias, { kind: 'builtin', name }])
    this.#types = { ...types, typedefs: { ...Object.fromEntries(standard), ...types.typedefs } }
    this.#layouts = layouts
    this.#getConstant = getConstant
  }

  /** Parses and resolves a user's type string. */
  parse(text: string): CType {
    if (typeof text !== 'string')
      throw new TypeError(`Expected a C type such as 'int' or 'char[64]', but got ${typeof text}.`)
    let type = this.#parsed.get(text)
    const invalidLength = type
      ? undefined
      : text.match(/(?<=\[)[^\]]*[^\]\s][^\]]*/g)?.find((length) => this.#evaluateLength(length.trim()) === undefined)
    if (invalidLength)
      throw new TypeError(
        `The length in "${text}" must be a number or the name of a constant. Compute ${invalidLength} in JS.`,
      )
    try {
      type ??= this.resolve(parseTypeName(text, this.#types))
    } catch (error) {
      if (!(error instanceof ParseError)) throw error
      const tag = ['struct', 'union', 'enum'].find(
        (keyword) => this.#layouts[layoutKey.type(`${keyword} ${/\w+/.exec(text)}`)],
      )
      throw new TypeError(
        `"${text}" is not a type that the header knows: ${error.message}.${tag ? ` Write '${tag} ${text}'.` : ''}`,
      )
    }
    if (this.#parsed.size < 1000) this.#parsed.set(text, type)
    return type
  }

  resolve(declared: DeclaredType): CType {
    let type = this.#resolveUnqualified(declared)
    if (declared.mode) type = this.#applyMode(type, declared.mode)
    if (declared.atomic) type = this.#applyAtomic(type)
    if (declared.convention) type = applyConvention(type, declared.convention)
    return declared.const === undefined ? type : applyConst(type, declared.const)
  }

  #resolveUnqualified(declared: DeclaredType): CType {
    switch (declared.kind) {
      case 'builtin':
        return this.#resolveBuiltin(declared.name)
      case 'typedef':
        return this.#resolveTypedef(declared.name)
      case 'record':
        return this.#resolveRecord(declared.id)
      case 'enum':
        return this.#resolveEnum(declared.id)
      case 'pointer':
        return createPointerType(this.resolve(declared.target))
      case 'array':
        return createArrayType(this.resolve(declared.element), this.#evaluateLength(declared.length))
      case 'function':
        return this.#resolveFunction(declared)
      case 'inferred': {
        const [index = -1] = this.#layouts[layoutKey.inferred(declared.expression)] ?? []
        const name = INFERABLE_TYPES[index]
        return name ? this.parse(name) : createUnsupportedType(`typeof(${declared.expression})`)
      }
      case 'unsupported':
        return createUnsupportedType(declared.name)
    }
  }

  #resolveFunction(declared: Extract<DeclaredType, { kind: 'function' }>): FunctionType {
    const parameters: FunctionType['parameters'] = []
    for (const { name, type: declaredType } of declared.parameters) {
      const type = this.#adjustParameterType(this.resolve(declaredType))
      if (type.kind !== 'void') parameters.push({ name, type })
    }
    const result = this.resolve(declared.result)
    const unprototyped = declared.oldStyle === 'unlisted'
    return { ...createTypeBase(''), kind: 'function', result, parameters, variadic: declared.variadic, unprototyped }
  }

  #adjustParameterType(type: CType): CType {
    if (type.kind === 'array') return createPointerType(type.element)
    if (type.kind === 'function') return createPointerType(type)
    const record = type.kind === 'record' ? this.#types.records[type.id] : undefined
    const first = record?.transparent && record.fields?.[0]
    if (!first) return type
    // A transparent union is passed as its first member is.
    const passed = this.resolve(first.type)
    return passed.kind === 'pointer' ? createPointerType(this.#resolveBuiltin('void')) : passed
  }

  #applyMode(type: CType, mode: string): CType {
    if (type.kind === 'pointer' && findBuiltinForMode(mode, true) === 'long') return type
    const name = findBuiltinForMode(mode, type.kind === 'integer' && type.signed)
    const resized = name ? this.#resolveBuiltin(name) : undefined
    if (resized?.kind !== type.kind) return createUnsupportedType(`the attribute mode(${mode})`)
    return { ...resized, const: type.const }
  }

  /** clang pads an atomic struct or complex number, and passes it differently. gcc only raises its alignment. */
  #applyAtomic(type: CType): CType {
    if (type.kind !== 'record' && type.kind !== 'complex') return type
    const { size } = type
    if (size === undefined) return type
    const isClang = this.#types.dialect.compiler === 'clang'
    const padded = isClang && size <= MAX_ATOMIC_BYTES ? 2 ** Math.ceil(Math.log2(size || 1)) : size
    const isLockFree = padded <= MAX_ATOMIC_BYTES && Number.isInteger(Math.log2(padded))
    const alignment = isLockFree ? Math.max(padded, type.alignment) : type.alignment
    return { ...type, size: padded, alignment, spelling: isClang ? undefined : type.spelling }
  }

  #resolveBuiltin(name: string): CType {
    const [size = 0, alignment = 1, signOrDigits = 0] = this.#layouts[layoutKey.type(name)] ?? []
    const common = { ...createTypeBase(name), size, alignment, spelling: name }
    if (name === 'void') return { ...common, kind: 'void', size: undefined }
    if (name === '_Bool') return { ...common, kind: 'bool', name: 'bool' }
    if (name.endsWith(' _Complex'))
      return { ...common, kind: 'complex', part: this.#resolveBuiltin(name.replace(' _Complex', '')) as FloatType }
    if (/float|double/.test(name)) return { ...common, kind: 'float', digits: signOrDigits }
    // The shim is generated before the compiler has computed the layouts, so `size` can be 0.
    const signed = size === 0 ? !name.startsWith('unsigned') : signOrDigits === 1
    return { ...common, kind: 'integer', signed, builtin: name }
  }

  #resolveTypedef(name: string): CType {
    let type = this.#typedefs.get(name)
    if (type) return type
    const target = this.resolve(findTypedef(this.#types, name) as DeclaredType)
    type = { ...target, name, aliases: [name, ...target.aliases] }
    const [, alignment] = this.#layouts[layoutKey.type(name)] ?? []
    if (alignment) type.alignment = alignment
    this.#typedefs.set(name, type)
    return type
  }

  #resolveEnum(id: string): CType {
    const { spelling, underlying } = this.#types.enums[id] ?? {}
    const underlyingType = underlying && this.resolve(underlying)
    if (underlyingType?.kind === 'unsupported') return underlyingType
    const [size = underlyingType?.size ?? 4, alignment = 4, sign] = this.#layouts[layoutKey.type(id)] ?? []
    const signed = sign === undefined ? underlyingType?.kind === 'integer' && underlyingType.signed : sign === 1
    const sameSize = BASE_INTEGER_TYPES.find((name) => this.#layouts[layoutKey.type(name)]?.[0] === size) ?? 'int'
    const passedAs = spelling ?? underlyingType?.spelling ?? formatIntegerType(sameSize, signed)
    return { ...createTypeBase(id), kind: 'integer', size, alignment, signed, builtin: 'enum', spelling: passedAs }
  }

  #resolveRecord(id: string): CType {
    const record = this.#types.records[id]
    if (record?.unsupportedReason)
      return { ...createTypeBase(id), kind: 'unsupported', reason: record.unsupportedReason }
    const spelling = record?.fields && record.spelling
    const [size, alignment = 1] = (spelling && this.#layouts[layoutKey.type(spelling)]) || []
    return { ...createTypeBase(id), kind: 'record', id, size, alignment, spelling, fields: () => this.#getFields(id) }
  }

  #getFields(id: string): RecordField[] {
    const fields =
      this.#fields.get(id) ?? flattenMembers(this.#types, id).map((member) => this.#resolveField(id, member))
    this.#fields.set(id, fields)
    return fields
  }

  #resolveField(id: string, { name, type: declared, bitField, overlaps }: FlatMember): RecordField {
    const [offset, shift = 0, width = 0] = this.#layouts[layoutKey.field(id, name)] ?? []
    if (offset === undefined)
      return { name, type: createUnsupportedType('an offset that the compiler does not report'), offset: 0, overlaps }
    let type = this.resolve(declared)
    if (!bitField || type.kind === 'unsupported') return { name, type, offset, overlaps }
    const [sign] = this.#layouts[layoutKey.sign(id, name)] ?? []
    if (type.kind === 'integer' && sign === 0) type = { ...type, signed: false }
    return { name, type, offset, overlaps, bits: { shift, width } }
  }

  #evaluateLength(expression: string | undefined): number | undefined {
    if (expression === undefined) return undefined
    if (/^(0|[1-9]\d*|0x[\da-f]+)$/i.test(expression)) return Number(expression)
    const value = this.#layouts[layoutKey.value(expression)]?.[0] ?? this.#getConstant(expression)
    return typeof value === 'number' ? value : undefined
  }
}

function createTypeBase(name: string): { name: string; aliases: string[]; const: boolean; alignment: number } {
  return { name: name.replace(/#\d+/, '{…}'), aliases: [], const: false, alignment: 1 }
}

function createUnsupportedType(reason: string): CType {
  return { ...createTypeBase(reason), kind: 'unsupported', reason }
}

function applyConst(type: CType, isConst: boolean): CType {
  if (type.kind === 'array') return { ...type, const: isConst, element: applyConst(type.element, isConst) }
  return { ...type, const: isConst }
}

/** Clears `aliases`, since the result is no longer the type that those typedefs name. */
function applyConvention(type: CType, convention: string): CType {
  if (type.kind === 'pointer') return { ...type, aliases: [], target: applyConvention(type.target, convention) }
  if (type.kind === 'array') return { ...type, aliases: [], element: applyConvention(type.element, convention) }
  if (type.kind !== 'function') return type
  return { ...type, aliases: [], convention: mergeConventions(type.convention, convention) }
}
