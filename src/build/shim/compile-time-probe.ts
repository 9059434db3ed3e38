import { type DeclaredEnum, type DeclaredType, resolveTypedefs } from '../../header/declarations.ts'
import type { Header } from '../../header/header.ts'
import { getSingleToken } from '../../header/macro-summary.ts'
import type { RuntimeMacro } from '../../header/macros.ts'
import { splitTokens } from '../../header/tokens.ts'
import { decodeText, findInvalidTextError } from '../../values/c-strings.ts'
import { BASE_INTEGER_TYPES, INFERABLE_TYPES, INTEGER_TYPES, type Layouts, layoutKey } from '../../values/layouts.ts'
import { readFloat, readInteger, readUnsigned } from '../../values/numbers.ts'
import { flattenMembers } from '../../values/type-table.ts'

/**
 * Queries the compiler for layouts and constants. Each query is a static object that starts with a
 * marker, so the results are read directly from the object file and no code has to run.
 */

/** JSON has no bigint, NaN or -0, so numbers are kept as text. */
export type ProbedConstant =
  | { kind: 'integer' | 'float' | 'string' | 'bool'; text: string }
  /** A pointer's value is known only after the library is loaded. */
  | { kind: 'pointer'; addressIndex: number }
  /** A constant of a type that memvet does not read from a macro. */
  | { kind: 'other' }

export interface ProbeResults {
  layouts: Layouts
  constants: Record<string, ProbedConstant>
  /** Further macros that rename a function or a global. */
  aliases: Record<string, string>
  accessors: Record<string, MacroAccessors>
}

/** The address table indices of the shim's getter and setter for a macro that is evaluated at run time. */
export interface MacroAccessors {
  /** One of `INFERABLE_TYPES`. */
  type: string
  get: number
  set?: number
}

export interface ShimLine {
  text: string
  /** What the line adds to the shim's address table. */
  address?: {
    index: number
    expression: string
    /** The address may be that of a thread-local variable, which a static initialiser cannot hold. */
    isRuntimeAddress?: boolean
  }
}

const MARKER = '\x7fmemvet?fact'
const CONSTANT_KINDS = ['other', 'signed', 'unsigned', 'bool', 'float', 'pointer', 'text1', 'text2', 'text4'] as const
type ConstantKind = (typeof CONSTANT_KINDS)[number]
/** The types of plain, `u8`, `u`, `U` and `L` strings. */
const STRING_KINDS: Record<string, ConstantKind> = {
  'char[]': 'text1',
  'unsigned char[]': 'text1',
  'unsigned short[]': 'text2',
  'unsigned[]': 'text4',
  'int[]': 'text4',
}
const STRING_CHOICES = Object.entries(STRING_KINDS).map(
  ([type, kind]) => `__builtin_types_compatible_p(__typeof__(x), ${type}) ? ${CONSTANT_KINDS.indexOf(kind)} :`,
)
const FLOAT_DIGITS = { float: '__FLT_MANT_DIG__', double: '__DBL_MANT_DIG__', 'long double': '__LDBL_MANT_DIG__' }

