import { MemvetError } from '../errors.ts'

/** C types with their layouts, as the value conversions use them. */

interface CTypeBase {
  /** For messages and generated declarations: the typedef name where there is one. */
  name: string
  /** The typedef names that resolve to this type, outermost first. */
  aliases: string[]
  const: boolean
  /** Absent for a type that has no size. */
  size?: number
  alignment: number
  /** C source for a type that the ABI passes identically. Absent if the type cannot be passed. */
  spelling?: string
  /** C text that defines `spelling`, for a struct that only debug information describes. */
  definition?: string
}

export interface IntegerType extends CTypeBase {
  kind: 'integer'
  size: number
  signed: boolean
  /** The builtin type underneath, or `enum`. */
  builtin: string
}

export interface FloatType extends CTypeBase {
  kind: 'float'
  size: number
  /** Significand precision in bits, which distinguishes the `long double` formats. */
  digits: number
}

export interface PointerType extends CTypeBase {
  kind: 'pointer'
  size: number
  target: CType
}

export interface ArrayType extends CTypeBase {
  kind: 'array'
  element: CType
  length?: number
}

export interface RecordField {
  name: string
  type: CType
  offset: number
  /** For a bit-field: its lowest bit, counted from `offset`, and its width. */
  bits?: { shift: number; width: number }
  /** Whether the field shares its bytes with other members of a union. */
  overlaps: boolean
}

export interface RecordType extends CTypeBase {
  kind: 'record'
  id: string
  /** Includes the members of anonymous structs and unions. Lazy, since records can be cyclic. */
  fields(): RecordField[]
}

export interface FunctionType extends CTypeBase {
  kind: 'function'
  result: CType
  parameters: { name?: string; type: CType }[]
  variadic: boolean
  /** Declared as `f()` before C23, which leaves the parameters unspecified. */
  unprototyped?: boolean
  /** The calling convention as attribute text, such as `__ms_abi__`. */
  convention?: string
}

export type CType =
  | IntegerType
  | FloatType
  | PointerType
  | ArrayType
  | RecordType
  | FunctionType
  | (CTypeBase & { kind: 'bool'; size: number })
  | (CTypeBase & { kind: 'complex'; size: number; part: FloatType })
  | (CTypeBase & { kind: 'void' })
  | (CTypeBase & { kind: 'unsupported'; reason: string })

export const POINTER_SIZE_BYTES = 8

/** Function types can share subtypes, so a fully expanded type can be far longer than its header. */
const MAX_FORMATTED_PARAMETER_COUNT = 128

/** Formats `type` in C syntax around `declarator`, which is a variable name or a partial declarator. */
export function formatDeclaration(
  type: CType,
  declarator = '',
  budget = { parameters: MAX_FORMATTED_PARAMETER_COUNT },
): string {
  if (type.aliases.length === 0) {
    const wrapped = declarator.startsWith('*') ? `(${declarator})` : declarator
    if (type.kind === 'pointer') return formatDeclaration(type.target, `*${declarator}`, budget)
    if (type.kind === 'array') return formatDeclaration(type.element, `${wrapped}[${type.length ?? ''}]`, budget)
    if (type.kind === 'function') {
      const convention = type.convention ? ` __attribute__((${type.convention.replaceAll('__', '')}))` : ''
      return formatDeclaration(type.result, `${wrapped}(${formatParameters(type, budget)})${convention}`, budget)
    }
  }
  const separator = declarator === '' || declarator.startsWith('[') ? '' : ' '
  return `${type.const ? 'const ' : ''}${type.name}${separator}${declarator}`
}

function formatParameters(type: FunctionType, budget: { parameters: number }): string {
  const formatted: string[] = []
  for (const parameter of type.parameters) {
    if (budget.parameters-- <= 0) return [...formatted, '…'].join(', ')
    formatted.push(formatDeclaration(parameter.type, parameter.name, budget))
  }
  if (type.variadic) formatted.push('...')
  return formatted.join(', ') || (type.unprototyped ? '' : 'void')
}

