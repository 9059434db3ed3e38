import { type Attribute, createUnsupportedFunction } from './attributes.ts'
import {
  createDeclaredTypes,
  type DeclarationLocation,
  type DeclaredSymbol,
  type DeclaredType,
  type DeclaredTypes,
  type Dialect,
  type FormatAttribute,
  resolveTypedefs,
} from './declarations.ts'
import { ASM_KEYWORDS, ATTRIBUTE_KEYWORDS, TYPEOF_KEYWORDS } from './keywords.ts'
import { parseOldStyleParameters } from './old-style-parameters.ts'
import { isIdentifier, ParseError, type Token, TokenStream } from './tokens.ts'
import { type DeclarationContext, TypeParser } from './type-parser.ts'

export interface ParsedDeclarations {
  types: DeclaredTypes
  /** In source order, with one element for each redeclaration. */
  symbols: DeclaredSymbol[]
  enumerators: (DeclarationLocation & { name: string })[]
}

/** Parses the top level of preprocessed C. A parse error affects only the declaration that contains it. */
export function parseDeclarations(tokens: Token[], dialect: Dialect): ParsedDeclarations {
  const stream = new TokenStream(tokens)
  const types = createDeclaredTypes(dialect)
  const parser = new TypeParser(stream, types)
  const parsed: ParsedDeclarations = { types, symbols: [], enumerators: parser.enumerators }
  while (!stream.isAtEnd) {
    const start = stream.position
    try {
      if (!parser.skipNonDeclaration()) parseDeclaration(stream, parser, parsed)
    } catch (error) {
      if (!(error instanceof ParseError)) throw error
      stream.position = start
      skipUnparsableDeclaration(stream, parsed, error.message)
    }
  }
  return parsed
}

function parseDeclaration(stream: TokenStream, parser: TypeParser, parsed: ParsedDeclarations): void {
  const location = stream.getLocation()
  const sharedContext: DeclarationContext = { attributes: [], topLevel: true }
  const base = parser.parseSpecifiers(sharedContext)
  while (!stream.accept(';')) {
    const context: DeclarationContext = { ...sharedContext, attributes: [...sharedContext.attributes] }
    const declared = parser.parseDeclarator(base, context)
    const { name } = declared
    if (!name) throw new ParseError(`did not expect "${stream.peek()}"`)
    if (context.storage === 'typedef') addTypedef(parsed.types, name, declared.type, context)
    else {
      let type = parseOldStyleParameters(declared.type, stream, parser, parsed.types)
      const body = stream.peek() === '{' ? stream.consumeGroup() : undefined
      if (!body && stream.accept('=')) {
        stream.consumeUntil(',', ';')
        if (context.inferred) type = { kind: 'inferred', expression: name, const: type.const }
      }
      if (context.storage === 'constexpr') type = { ...type, const: true }
      parser.declareObject(name, type)
      parsed.symbols.push({
        name,
        type,
        ...location,
        lastLine: stream.getLocation(stream.position - 1).line,
        linkName: context.storage ? undefined : (context.asmLabel ?? name),
        format: parseFormatAttribute(context.attributes),
        deallocator: parseDeallocator(context.attributes),
        uses: body && [...new Set(body.filter((token, index) => body[index + 1] === '(' && isIdentifier(token)))],
      })
      if (body) return
    }
    if (stream.peek() !== ';') stream.expect(',')
  }
}

function addTypedef(types: DeclaredTypes, name: string, type: DeclaredType, context: DeclarationContext): void {
  // C11 allows `typedef T T;`, which would create a cycle.
  if (Object.hasOwn(types.typedefs, name)) return
  types.typedefs[name] = type
  const target = resolveTypedefs(types, type)
  const record = target.kind === 'record' ? types.records[target.id] : undefined
  if (record && context.attributes.some((attribute) => attribute.name === 'transparent_union'))
    record.transparent = true
}

function parseFormatAttribute(attributes: Attribute[]): FormatAttribute | undefined {
  const args = attributes.find(({ name }) => name === 'format')?.args ?? []
  const match = /^(?:gnu_)?(printf|scanf) , (\d+) /.exec(args.join(' '))
  return match ? { style: match[1] as FormatAttribute['style'], parameter: Number(match[2]) - 1 } : undefined
}

function parseDeallocator(attributes: Attribute[]): DeclaredSymbol['deallocator'] {
  const mallocAttributes = attributes.filter(({ name }) => name === 'malloc')
  const named = mallocAttributes.find(({ args }) => args.length > 0)?.args[0]
  return named?.replace(/^__builtin_/, '') ?? (mallocAttributes.length > 0 || undefined)
}

/** Records the declared name if it can be identified, so that using the name reports `reason`. */
function skipUnparsableDeclaration(stream: TokenStream, parsed: ParsedDeclarations, reason: string): void {
  const location = stream.getLocation()
  let tokens: string[] = []
  try {
    for (;;) {
      tokens = tokens.concat(stream.consumeUntil(';', '{'))
      if (stream.accept(';')) break
      stream.consumeGroup()
      if (tokens.length === 0 || tokens.at(-1) === ')') break
    }
  } catch (error) {
    if (!(error instanceof ParseError)) throw error
  }
  const description = `a declaration that memvet cannot read (${reason})`
  if (tokens.includes('typedef')) {
    const name = tokens.at(-1) as string
    if (isIdentifier(name))
      addTypedef(parsed.types, name, { kind: 'unsupported', name: description }, { attributes: [] })
    return
  }
  const isName = (token: string): boolean =>
    isIdentifier(token) && !ATTRIBUTE_KEYWORDS.has(token) && !TYPEOF_KEYWORDS.has(token) && !ASM_KEYWORDS.has(token)
  const findNameBefore = (...nextTokens: string[]): string | undefined =>
    tokens.find((token, index) => nextTokens.includes(tokens[index + 1] ?? ';') && isName(token))
  const [functionName, objectName] = [findNameBefore('('), findNameBefore('[', '=', ',', ';')]
  const lineRange = { ...location, lastLine: location.line }
  if (functionName)
    parsed.symbols.push({ name: functionName, type: createUnsupportedFunction(description), ...lineRange })
  else if (objectName)
    parsed.symbols.push({ name: objectName, type: { kind: 'unsupported', name: description }, ...lineRange })
}
