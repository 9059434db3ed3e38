import { type Attribute, applyAttributes, findUnsupportedReason, parseAttributes } from './attributes.ts'
import {
  type DeclarationLocation,
  type DeclaredMember,
  type DeclaredType,
  type DeclaredTypes,
  findTypedef,
  type ParameterList,
  resolveTypedefs,
} from './declarations.ts'
import { buildType, type DeclaratorStep } from './declarator.ts'
import { TypeDepthChecker } from './depth-limits.ts'
import {
  ASM_KEYWORDS,
  ATTRIBUTE_KEYWORDS,
  BASIC_TYPE_KEYWORDS,
  BIT_INT_KEYWORDS,
  C23_KEYWORDS,
  CONST_KEYWORDS,
  CONVENTION_KEYWORDS,
  EXTENDED_TYPES,
  getCanonicalTypeName,
  IGNORED_KEYWORDS,
  STORAGE_KEYWORDS,
  TAG_KEYWORDS,
  TYPEOF_KEYWORDS,
} from './keywords.ts'
import { isIdentifier, ParseError, splitTokens, TokenStream } from './tokens.ts'

/** The parts of a declaration other than its type: storage class, attributes and asm label. */
export interface DeclarationContext {
  storage?: string
  attributes: Attribute[]
  asmLabel?: string
  /** Only a top-level declaration may omit its type (implicit `int`). */
  topLevel?: true
  /** Whether the type is inferred from the initialiser. */
  inferred?: true
}

interface DeclaratorSyntax {
  name?: string
  steps: DeclaratorStep[]
}

const TYPE_KEYWORDS = new Set([
  ...BASIC_TYPE_KEYWORDS,
  ...CONST_KEYWORDS,
  ...TAG_KEYWORDS,
  ...TYPEOF_KEYWORDS,
  ...IGNORED_KEYWORDS,
  ...BIT_INT_KEYWORDS,
  '_Atomic',
])

/** Parses C types. The grammar depends on the typedefs seen so far: `T (x)` parses differently if `T` is one. */
export class TypeParser {
  readonly enumerators: (DeclarationLocation & { name: string })[] = []
  /** The types of functions and globals, for `typeof`. */
  readonly #objects = new Map<string, DeclaredType>()
  /** The parameter lists that are being parsed, whose names shadow globals. */
  readonly #scopes: DeclaredMember[][] = []
  readonly #stream: TokenStream
  readonly #types: DeclaredTypes
  readonly #depthChecker: TypeDepthChecker
  #untaggedCount = 0
  /** The current state of `#pragma scalar_storage_order`, which applies to the structs that follow. */
  #isBigEndian = false

  constructor(stream: TokenStream, types: DeclaredTypes) {
    this.#stream = stream
    this.#types = types
    this.#depthChecker = new TypeDepthChecker(types, () => stream.getLocation(stream.position - 1))
  }