export function createPointerType(target: CType): PointerType {
  const size = POINTER_SIZE_BYTES
  return { kind: 'pointer', target, name: '', aliases: [], const: false, size, alignment: size, spelling: 'void *' }
}

export function createArrayType(element: CType, length: number | undefined): ArrayType {
  const size = length === undefined || element.size === undefined ? undefined : length * element.size
  return {
    kind: 'array',
    element,
    length,
    name: '',
    aliases: [],
    const: element.const,
    size,
    alignment: element.alignment,
  }
}

export function isByte(type: CType): type is IntegerType & { size: 1 } {
  return type.kind === 'integer' && type.size === 1
}

/** Plain `char` and `wchar_t`: the types whose arrays are text. */
export function isCharacter(type: CType): type is IntegerType {
  return type.kind === 'integer' && (type.builtin === 'char' || type.aliases.includes('wchar_t'))
}

/** Matches a literal `char *` only. A typedef of `char *` is treated as a handle. */
export function isStringPointer(type: CType): type is PointerType {
  return type.kind === 'pointer' && type.aliases.length === 0 && isCharacter(type.target)
}

/** Returns an error if memvet cannot read or write values of `type`. */
export function findUnsupportedTypeError(type: CType, description: string): MemvetError | undefined {
  if (type.kind === 'array') return findUnsupportedTypeError(type.element, description)
  if (type.kind !== 'unsupported') return undefined
  return new MemvetError(
    'UNSUPPORTED',
    `memvet cannot read or write ${description}: it involves ${type.reason}. Reach it through a function in "code", with types that memvet supports.`,
  )
}

/** Returns the size of `type` in bytes. Throws with the reason if `type` has no size. */
export function getTypeSize(type: CType): number {
  if (type.size !== undefined) return type.size
  const unsupportedError = findUnsupportedTypeError(type, formatDeclaration(type))
  if (unsupportedError) throw unsupportedError
  const reason = type.kind === 'record' ? 'the header leaves it opaque' : 'it is incomplete'
  const hint = type.kind === 'void' ? " Cast the pointer first, as in p.cast('int *')." : ''
  throw new TypeError(`${formatDeclaration(type)} has no size: ${reason}.${hint}`)
}

/** Whether a pointer to `actual` is accepted as a pointer to `expected`. Ignores `const`. */
export function isCompatible(actual: CType, expected: CType): boolean {
  if (actual.kind === 'void' || expected.kind === 'void') return true
  if (actual.kind === 'array' || expected.kind === 'array') {
    if (
      actual.kind === 'array' &&
      expected.kind === 'array' &&
      actual.size &&
      expected.size &&
      actual.size !== expected.size
    )
      return false
    return isCompatible(
      actual.kind === 'array' ? actual.element : actual,
      expected.kind === 'array' ? expected.element : expected,
    )
  }
  if (actual.kind === 'pointer' && expected.kind === 'pointer') return isCompatible(actual.target, expected.target)
  if (actual.kind === 'record' && expected.kind === 'record') return actual.id === expected.id
  if (actual.kind === 'function' && expected.kind === 'function') {
    const getAbiSignature = ({ result, parameters }: FunctionType): string =>
      [result, ...parameters.map(({ type }) => type)].map((type) => `${type.kind}${type.size}`).join()
    const getConvention = (type: FunctionType): string => type.convention ?? '__sysv_abi__'
    if (getConvention(actual) !== getConvention(expected)) return false
    return actual.unprototyped || expected.unprototyped
      ? actual.result.kind === expected.result.kind && actual.result.size === expected.result.size
      : getAbiSignature(actual) === getAbiSignature(expected)
  }
  if (actual.kind === 'integer' && expected.kind === 'integer' && actual.size === expected.size) {
    return (
      actual.signed === expected.signed || actual.size === 1 || actual.builtin === 'enum' || expected.builtin === 'enum'
    )
  }
  return actual.kind === expected.kind && actual.size === expected.size
}

/** Whether `type` is an array of unspecified length: `T x[]`, or GNU's older `T x[0]`. */
export function isFlexibleArray(type: CType): boolean {
  return type.kind === 'array' && !type.length
}
