import {
  type CType,
  type FunctionType,
  isByte,
  isCharacter,
  isFlexibleArray,
  isStringPointer,
  type PointerType,
  type RecordType,
} from '../../values/c-type.ts'
import { getTypedArrayNames } from '../../values/typed-arrays.ts'

const RESERVED_WORDS = new Set(
  `any arguments await bigint boolean break case catch class const continue debugger default delete do else enum eval export extends
  false finally for function if implements import in instanceof interface let never new null number object package private protected
  public return static string super switch symbol this throw true try typeof undefined unknown var void while with yield`.split(
    /\s+/,
  ),
)

export function isReservedWord(name: string): boolean {
  return RESERVED_WORDS.has(name)
}

export function formatParameterList(
  type: FunctionType,
  formatType: (parameter: CType) => string,
  skipCount = 0,
): string {
  const formatted = type.parameters.slice(skipCount).map(({ name, type: parameter }, index) => {
    const label = name ?? `arg${index + skipCount + 1}`
    return `${isReservedWord(label) ? `${label}_` : label}: ${formatType(parameter)}`
  })
  return [...formatted, ...(type.variadic ? ['...variadic: unknown[]'] : [])].join(', ')
}

/** A longer type gets an alias. Inlined at each use, types that share subtypes would grow exponentially. */
const MAX_INLINE_TYPE_LENGTH = 400
/** Pointers with more levels of indirection are not distinguished. */
const MAX_BRANDED_POINTER_DEPTH = 16

/** Formats the TypeScript types of C values, and collects an interface for each struct among them. */
export class TypeScriptTypeFormatter {
  readonly #records = new Map<string, { name: string; type: RecordType }>()
  /** Alias names, keyed by the type text that each replaces. */
  readonly #aliases = new Map<string, string>()
  /** Function types, keyed by parameter array, which every copy of a type shares. */
  readonly #functions = { input: new Map<object, string>(), output: new Map<object, string>() }
  readonly #usedNames: Set<string>
  readonly #findClassName: (type: CType) => string | undefined

  constructor(usedNames: string[], findClassName: (type: CType) => string | undefined) {
    this.#usedNames = new Set(['Pointer', 'PointerTo', 'Library', 'Tools', 'Api', 'Disposable', ...usedNames])
    this.#findClassName = findClassName
  }

  /** Formats the type of a value that JS receives from C. */
  formatOutput(type: CType): string {
    switch (type.kind) {
      case 'integer':
        return type.size > 4 ? 'number | bigint' : 'number'
      case 'float':
        return 'number'
      case 'bool':
        return 'boolean'
      case 'complex':
        return '{ re: number; im: number }'
      case 'record':
        return type.size === undefined ? 'unknown' : this.#getRecordName(type)
      case 'pointer':
        return this.#formatPointerOutput(type)
      case 'array':
        if (isFlexibleArray(type)) return this.formatPointer(type.element)
        return isCharacter(type.element) ? 'string' : this.#aliasIfLong(`(${this.formatOutput(type.element)})[]`)
      case 'void':
        return 'void'
      default:
        return 'never'
    }
  }

  /** Formats a function's result type. */
  formatResult(type: CType): string {
    return this.#findClassName(type) ?? this.formatOutput(type)
  }

  /** Formats the type of a value that JS may pass to C. */
  formatInput(type: CType): string {
    if (type.kind === 'pointer') return this.#formatPointerInput(type)
    if (type.kind === 'record' && type.size !== undefined) return `${this.#getRecordName(type)}.Init`
    if (type.kind === 'complex') return `number | ${this.formatOutput(type)}`
    if (type.kind !== 'array') return this.formatOutput(type)
    return this.#aliasIfLong(
      [`readonly (${this.formatInput(type.element)})[]`, ...this.#getBufferTypes(type.element)].join(' | '),
    )
  }

  /** Formats the type of the function that `$.mock` accepts for `type`. */
  formatMock(type: FunctionType): string {
    return type.variadic || type.unprototyped
      ? this.#formatCallback(type, ['...variadic: any[]'])
      : this.#getCallbackType(type)
  }

  formatPointer(target: CType): string {
    return `Pointer<${target.size === undefined ? 'unknown' : this.formatOutput(target)}, ${formatBrand(target)}>`
  }

  /** Formatting one interface may register more records, which the same loop then visits. */
  *generateInterfaces(): Generator<string> {
    for (const { name, type } of this.#records.values()) {
      const fields = type.fields().filter((field) => field.type.kind !== 'unsupported')
      const members = fields.map(({ name: key, type: member }) =>
        member.kind === 'integer' || member.kind === 'float' || member.kind === 'bool'
          ? `  ${quoteKey(key)}: ${this.formatOutput(member)}`
          : `  get ${quoteKey(key)}(): ${this.formatOutput(member)}\n  set ${quoteKey(key)}(value: ${this.formatInput(member)} | ${this.formatOutput(member)})`,
      )
      const initialisers = fields.map(
        (field) =>
          `    ${quoteKey(field.name)}?: ${this.formatInput(field.type)}${isFlexibleArray(field.type) ? ' | Pointer' : ''}`,
      )
      yield `export interface ${name} {\n${members.join('\n')}\n}\nexport namespace ${name} {\n  interface Init {\n${initialisers.join('\n')}\n  }\n}`
    }
  }

