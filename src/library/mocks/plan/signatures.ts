import type { FormatAttribute } from '../../../header/declarations.ts'
import { type CType, type FunctionType, isStringPointer, POINTER_SIZE_BYTES } from '../../../values/c-type.ts'
import type { TypeTable } from '../../../values/type-table.ts'
import type { ExportedSymbol } from '../../bindings/binding-model.ts'
import type { FunctionDefinition } from './definitions.ts'
import { DwarfTypeConverter } from './dwarf-types.ts'
import { createMockError } from './mock-errors.ts'
import type { CallSubstitution, SymbolVariant } from './symbol-variants.ts'

/** Determines the types of a mocked function and of the symbol variants that the library calls. */

export function getDebugType(
  { object: { debugInfo }, entry }: FunctionDefinition,
  types: TypeTable,
): CType | undefined {
  if (!entry) return undefined
  const origin = entry.name ? entry : debugInfo.resolveOrigin(entry)
  // With -g1, or from an assembler, every function appears to have no parameters and no result.
  const hasTypes = origin.isPrototyped || origin.unit.children.some(({ tag }) => tag === 'base_type')
  return hasTypes ? new DwarfTypeConverter(debugInfo, types).getType(origin) : undefined
}

/** Returns the header's type. Calls `findType` only if that type is missing or incomplete. */
export function chooseType(
  name: string,
  declared: ExportedSymbol | undefined,
  findType: () => CType | undefined,
  types: TypeTable,
): FunctionType {
  const inHeader = declared?.getType() as FunctionType | undefined
  const isComplete = inHeader && !inHeader.unprototyped && !isPassedOpaquely(inHeader)
  const type = (isComplete ? undefined : findType()) ?? inHeader
  if (type?.kind === 'unsupported') throw createMockError(name, `it has ${type.reason}. Mock a function that calls it.`)
  if (type?.kind !== 'function' || type.unprototyped)
    throw createMockError(name, 'no prototype or debug information gives its type. Add its prototype in "code".')
  if (type.variadic && type.convention)
    throw createMockError(name, 'it is variadic, with a calling convention of its own. Mock a function that calls it.')
  const toPassedType = (parameter: CType): CType => (isPassedAsPointer(parameter) ? types.parse('void *') : parameter)
  return { ...type, parameters: type.parameters.map((item) => ({ ...item, type: toPassedType(item.type) })) }
}

function isPassedAsPointer(type: CType): boolean {
  return type.kind === 'unsupported' ? type.reason === 'va_list' : isTransparentUnion(type)
}

/** Detects a transparent union of pointers. gcc's debug information lists none of its members. */
export function isTransparentUnion(type: CType): boolean {
  if (type.kind !== 'record' || type.size !== POINTER_SIZE_BYTES) return false
  return type.fields().length === 0 || type.aliases.some((alias) => alias.endsWith('SOCKADDR_ARG'))
}

/** Whether the function takes or returns by value a struct that is incomplete in the header. */
function isPassedOpaquely({ result, parameters }: FunctionType): boolean {
  const passed = [result, ...parameters.map(({ type }) => type)]
  return passed.some(({ kind, size }) => kind === 'record' && size === undefined)
}

export function getVariantType(
  type: FunctionType,
  { added = [], isFixed }: SymbolVariant,
  types: TypeTable,
): FunctionType {
  const parameters = [...type.parameters]
  for (const index of added) parameters.splice(index, 0, { type: types.parse('size_t') })
  return { ...type, parameters, variadic: type.variadic && !isFixed }
}

export function getSubstitutionType(
  type: FunctionType,
  { result, parameters }: CallSubstitution,
  types: TypeTable,
): FunctionType {
  // The header may not declare `FILE`, so that type is taken from the function's own parameters.
  const stream = type.parameters.find((item) => item.type.kind === 'pointer' && !isStringPointer(item.type))?.type
  const parseType = (text: string): CType => (text === 'FILE *' && stream) || types.parse(text)
  return {
    ...type,
    result: parseType(result),
    parameters: parameters.map((text) => ({ type: parseType(text) })),
    variadic: false,
  }
}

/** Debug information has no `format` attribute, but a format parameter is nearly always named `fmt` or `format`. */
export function inferFormat(name: string, { parameters }: FunctionType): FormatAttribute | undefined {
  const last = parameters.at(-1)
  if (!last || !isStringPointer(last.type) || !/fmt|format/i.test(last.name ?? '')) return undefined
  return { style: name.includes('scan') ? 'scanf' : 'printf', parameter: parameters.length - 1 }
}