  declareObject(name: string, type: DeclaredType): void {
    const isIncomplete = type.kind === 'function' ? type.oldStyle : type.kind === 'array' && !type.length
    if (!isIncomplete || !this.#objects.has(name)) this.#objects.set(name, type)
  }

  parseTypeName(): DeclaredType {
    const context: DeclarationContext = { attributes: [] }
    const { name, type } = this.parseDeclarator(this.parseSpecifiers(context), context)
    if (name) throw new ParseError(`did not expect "${name}"`)
    return type
  }

  parseSpecifiers(context: DeclarationContext): DeclaredType {
    const stream = this.#stream
    const basicKeywords: string[] = []
    const qualifiers: Pick<DeclaredType, 'const' | 'atomic'> = {}
    const typeAttributes: Attribute[] = []
    let type: DeclaredType | undefined
    for (;;) {
      const hasType = type !== undefined || basicKeywords.length > 0
      for (const attribute of this.#parseAnnotations(context))
        (hasType && attribute.standard ? typeAttributes : context.attributes).push(attribute)
      const token = this.#peekKeyword()
      if (TAG_KEYWORDS.has(token)) type = this.#parseTaggedType()
      else if (TYPEOF_KEYWORDS.has(token) || (token === '_Atomic' && stream.peek(1) === '(')) type = this.#parseTypeof()
      else if (BIT_INT_KEYWORDS.has(token))
        type = { kind: 'unsupported', name: `${stream.next()}(${stream.consumeGroup().join('')})` }
      else {
        if (CONST_KEYWORDS.has(token)) qualifiers.const = true
        else if (token === '_Atomic') qualifiers.atomic = true
        else if (token === '__auto_type' || (token === 'auto' && this.#types.dialect.c23)) context.inferred = true
        else if (STORAGE_KEYWORDS.has(token))
          context.storage = context.storage === 'constexpr' ? context.storage : token
        else if (BASIC_TYPE_KEYWORDS.has(token)) basicKeywords.push(token)
        else if (!hasType && findTypedef(this.#types, stream.peek())) type = { kind: 'typedef', name: stream.peek() }
        else if (
          !type &&
          Object.hasOwn(EXTENDED_TYPES, token) &&
          basicKeywords.every((basic) => /complex/i.test(basic))
        ) {
          const builtin = EXTENDED_TYPES[token]
          if (builtin) basicKeywords.push(builtin)
          else type = { kind: 'unsupported', name: token.endsWith('va_list') ? 'va_list' : token }
        } else if (!IGNORED_KEYWORDS.has(token)) break
        stream.next()
      }
    }
    if (type || basicKeywords.length > 0) context.inferred = undefined
    else if (context.topLevel && this.#isDeclaratorStart()) basicKeywords.push('int')
    else throw new ParseError(`"${stream.peek()}" is not a type`)
    return applyAttributes(
      { ...(type ?? createBuiltinType(basicKeywords)), ...qualifiers },
      typeAttributes,
      this.#types,
    )
  }

  parseDeclarator(base: DeclaredType, context: DeclarationContext): DeclaredMember {
    context.attributes.push(...this.#parseAnnotations(context))
    const { name, steps } = this.#parseDeclaratorSyntax(context)
    context.attributes.push(...this.#parseAnnotations(context))
    return { name, type: buildType({ base, steps, attributes: context.attributes }, this.#types, this.#depthChecker) }
  }

  /** Skips a pragma, static assertion, `asm` statement or empty declaration. Returns whether it skipped one. */
  skipNonDeclaration(): boolean {
    const stream = this.#stream
    if (stream.accept('#')) {
      this.#isBigEndian = stream.next() === 'big' && this.#types.dialect.compiler === 'gcc'
      return true
    }
    while (stream.accept('__extension__'));
    const token = this.#peekKeyword()
    if (token === '_Static_assert' || token === 'static_assert' || ASM_KEYWORDS.has(token)) stream.consumeUntil(';')
    const length = this.#peekPastAnnotations(0)
    if (stream.peek(length) !== ';') return false
    stream.position += length + 1
    return true
  }

  /** Returns the token at `lookahead`, or '' if it is a keyword only in a later C standard. */
  #peekKeyword(lookahead = 0): string {
    const token = this.#stream.peek(lookahead)
    return !this.#types.dialect.c23 && C23_KEYWORDS.has(token) ? '' : token
  }

  #isStandardAttributeStart(): boolean {
    return this.#stream.peek() === '[' && this.#stream.peek(1) === '['
  }

  #parseStandardAttributes(): Attribute[] {
    const attributes: Attribute[] = []
    while (this.#isStandardAttributeStart())
      attributes.push(...parseAttributes(this.#stream.consumeGroup().slice(1, -1), true))
    return attributes
  }

  /** Consumes and returns attributes. Stores any asm label in `context`. */
  #parseAnnotations(context: DeclarationContext): Attribute[] {
    const stream = this.#stream
    const attributes: Attribute[] = []
    for (;;) {
      const token = this.#peekKeyword()
      if (this.#isStandardAttributeStart()) attributes.push(...this.#parseStandardAttributes())
      else if (CONVENTION_KEYWORDS.has(token))
        attributes.push({ name: stream.next().slice(2), args: [], standard: false })
      else if (ASM_KEYWORDS.has(token) && stream.peek(1) === '(') {
        stream.next()
        context.asmLabel = stream.consumeGroup().join('').replaceAll('"', '')
      } else if (ATTRIBUTE_KEYWORDS.has(token)) {
        stream.next()
        const inside = stream.consumeGroup()
        if (token.startsWith('__attribute')) attributes.push(...parseAttributes(inside.slice(1, -1), false))
      } else return attributes
    }
  }

  /** Returns the lookahead offset of the first token after any annotations that start at `lookahead`. */
  #peekPastAnnotations(lookahead: number): number {
    const stream = this.#stream
    const start = stream.position
    stream.position += lookahead
    this.#parseAnnotations({ attributes: [] })
    const length = stream.position - start
    stream.position = start
    return length
  }

  #isTypeStart(lookahead: number): boolean {
    const token = this.#stream.peek(lookahead)
    return (
      TYPE_KEYWORDS.has(this.#peekKeyword(lookahead)) ||
      Object.hasOwn(EXTENDED_TYPES, token) ||
      findTypedef(this.#types, token) !== undefined
    )
  }

  /** Distinguishes implicit `int`, as in `static count;`, from a declaration that starts with an unknown type name. */
  #isDeclaratorStart(): boolean {
    const stream = this.#stream
    return stream.peek() === '*' || (isIdentifier(stream.peek()) && /^[(;,=[]$/.test(stream.peek(1)))
  }

  #parseTypeof(): DeclaredType {
    const stream = this.#stream
    const keyword = stream.next()
    let type: DeclaredType
    if (this.#isTypeStart(this.#peekPastAnnotations(1)) && stream.peek(1) !== '__extension__') {
      stream.expect('(')
      type = stream.parseNested(() => this.parseTypeName())
      stream.expect(')')
    } else type = this.#resolveExpressionType(stream.consumeGroup())
    if (keyword === '_Atomic') return { ...type, atomic: true }
    return keyword.includes('unqual') ? { ...type, const: false, atomic: undefined } : type
  }

  #resolveExpressionType(tokens: string[]): DeclaredType {
    const expression = tokens.join(' ')
    const parameter = this.#scopes.flat().findLast(({ name }) => name && tokens.includes(name))
    if (parameter) {
      // An array or function parameter decays to a pointer, and the compiler cannot be queried in parameter scope.
      const { kind } = resolveTypedefs(this.#types, parameter.type)
      const isPlain = parameter.name === expression && kind !== 'array' && kind !== 'function'
      return isPlain ? parameter.type : { kind: 'unsupported', name: `typeof(${expression})` }
    }
    if (expression === 'nullptr') return { kind: 'pointer', target: { kind: 'builtin', name: 'void' } }
    const isAddress = tokens.length === 2 && tokens[0] === '&'
    const type = this.#resolveObjectType(isAddress ? (tokens[1] as string) : expression)
    if (!type) return { kind: 'inferred', expression }
    return isAddress ? { kind: 'pointer', target: type } : type
  }

  #resolveObjectType(name: string): DeclaredType | undefined {
    const type = this.#objects.get(name)
    let innermost = type
    while (innermost?.kind === 'pointer' || innermost?.kind === 'array')
      innermost = innermost.kind === 'pointer' ? innermost.target : innermost.element
    if (!type || innermost?.kind !== 'function') return type
    // Refer to the type by name, since nested copies of a function type would double in size at each level.
    const alias = `__typeof__(${name})`
    this.#types.typedefs[alias] ??= type
    return { kind: 'typedef', name: alias }
  }

  #parseTaggedType(): DeclaredType {
    const stream = this.#stream
    const keyword = stream.next()
    const attributes = this.#parseAnnotations({ attributes: [] })
    const spelling = isIdentifier(stream.peek()) ? `${keyword} ${stream.next()}` : undefined
    const id = spelling ?? `${keyword} #${++this.#untaggedCount}`
    if (keyword === 'enum') return this.#parseEnum(id, spelling, attributes)
    const record = this.#types.records[id] ?? { spelling, union: keyword === 'union' }
    this.#types.records[id] = record
    if (stream.accept('{')) {
      record.fields = stream.parseNested(() => this.#parseFields())
      this.#depthChecker.checkRecord(id)
      attributes.push(...this.#parseTrailingAttributes())
      if (attributes.some(({ name }) => name === 'transparent_union')) record.transparent = true
      record.unsupportedReason = findUnsupportedReason(attributes, this.#types)
      if (this.#isBigEndian && !attributes.some(({ name }) => name === 'scalar_storage_order'))
        record.unsupportedReason = 'the scalar_storage_order pragma'
    }
    return { kind: 'record', id }
  }

  /** Parses the attributes after a closing brace, which apply to the type that the brace ends. */
  #parseTrailingAttributes(): Attribute[] {
    return this.#isStandardAttributeStart() ? [] : this.#parseAnnotations({ attributes: [] })
  }

  #parseEnum(id: string, spelling: string | undefined, attributes: Attribute[]): DeclaredType {
    const stream = this.#stream
    const { enums } = this.#types
    let underlying: DeclaredType | undefined
    if (stream.peek() === ':' && this.#isTypeStart(1)) {
      stream.next()
      underlying = stream.parseNested(() => this.parseSpecifiers({ attributes: [] }))
      enums[id] ??= { spelling, names: [], underlying }
    }
    if (!stream.accept('{')) return { kind: 'enum', id }
    const names = this.#parseEnumerators()
    attributes.push(...this.#parseTrailingAttributes())
    const packed = attributes.some(({ name }) => name === 'packed') || undefined
    enums[id] = { spelling, names, underlying, packed }
    return applyAttributes({ kind: 'enum', id }, attributes, this.#types)
  }

  #parseEnumerators(): string[] {
    const stream = this.#stream
    const names: string[] = []
    while (!stream.accept('}')) {
      const location = stream.getLocation()
      const name = stream.next()
      names.push(name)
      this.enumerators.push({ name, ...location })
      stream.consumeUntil(',', '}')
      stream.accept(',')
    }
    return names
  }

  #parseFields(): DeclaredMember[] {
    const stream = this.#stream
    const fields: DeclaredMember[] = []
    while (!stream.accept('}')) {
      if (this.skipNonDeclaration()) continue
      const sharedContext: DeclarationContext = { attributes: [] }
      const base = this.parseSpecifiers(sharedContext)
      do {
        const field = this.parseDeclarator(base, { attributes: [...sharedContext.attributes] })
        if (stream.accept(':')) {
          stream.consumeUntil(',', ';', '}')
          field.bitField = true
        }
        if (field.name || (base.kind === 'record' && base.id.includes('#'))) fields.push(field)
      } while (stream.accept(','))
      if (stream.peek() !== '}') stream.expect(';')
    }
    return fields
  }

  #parseDeclaratorSyntax(context: DeclarationContext): DeclaratorSyntax {
    const stream = this.#stream
    const pointers = this.#parsePointers(context)
    let inner: DeclaratorSyntax = { steps: [] }
    if (isIdentifier(stream.peek())) {
      inner.name = stream.next()
      context.attributes.push(...this.#parseStandardAttributes())
    } else if (this.#isInnerDeclaratorStart()) {
      stream.next()
      inner = stream.parseNested(() => this.#parseDeclaratorSyntax(context))
      context.attributes.push(...this.#parseAnnotations(context))
      stream.expect(')')
    }
    return { name: inner.name, steps: [...pointers, ...this.#parseSuffixes(), ...inner.steps] }
  }

  /** Returns false if the next `(` opens a parameter list. */
  #isInnerDeclaratorStart(): boolean {
    if (this.#stream.peek() !== '(') return false
    const lookahead = this.#peekPastAnnotations(1)
    const token = this.#stream.peek(lookahead)
    return token !== ')' && token !== '...' && !this.#isTypeStart(lookahead)
  }

  #parsePointers(context: DeclarationContext): DeclaratorStep[] {
    const stream = this.#stream
    const steps: DeclaratorStep[] = []
    let pointer: Extract<DeclaratorStep, { kind: 'pointer' }> | undefined
    for (;;) {
      const attributes = this.#parseAnnotations(context)
      if (attributes.length > 0) steps.push({ kind: 'attributes', attributes })
      const token = this.#peekKeyword()
      if (token === '*') {
        pointer = { kind: 'pointer', const: false }
        steps.push(pointer)
      } else if (pointer && isQualifier(token)) pointer.const ||= CONST_KEYWORDS.has(token)
      else return steps
      stream.next()
    }
  }

  /** Returns the steps in reverse source order, since the last suffix applies first. */
  #parseSuffixes(): DeclaratorStep[] {
    const stream = this.#stream
    const steps: DeclaratorStep[] = []
    while (stream.peek() === '(' || (stream.peek() === '[' && !this.#isStandardAttributeStart())) {
      const step: DeclaratorStep = stream.accept('(')
        ? { kind: 'function', ...stream.parseNested(() => this.#parseParameters()) }
        : { kind: 'array', length: getArrayLengthText(stream.consumeGroup()) }
      const attributes = this.#parseStandardAttributes()
      if (attributes.length > 0) steps.push({ kind: 'attributes', attributes })
      steps.push(step)
    }
    return steps.reverse()
  }

  #parseParameters(): ParameterList {
    const stream = this.#stream
    const list: ParameterList = { parameters: [], variadic: false }
    const { parameters } = list
    if (stream.peek() === ')' && !this.#types.dialect.c23) list.oldStyle = 'unlisted'
    if (isIdentifier(stream.peek()) && !this.#isTypeStart(0) && /^[,)]$/.test(stream.peek(1))) list.oldStyle = 'listed'
    this.#scopes.push(parameters)
    try {
      while (!stream.accept(')')) {
        if (parameters.length > 0) stream.expect(',')
        const context: DeclarationContext = { attributes: [] }
        if (stream.accept('...')) list.variadic = true
        else if (list.oldStyle) parameters.push(this.#parseOldStyleParameter())
        else parameters.push(this.parseDeclarator(this.parseSpecifiers(context), context))
      }
    } finally {
      this.#scopes.pop()
    }
    return list
  }

  /** The parameter's type is declared later, if this is a K&R definition. */
  #parseOldStyleParameter(): DeclaredMember {
    const name = this.#stream.next()
    return { name, type: { kind: 'unsupported', name: `the parameter ${name}, which has no type` } }
  }
}

function isQualifier(token: string): boolean {
  return CONST_KEYWORDS.has(token) || IGNORED_KEYWORDS.has(token) || token === '_Atomic'
}

function getArrayLengthText(tokens: string[]): string | undefined {
  const start = tokens.findIndex((token) => token !== 'static' && !isQualifier(token))
  return start < 0 ? undefined : tokens.slice(start).join(' ')
}

function createBuiltinType(tokens: string[]): DeclaredType {
  const name = getCanonicalTypeName(tokens)
  return name ? { kind: 'builtin', name } : { kind: 'unsupported', name: tokens.join(' ') }
}

/** Parses a type that a user wrote, such as `char *[4]`. Throws `ParseError`. */
export function parseTypeName(text: string, types: DeclaredTypes): DeclaredType {
  const stream = new TokenStream(splitTokens(text).map((token) => ({ text: token, file: '', line: 1 })))
  if (text.includes('{')) throw new ParseError('a type can be defined only in a header or in `code`')
  const type = new TypeParser(stream, { ...types, records: {} }).parseTypeName()
  if (!stream.isAtEnd) throw new ParseError(`did not expect "${stream.peek()}"`)
  return type
}
