import { existsSync } from 'node:fs'
import { CommentIndex, readSource } from './comments.ts'
import {
  type DeclaredSymbol,
  type DeclaredType,
  type DeclaredTypes,
  type Dialect,
  resolveTypedefs,
} from './declarations.ts'
import { applyDefine, type Directive, readDirectives } from './directives.ts'
import { type ClassifiedMacros, classifyMacros } from './macros.ts'
import { findOwnFiles } from './own-files.ts'
import { type ParsedDeclarations, parseDeclarations } from './parse.ts'
import type { MacroDefinition, PreprocessorOutput } from './preprocessed.ts'

/** Everything that memvet binds from a set of headers. */
export interface Header {
  types: DeclaredTypes
  symbols: DeclaredSymbol[]
  enumerators: string[]
  macros: ClassifiedMacros
  directives: Directive[]
}

export function readHeader(preprocessed: PreprocessorOutput, headers: string[], codeFile: string): Header {
  const { tokens, inclusions, macros } = preprocessed
  const dialect = detectDialect(macros)
  let parsed = parseDeclarations(tokens, dialect)
  const declaring = new Set(parsed.symbols.map(({ file }) => file))
  const defining = new Set(tokens.map(({ file }) => file))
  for (const { file, parameters } of macros.values()) if (parameters) defining.add(file)
  const ownFiles = findOwnFiles(inclusions, { headers, codeFile, declaring, defining })
  const comments = new Map([...ownFiles].filter(existsSync).map((file) => [file, new CommentIndex(readSource(file))]))
  const directives = [...comments].flatMap(([file, found]) => readDirectives(file, found))
  const defines = directives.filter(({ name }) => name === 'define')
  if (defines.length > 0) parsed = parseDeclarations(defines.reduce(applyDefine, tokens), dialect)

  const declarations = parsed.symbols.filter(({ file }) => ownFiles.has(file))
  for (const symbol of declarations)
    symbol.doc = comments.get(symbol.file)?.findDocComment(symbol.line, symbol.lastLine)
  assignDirectiveSubjects(directives, declarations, comments)
  nameUntaggedTypes(parsed)
  const classified = classifyMacros(macros, ownFiles, parsed)
  for (const macro of classified.functionLike)
    macro.doc = comments.get(macro.file)?.findDocComment(macro.line, macro.line)
  return {
    types: parsed.types,
    symbols: mergeRedeclarations(parsed, new Set(declarations.map(({ name }) => name))),
    enumerators: parsed.enumerators.filter(({ file }) => ownFiles.has(file)).map(({ name }) => name),
    macros: classified,
    directives,
  }
}

function detectDialect(macros: Map<string, MacroDefinition>): Dialect {
  const version = Number.parseInt(macros.get('__STDC_VERSION__')?.body ?? '0', 10)
  return { compiler: macros.has('__clang__') ? 'clang' : 'gcc', c23: version > 201710 }
}

function assignDirectiveSubjects(
  directives: Directive[],
  symbols: DeclaredSymbol[],
  comments: Map<string, CommentIndex>,
): void {
  if (directives.length === 0) return
  // Reversed, so that the first symbol on a line takes precedence.
  const names = new Map(symbols.toReversed().map(({ file, line, name }) => [`${line} ${file}`, name]))
  for (const directive of directives) {
    const { file, line } = directive
    directive.subject = names.get(`${comments.get(file)?.findNextCodeLine(line)} ${file}`)
  }
}

function mergeRedeclarations({ symbols, types }: ParsedDeclarations, selectedNames: Set<string>): DeclaredSymbol[] {
  const merged = new Map<string, DeclaredSymbol>()
  for (const symbol of symbols) {
    if (!selectedNames.has(symbol.name)) continue
    const first = merged.get(symbol.name) ?? symbol
    merged.set(symbol.name, {
      ...first,
      type: selectMoreCompleteType(first.type, symbol.type, types),
      linkName: first.linkName === first.name ? (symbol.linkName ?? first.linkName) : first.linkName,
      format: first.format ?? symbol.format,
      deallocator: first.deallocator ?? symbol.deallocator,
      uses: first.uses ?? symbol.uses,
      doc: first.doc ?? symbol.doc,
    })
  }
  return [...merged.values()]
}

function selectMoreCompleteType(first: DeclaredType, later: DeclaredType, types: DeclaredTypes): DeclaredType {
  if (rankCompleteness(resolveTypedefs(types, later)) <= rankCompleteness(resolveTypedefs(types, first))) return first
  // clang lets a redeclaration omit the calling convention.
  let resolved = first
  while (!resolved.convention && resolved.kind === 'typedef') resolved = types.typedefs[resolved.name] as DeclaredType
  return { ...later, convention: later.convention ?? resolved.convention }
}

/** Ranks a declaration by how fully it specifies its type. Higher is more complete. */
function rankCompleteness(type: DeclaredType): number {
  if (type.kind === 'array') return type.length ? 1 : 0
  if (type.kind !== 'function') return 0
  if (type.oldStyle) return type.oldStyle === 'listed' ? 1 : 0
  return type.parameters.some(({ name }) => name) ? 3 : 2
}

/** Names each untagged struct, union and enum by a `__typeof__` expression. */
function nameUntaggedTypes({ types, symbols }: ParsedDeclarations): void {
  const visitFields = (id: string, value: string): void => {
    for (const { name, type, bitField } of types.records[id]?.fields ?? []) {
      if (name && !bitField) visit(type, `${value}.${name}`)
      else if (type.kind === 'record') visitFields(type.id, value)
    }
  }
  const visit = (type: DeclaredType, value: string): void => {
    if (type.kind === 'pointer') visit(type.target, `${value}[0]`)
    if (type.kind === 'array') visit(type.element, `${value}[0]`)
    if (type.kind !== 'record' && type.kind !== 'enum') return
    const tagged = types.records[type.id] ?? types.enums[type.id]
    if (!tagged || tagged.spelling) return
    tagged.spelling = `__typeof__(${value})`
    visitFields(type.id, value)
  }
  for (const [name, type] of Object.entries(types.typedefs)) visit(type, `(*(${name} *)0)`)
  for (const id of Object.keys(types.records)) if (!id.includes('#')) visitFields(id, `(*(${id} *)0)`)
  for (const { name, type } of symbols) visit(type, name)
}
