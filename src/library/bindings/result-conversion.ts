import { createOptionError, type FunctionSettings } from '../../options.ts'
import { formatBriefValue } from '../../text.ts'
import { type FunctionType, formatDeclaration, isStringPointer } from '../../values/c-type.ts'

interface ConfiguredFunction {
  name: string
  type: FunctionType
  settings: FunctionSettings
}

/** A `count` is converted like any integer, but is declared as `number`, since it is nearly always a safe integer. */
type ResultConversion = 'value' | 'text' | 'bytes' | 'bigint' | 'count'

const COUNT_TYPES = ['size_t', 'ssize_t', 'ptrdiff_t']

/** Selects how a function's result is converted to JS. Throws if `settings` is invalid for the result type. */
export function getResultConversion({ name, type, settings }: ConfiguredFunction): ResultConversion {
  const { result } = type
  const { returns, length, free } = settings
  const createMismatchError = (setting: string, requiredType: string): Error =>
    createOptionError(
      `${name}() returns ${formatDeclaration(result)}, but its setting ${setting} needs ${requiredType}.`,
    )
  if (returns === 'bigint' && result.kind !== 'integer') throw createMismatchError("returns: 'bigint'", 'an integer')
  if (returns === 'bigint') return 'bigint'
  const pointerSetting = Object.entries({ returns, length, free }).find(([, value]) => value !== undefined)?.[0]
  if (pointerSetting && result.kind !== 'pointer') throw createMismatchError(`"${pointerSetting}"`, 'a pointer')
  if (result.aliases.some((alias) => COUNT_TYPES.includes(alias))) return 'count'
  if (returns === 'pointer') return 'value'
  if (length !== undefined) return 'bytes'
  return returns === 'string' || isStringPointer(result) ? 'text' : 'value'
}

export function getLengthParameterIndex({ name, type, settings: { length } }: ConfiguredFunction): number {
  const parameterIndex =
    typeof length === 'number' ? length : type.parameters.findIndex((parameter) => parameter.name === length)
  const parameterType = type.parameters[parameterIndex]?.type
  if ((parameterType?.kind === 'pointer' ? parameterType.target : parameterType)?.kind === 'integer')
    return parameterIndex
  throw createOptionError(
    `The length ${formatBriefValue(length)} of ${name}() must be the name or position (from 0) of an integer argument, or of a pointer to one: ${formatDeclaration(type, name)}`,
  )
}