export const PROBE_PRELUDE = `
#define MEMVET_FACT(id, T, ...) __attribute__((__used__)) static const struct memvet_fact_##id { char memvet_m[${MARKER.length}]; int memvet_h[3]; T memvet_v; } \\
  memvet_fact_##id = { "\\177${MARKER.slice(1)}", { id, sizeof(T), __builtin_offsetof(struct memvet_fact_##id, memvet_v) }, __VA_ARGS__ };
#define MEMVET_NUMBERS(id, count, ...) MEMVET_FACT(id, __typeof__(long long[count]), { __VA_ARGS__ })
#define MEMVET_QUOTE(...) #__VA_ARGS__
#define MEMVET_EXPANSION(x) MEMVET_QUOTE(x)
#if __STDC_VERSION__ > 201710L && (__GNUC__ >= 13 || __clang_major__ >= 16)
#define MEMVET_NULLPTR __typeof__(nullptr): 5,
#else
#define MEMVET_NULLPTR
#endif
#define MEMVET_KIND(x) _Generic((x), char: (char)-1 < 0 ? 1 : 2, _Bool: 3, float: 4, double: 4, long double: 4, MEMVET_NULLPTR \\
  ${BASE_INTEGER_TYPES.map((type) => `signed ${type}: 1, unsigned ${type}: 2`).join(', ')}, \\
  default: ${STRING_CHOICES.join(' ')} __builtin_classify_type(x) == 5 ? 5 : 0)
#define MEMVET_INFER(x) ${INFERABLE_TYPES.map((type, index) => `__builtin_types_compatible_p(__typeof__(x), ${type}) ? ${index} :`).join(' ')} -1
#define MEMVET_IS_POINTER(x) (__builtin_classify_type(x) == 5 && __builtin_types_compatible_p(__typeof__(x), __typeof__(((void)0, x))))
`

export class CompileTimeProbe {
  /** Lines that need the header's macros to be defined. */
  readonly constantLines: ShimLine[] = []
  /** Lines that need the header's macros to be undefined. */
  readonly layoutLines: ShimLine[] = []
  readonly #readers: ((bytes: Buffer, results: ProbeResults) => void)[] = []
  readonly #queriedKeys = new Set<string>()
  readonly #header: Header

  /** Pointer constants use address table indices starting at `firstAddress`. */
  constructor(header: Header, firstAddress: number) {
    this.#header = header
    this.#queryBuiltins()
    this.#queryTypes()
    const symbols = new Set(header.symbols.map(({ name }) => name))
    for (const name of header.macros.indirect) this.#queryExpansion(name, symbols)
    const constants = new Set([...header.enumerators, ...header.macros.candidates])
    for (const name of [...header.macros.oversized, ...Object.keys(header.macros.aliases)]) constants.delete(name)
    for (const name of constants) this.#queryConstant(name, firstAddress)
    for (const macro of header.macros.runtime) this.#queryAccessors(macro, firstAddress)
  }

