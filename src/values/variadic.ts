import { MemvetError } from '../errors.ts'
import type { FormatAttribute } from '../header/declarations.ts'
import { formatBriefValue, formatCount } from '../text.ts'
import { type CType, createPointerType } from './c-type.ts'
import type { MemoryAccess } from './memory-access.ts'
import { getNativeReference, TypedValue } from './native-references.ts'
import { isBinary } from './typed-arrays.ts'

/** Infers the C types of variadic arguments. */

const LENGTH_MODIFIER_TYPES: Record<string, string> = {
  hh: 'char',
  h: 'short',
  l: 'long',
  ll: 'long long',
  q: 'long long',
  L: 'long long',
  j: 'long',
  z: 'long',
  Z: 'long',
  t: 'long',
}
const PRINTF_CONVERSION = /%(?:(\d+)\$)?[-+ #0'I]*(\*|\d*)(?:\.(\*|\d*))?(hh|ll|[hlqLjzZt])?(.?)/gs
const SCANF_CONVERSION = /%(?:(\d+)\$)?(\*?)\d*(m?)(hh|ll|[hlqLjzt])?(\[\^?\]?[^\]]*\]|.?)/gs

/** These functions are compiler builtins, so their headers omit the `format` attribute. */
export const BUILTIN_FORMATS: Record<string, FormatAttribute> = {
  printf: { style: 'printf', parameter: 0 },
  fprintf: { style: 'printf', parameter: 1 },
  sprintf: { style: 'printf', parameter: 1 },
  snprintf: { style: 'printf', parameter: 2 },
  scanf: { style: 'scanf', parameter: 0 },
  fscanf: { style: 'scanf', parameter: 1 },
  sscanf: { style: 'scanf', parameter: 1 },
}

function getIntegerType(conversion: string, lengthModifier: string | undefined): string {
  return `${'din'.includes(conversion) ? 'signed' : 'unsigned'} ${LENGTH_MODIFIER_TYPES[lengthModifier ?? ''] ?? 'int'}`
}

function getPrintfType(conversion: string, lengthModifier: string | undefined): string | undefined {
  if (/[diouxXbB]/.test(conversion))
    return getIntegerType(conversion, lengthModifier?.startsWith('h') ? undefined : lengthModifier)
  if (/[aefg]/i.test(conversion)) return /^(L|ll|q)$/.test(lengthModifier ?? '') ? 'long double' : 'double'
  if (conversion === 'n') return `${getIntegerType(conversion, lengthModifier)} *`
  return { c: 'int', s: lengthModifier === 'l' ? 'const wchar_t *' : 'const char *', p: 'const void *' }[conversion]
}

function getScanfType(conversion: string, lengthModifier: string | undefined): string | undefined {
  if (/^[[sc]/.test(conversion)) return lengthModifier === 'l' ? 'wchar_t *' : 'char *'
  if (/[diouxXn]/.test(conversion)) return `${getIntegerType(conversion, lengthModifier)} *`
  if (/[aefg]/i.test(conversion))
    return `${{ l: 'double', L: 'long double', ll: 'long double', q: 'long double' }[lengthModifier ?? ''] ?? 'float'} *`
  return conversion === 'p' ? 'void **' : undefined
}

/** Returns `undefined` if the format has a conversion that C does not define, such as a library's extension. */
export function parseFormatTypes(text: string, style: FormatAttribute['style']): string[] | undefined {
  const types: string[] = []
  for (const [, position, first, second, lengthModifier, conversion = ''] of text.matchAll(
    style === 'printf' ? PRINTF_CONVERSION : SCANF_CONVERSION,
  )) {
    if (conversion === '%' || (style === 'printf' ? conversion === 'm' : first === '*')) continue
    const type = (style === 'printf' ? getPrintfType : getScanfType)(conversion, lengthModifier)
    if (!type) return undefined
    if (style === 'printf') types.push(...[first, second].filter((part) => part === '*').map(() => 'int'))
    types[position ? Number(position) - 1 : types.length] = second === 'm' ? `${type}*` : type
  }
  return types
}

export function inferDefaultType(memory: MemoryAccess, value: unknown): CType | undefined {
  const reference = getNativeReference(value)
  if (reference) return createPointerType(reference.target)
  if (typeof value === 'number')
    return memory.parseType(Number.isInteger(value) && !Object.is(value, -0) ? 'int' : 'double')
  if (typeof value === 'bigint' && value >= 2n ** 63n) return memory.parseType('unsigned long long')
  if (value === null || isBinary(value)) return memory.parseType('void *')
  const name = ({ bigint: 'long long', boolean: '_Bool', string: 'const char *' } as Record<string, string>)[
    typeof value
  ]
  return name ? memory.parseType(name) : undefined
}

/** Applies C's default argument promotions. */
function promoteArgumentType(memory: MemoryAccess, type: CType): CType {
  if (type.kind === 'float' && type.size < 8) return memory.parseType('double')
  return (type.kind === 'integer' || type.kind === 'bool') && type.size < 4 ? memory.parseType('int') : type
}

/** JS cannot distinguish `3` from `3.0`, so without a prototype an inferred argument type could be silently wrong. */
export function throwUnprototypedError(name: string): never {
  throw new MemvetError(
    'UNSUPPORTED',
    `${name}() is declared with no prototype, so the types of its arguments are unknown. If it takes any, add its prototype in "code", or $.cast it to a type that lists them.`,
  )
}

export function inferVariadicTypes(
  memory: MemoryAccess,
  name: string,
  values: unknown[],
  format?: { style: FormatAttribute['style']; text: unknown },
): { types: CType[]; values: unknown[] } {
  const expectedTypes = typeof format?.text === 'string' ? parseFormatTypes(format.text, format.style) : undefined
  if (expectedTypes && values.length < expectedTypes.length) {
    throw new TypeError(
      `The format ${formatBriefValue(format?.text)} of ${name}() needs ${formatCount(expectedTypes.length, 'argument')}, but got ${values.length}.`,
    )
  }
  const types = values.map((value, index) => {
    const expectedType = expectedTypes?.[index]
    const type =
      value instanceof TypedValue
        ? TypedValue.getType(value)
        : expectedType
          ? memory.parseType(expectedType)
          : inferDefaultType(memory, value)
    if (type) return promoteArgumentType(memory, type)
    throw new TypeError(
      `${name}() cannot infer the C type of the variadic argument ${formatBriefValue(value)}. Give it one, as in $.cast('int *', value).`,
    )
  })
  const convertBoolean = (value: unknown): unknown => (typeof value === 'boolean' ? Number(value) : value)
  return { types, values: values.map((value) => convertBoolean(value instanceof TypedValue ? value.value : value)) }
}