  /** Must be called after all other types are formatted. */
  generateAliases(): string[] {
    return [...this.#aliases].map(([text, name]) => `type ${name} = ${text}`)
  }

  #aliasIfLong(text: string): string {
    if (text.length <= MAX_INLINE_TYPE_LENGTH) return text
    const name = this.#aliases.get(text) ?? `Type$${this.#aliases.size + 1}`
    this.#aliases.set(text, name)
    return name
  }

  #getRecordName(type: RecordType): string {
    let registered = this.#records.get(type.id)
    if (!registered) {
      let name = (type.aliases.at(-1) ?? type.id.replace(/^(struct|union) (?!#)/, '')).replace(/\W+/g, '_')
      while (isReservedWord(name) || this.#usedNames.has(name)) name += '_'
      this.#usedNames.add(name)
      registered = { name, type }
      this.#records.set(type.id, registered)
    }
    return registered.name
  }

  #formatPointerOutput({ target }: PointerType): string {
    if (target.kind !== 'function') return this.#aliasIfLong(this.formatPointer(target))
    let text = this.#functions.output.get(target.parameters)
    if (text === undefined) {
      const parameters = formatParameterList(target, (type) => this.formatInput(type))
      const resultType = isStringPointer(target.result) ? 'string' : this.formatOutput(target.result)
      text = this.#aliasIfLong(`((${parameters}) => ${resultType})`)
      this.#functions.output.set(target.parameters, text)
    }
    return text
  }

  #getCallbackType(target: FunctionType): string {
    let text = this.#functions.input.get(target.parameters)
    if (text === undefined) {
      text = this.#formatCallback(target, [])
      this.#functions.input.set(target.parameters, text)
    }
    return text
  }

  /** Formats the type of a JS function that C calls. `extraParameters` follow the fixed parameters. */
  #formatCallback(target: FunctionType, extraParameters: string[]): string {
    const fixed = formatParameterList({ ...target, variadic: false }, (type) => {
      if (type.kind === 'unsupported' && type.reason === 'va_list') return 'Pointer'
      return isStringPointer(type) && type.target.const ? 'string' : this.formatOutput(type)
    })
    const parameters = [fixed, ...extraParameters].filter(Boolean).join(', ')
    const resultType = target.result.kind === 'void' ? 'unknown' : this.formatInput(target.result)
    return this.#aliasIfLong(
      `((${parameters}) => ${resultType}${target.result.kind === 'integer' ? ' | boolean' : ''})`,
    )
  }

  #formatPointerInput({ target }: PointerType): string {
    if (target.kind === 'function') return `${this.#getCallbackType(target)} | Pointer | null`
    const element = target.size === undefined ? 'never' : this.formatInput(target)
    const others = [
      ...this.#getBufferTypes(target),
      ...(target.kind === 'record' && target.size !== undefined ? [element] : []),
    ]
    const args = [element, formatBrand(target), ...(others.length > 0 ? [others.join(' | ')] : [])]
    return this.#aliasIfLong(`PointerTo<${args.join(', ')}>`)
  }

  /** Returns the string and typed-array types that are accepted as an array of `element`. */
  #getBufferTypes(element: CType): string[] {
    if (element.kind === 'void') return ['string', 'ArrayBufferView', 'ArrayBuffer']
    return [...(isByte(element) || isCharacter(element) ? ['string'] : []), ...getTypedArrayNames(element).slice(0, 2)]
  }
}

function quoteKey(name: string): string {
  return isReservedWord(name) || name === 'constructor' ? `'${name}'` : name
}

/** Pointers with different brands are different types. `any` matches them all, as `void *` does. */
function formatBrand(target: CType, pointerDepth = 0): string {
  if (pointerDepth > MAX_BRANDED_POINTER_DEPTH) return 'any'
  if (target.kind === 'array') return formatBrand(target.element, pointerDepth)
  if (target.kind === 'pointer') return formatBrand(target.target, pointerDepth + 1).replace(/'$/, " *'")
  if (target.kind === 'record') return `'${target.id.includes('#') ? (target.aliases.at(-1) ?? target.id) : target.id}'`
  if (target.kind === 'integer' && target.builtin !== 'enum')
    return target.size === 1 ? "'char'" : `'${target.signed ? '' : 'u'}int${8 * target.size}_t'`
  return target.kind === 'float' ? `'${target.spelling}'` : 'any'
}