  readResults(objectFile: Buffer): ProbeResults {
    const recordsById: Buffer[] = []
    for (
      let markerOffset = objectFile.indexOf(MARKER);
      markerOffset >= 0;
      markerOffset = objectFile.indexOf(MARKER, markerOffset + 1)
    ) {
      const readHeaderField = (index: number): number =>
        objectFile.readInt32LE(markerOffset + MARKER.length + 4 * index)
      const [id, size, offset] = [readHeaderField(0), readHeaderField(1), readHeaderField(2)]
      if (this.#readers[id]) recordsById[id] = objectFile.subarray(markerOffset + offset, markerOffset + offset + size)
    }
    const results: ProbeResults = { layouts: {}, constants: {}, aliases: {}, accessors: {} }
    recordsById.forEach((bytes, id) => void this.#readers[id]?.(bytes, results))
    return results
  }

  #queryNumbers(expressions: string[], onResult: (numbers: number[], results: ProbeResults) => void): string {
    const id = this.#readers.length
    this.#readers.push((bytes, results) => {
      const numbers = expressions.map((_, index) => Number(bytes.readBigInt64LE(8 * index)))
      onResult(numbers, results)
    })
    return `MEMVET_NUMBERS(${id}, ${expressions.length}, ${expressions.join(', ')})`
  }

  #queryLayout(key: string, expressions: string[], preamble = ''): void {
    if (this.#queriedKeys.has(key)) return
    this.#queriedKeys.add(key)
    const text = this.#queryNumbers(expressions, (numbers, { layouts }) => {
      layouts[key] = numbers
    })
    this.layoutLines.push({ text: preamble + text })
  }

  #queryType(spelling: string, ...details: string[]): void {
    this.#queryLayout(layoutKey.type(spelling), [`sizeof(${spelling})`, `__alignof__(${spelling})`, ...details])
  }

  #queryBuiltins(): void {
    for (const type of INTEGER_TYPES) this.#queryType(type, `(${type})-1 < 0`)
    for (const [type, digits] of Object.entries(FLOAT_DIGITS)) {
      this.#queryType(type, digits)
      this.#queryType(`${type} _Complex`)
    }
  }

  #queryTypes(): void {
    const { types, symbols } = this.#header
    for (const id of Object.keys(types.enums)) this.#queryEnum(id)
    for (const [id, { spelling, fields }] of Object.entries(types.records)) {
      if (!spelling || !fields) continue
      this.#queryType(spelling)
      for (const { name, type, bitField } of flattenMembers(types, id)) {
        if (bitField) this.#queryBitField(id, spelling, name)
        else this.#queryLayout(layoutKey.field(id, name), [`__builtin_offsetof(${spelling}, ${name})`])
        this.#queryExpressions(type, true)
      }
    }
    for (const [name, declared] of Object.entries(types.typedefs)) {
      // An attribute on a typedef can change its alignment.
      const type = resolveTypedefs(types, declared)
      if (type.kind === 'record' ? types.records[type.id]?.fields : type.kind === 'builtin' && type.name !== 'void')
        this.#queryType(name)
      this.#queryExpressions(declared, true)
    }
    for (const { type } of symbols) this.#queryExpressions(type, true)
  }

  #queryEnum(id: string): void {
    const { spelling, names, underlying, packed } = this.#header.types.enums[id] as DeclaredEnum
    if (!spelling && underlying) return
    // An enum with no name, as in a bit-field or a result type, has the layout of a new enum with the same values.
    const tag = `memvet_enum_${this.#readers.length}`
    const values = names.map((name, index) => `${tag}_${index} = ${name}`)
    const equivalentEnum = spelling
      ? ''
      : `enum ${packed ? '__attribute__((__packed__))' : ''} ${tag} { ${values.join(', ')} }; `
    const type = spelling ?? `enum ${tag}`
    this.#queryLayout(
      layoutKey.type(id),
      [`sizeof(${type})`, `__alignof__(${type})`, `(${type})-1 < 0`],
      equivalentEnum,
    )
  }

  /** Queries the expressions in `type`. C ignores a parameter's outermost length, which may name another parameter. */
  #queryExpressions(type: DeclaredType, isLengthSignificant: boolean): void {
    if (type.kind === 'pointer') this.#queryExpressions(type.target, true)
    else if (type.kind === 'inferred')
      this.#queryLayout(layoutKey.inferred(type.expression), [`MEMVET_INFER((${type.expression}))`])
    else if (type.kind === 'function') {
      this.#queryExpressions(type.result, true)
      for (const parameter of type.parameters) this.#queryExpressions(parameter.type, false)
    } else if (type.kind === 'array') {
      if (isLengthSignificant && type.length && !/^[1-9]\d*$/.test(type.length))
        this.#queryLayout(layoutKey.value(type.length), [`(${type.length})`])
      this.#queryExpressions(type.element, true)
    }
  }

  /** Derives a bit-field's offset and width from an object in which only that field is set to all ones. */
  #queryBitField(record: string, spelling: string, name: string): void {
    const id = this.#readers.length
    this.#readers.push((bytes, { layouts }) => {
      const offset = bytes.findIndex((byte) => byte !== 0)
      const digits = readUnsigned(bytes, offset, Math.min(17, bytes.length - offset)).toString(2)
      const width = digits.lastIndexOf('1') + 1
      layouts[layoutKey.field(record, name)] = [offset, digits.length - width, width]
    })
    this.layoutLines.push({ text: `MEMVET_FACT(${id}, ${spelling}, { .${name} = -1 })` })
    // After a comma, gcc gives a bit-field its own narrow type. Only gcc has -funsigned-bitfields.
    if (this.#header.types.dialect.compiler === 'gcc')
      this.#queryLayout(layoutKey.sign(record, name), [`(__typeof__(((void)0, ((${spelling} *)0)->${name})))-1 < 0`])
  }

  #queryExpansion(name: string, symbols: Set<string>): void {
    const id = this.#readers.length
    this.#readers.push((bytes, { aliases }) => {
      const token = getSingleToken(splitTokens(bytes.toString('utf8', 0, bytes.length - 1)))
      if (token && symbols.has(token)) aliases[name] = token
    })
    const text = `MEMVET_EXPANSION(${name})`
    this.constantLines.push({ text: `MEMVET_FACT(${id}, __typeof__(${text}), ${text})` })
  }

  /** Each query shares a line with its accessor, so it has a result only if the accessor compiled. */
  #queryAccessors({ name, assignable }: RuntimeMacro, firstAddress: number): void {
    const type = `__typeof__(${name})`
    const get = firstAddress + this.#readers.length
    const expressions = [`MEMVET_INFER((${name}))`, `MEMVET_IS_POINTER((${name}))`]
    const typeQuery = this.#queryNumbers(expressions, ([index = -1, isPointer], { accessors }) => {
      const inferredType = INFERABLE_TYPES[index] ?? (isPointer ? 'void *' : undefined)
      if (inferredType && inferredType !== 'void') accessors[name] = { type: inferredType, get }
    })
    this.constantLines.push({
      text: `${typeQuery} static ${type} memvet_get_${name}(void) { return ${name}; }`,
      address: { index: get, expression: `memvet_get_${name}` },
    })
    if (!assignable) return
    const set = firstAddress + this.#readers.length
    const setterQuery = this.#queryNumbers(['1'], (_, { accessors }) => {
      if (Object.hasOwn(accessors, name)) (accessors[name] as MacroAccessors).set = set
    })
    this.constantLines.push({
      text: `${setterQuery} static void memvet_set_${name}(${type} memvet_value) { ${name} = memvet_value; }`,
      address: { index: set, expression: `memvet_set_${name}` },
    })
  }

  #queryConstant(name: string, firstAddress: number): void {
    let kind: ConstantKind = 'other'
    const kindQuery = this.#queryNumbers([`MEMVET_KIND(${name})`], ([index = 0]) => {
      kind = CONSTANT_KINDS[index] ?? 'other'
    })
    const id = this.#readers.length
    const addressIndex = firstAddress + id
    this.#readers.push((bytes, { constants, layouts }) => {
      constants[name] =
        kind === 'pointer' && bytes.length === 8 ? { kind, addressIndex } : readConstant(kind, bytes, layouts)
    })
    this.constantLines.push({
      text: `${kindQuery} MEMVET_FACT(${id}, __typeof__(${name}), ${name})`,
      address: { index: addressIndex, expression: `&memvet_fact_${id}.memvet_v` },
    })
  }
}

function readConstant(kind: ConstantKind, bytes: Buffer, layouts: Layouts): ProbedConstant {
  const size = bytes.length
  if (kind === 'other' || kind === 'pointer') return { kind: 'other' }
  if (kind === 'bool') return { kind, text: String(bytes[0] !== 0) }
  if (kind === 'signed' || kind === 'unsigned')
    return { kind: 'integer', text: String(readInteger(bytes, 0, size, kind === 'signed')) }
  if (kind === 'float') {
    const digits = size > 8 ? (layouts[layoutKey.type('long double')]?.[2] ?? 0) : 0
    const value = readFloat(bytes, 0, { size, digits })
    return { kind, text: Object.is(value, -0) ? '-0' : String(value) }
  }
  const characterSize = { text1: 1, text2: 2, text4: 4 }[kind]
  const text = bytes.subarray(0, size - characterSize)
  return findInvalidTextError(text, characterSize)
    ? { kind: 'other' }
    : { kind: 'string', text: decodeText(text, characterSize) }
}
