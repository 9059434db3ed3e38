import { type DeclaredTypes, findTypedef } from './declarations.ts'
import {
  ATTRIBUTE_KEYWORDS,
  BASIC_TYPE_KEYWORDS,
  CONST_KEYWORDS,
  EXTENDED_TYPES,
  IGNORED_KEYWORDS,
  STORAGE_KEYWORDS,
  TAG_KEYWORDS,
  TYPEOF_KEYWORDS,
} from './keywords.ts'
import { isIdentifier } from './tokens.ts'

/** Analyses the tokens that a call of a function-like macro expands to. */

/** `runnable` is a complete expression or statement. The other forms need surrounding C code. */
export type ExpansionForm =
  'runnable' | 'head' | 'returning' | 'jumping' | 'initialiser' | 'list' | 'declaration' | 'fragment'

/** The tokens around one use of an argument, ignoring the parentheses that directly enclose it. */
export interface ArgumentUse {
  before: string
  after: string
  /** The token that follows `after`. */
  next: string
}

export interface CallSite {
  callee: string
  /** The tokens of each argument, without enclosing parentheses. */
  args: string[][]
}

const OPENING_BRACKET = /^[([{]$/
const CLOSING_BRACKET = /^[)\]}]$/
const MODIFYING_OPERATOR = /^(\+\+|--|([-+*/%&|^]|<<|>>)?=)$/

export function isStringLiteral(token: string): boolean {
  return token.endsWith('"')
}

/** Returns the index of the bracket that closes the one at `start`, or -1. */
function findClosingBracket(tokens: string[], start: number): number {
  let depth = 0
  for (let index = start; index < tokens.length; index++) {
    if (OPENING_BRACKET.test(tokens[index] as string)) depth++
    else if (CLOSING_BRACKET.test(tokens[index] as string) && --depth === 0) return index
  }
  return -1
}

/** Returns the indices of top-level tokens, including opening brackets, or `undefined` if brackets are unbalanced. */
function findTopLevelIndices(tokens: string[]): number[] | undefined {
  const indices: number[] = []
  for (let index = 0; index < tokens.length; index++) {
    indices.push(index)
    if (CLOSING_BRACKET.test(tokens[index] as string)) return undefined
    if (OPENING_BRACKET.test(tokens[index] as string)) index = findClosingBracket(tokens, index)
    if (index < 0) return undefined
  }
  return indices
}

function splitAtTopLevel(separator: string, tokens: string[]): string[][] {
  const separatorIndices = (findTopLevelIndices(tokens) ?? []).filter((tokenIndex) => tokens[tokenIndex] === separator)
  return [-1, ...separatorIndices].map((separatorIndex, index) =>
    tokens.slice(separatorIndex + 1, separatorIndices[index]),
  )
}

function stripParentheses(tokens: string[]): string[] {
  let inner = tokens
  while (inner[0] === '(' && findClosingBracket(inner, 0) === inner.length - 1) inner = inner.slice(1, -1)
  return inner
}

function isTypeName(token: string, types: DeclaredTypes): boolean {
  return (
    BASIC_TYPE_KEYWORDS.has(token) || Object.hasOwn(EXTENDED_TYPES, token) || findTypedef(types, token) !== undefined
  )
}

function isDeclarationStart(token: string, types: DeclaredTypes): boolean {
  const isKeyword = [
    CONST_KEYWORDS,
    TAG_KEYWORDS,
    STORAGE_KEYWORDS,
    IGNORED_KEYWORDS,
    ATTRIBUTE_KEYWORDS,
    TYPEOF_KEYWORDS,
  ].some((kind) => kind.has(token))
  return isKeyword || token === '_Atomic' || isTypeName(token, types)
}

function hasSideEffect(tokens: string[]): boolean {
  return tokens.some(
    (token, index) => MODIFYING_OPERATOR.test(token) || (isIdentifier(token) && tokens[index + 1] === '('),
  )
}

export function classifyExpansion(expansion: string[], types: DeclaredTypes): ExpansionForm {
  const tokens = expansion.filter((token) => token !== '__extension__')
  const outer = findTopLevelIndices(tokens)?.map((tokenIndex) => tokens[tokenIndex] as string)
  if (!outer) return 'fragment'
  const statements = splitAtTopLevel(';', tokens).filter((statement) => statement.length > 0)
  const [first = ''] = tokens
  const [lastStart = ''] = statements.at(-1) ?? []
  if (isDeclarationStart(lastStart, types)) return 'declaration'
  if (/^(case|default|else)$/.test(first)) return 'fragment'
  if (first === '{' && tokens[1] !== '}' && !tokens.includes(';')) return 'initialiser'
  const parts = splitAtTopLevel(',', tokens)
  if (/^[.[]$/.test(first) || (parts.length > 1 && !hasSideEffect(parts[0] as string[]))) return 'list'
  const keyword = (outer.at(-1) === '(' ? outer.at(-2) : outer.at(-1)) ?? ''
  if (/^(for|if|switch|else)$/.test(keyword) || (keyword === 'while' && !outer.includes('do'))) return 'head'
  const hasLoop = tokens.some((token) => /^(for|while|switch)$/.test(token))
  if (findMissingLabels(tokens).length > 0 || (!hasLoop && tokens.some((token) => /^(break|continue)$/.test(token))))
    return 'jumping'
  return tokens.some((token, index) => token === 'return' && (tokens[index + 1] ?? ';') !== ';')
    ? 'returning'
    : 'runnable'
}

/** Returns the `goto` targets that `tokens` does not define. */
export function findMissingLabels(tokens: string[]): string[] {
  const targets = new Set(tokens.filter((token, index) => tokens[index - 1] === 'goto' && isIdentifier(token)))
  return [...targets].filter((label) => !tokens.some((token, index) => token === label && tokens[index + 1] === ':'))
}

export function findArgumentUses(argument: string, tokens: string[]): ArgumentUse[] {
  const uses: ArgumentUse[] = []
  for (const [index, token] of tokens.entries()) {
    if (token !== argument) continue
    let [start, end] = [index - 1, index + 1]
    while (tokens[start] === '(' && tokens[end] === ')') [start, end] = [start - 1, end + 1]
    uses.push({ before: tokens[start] ?? '', after: tokens[end] ?? '', next: tokens[end + 1] ?? '' })
  }
  return uses
}

export function canModifyArgument({ before, after }: ArgumentUse): boolean {
  return /^(&|\+\+|--)$/.test(before) || after === '.' || MODIFYING_OPERATOR.test(after)
}

export function findCallSites(tokens: string[]): CallSite[] {
  const calls: CallSite[] = []
  for (const [index, callee] of tokens.entries()) {
    if (!isIdentifier(callee) || tokens[index + 1] !== '(' || /^(\.|->)$/.test(tokens[index - 1] ?? '')) continue
    const inside = tokens.slice(index + 2, findClosingBracket(tokens, index + 1))
    calls.push({ callee, args: splitAtTopLevel(',', inside).map(stripParentheses) })
  }
  return calls
}

/** Returns the indices of the identifiers that are not members, tags, or the macro's own local variables. */
export function findFreeIdentifiers(tokens: string[], types: DeclaredTypes): number[] {
  const blocks = [new Set<string>()]
  const indices: number[] = []
  const members = new Set<number>()
  const typeEnds = new Set<number>()
  for (const [index, token] of tokens.entries()) {
    if (token === '__builtin_offsetof') members.add(tokens.indexOf(',', index) + 1)
    if (TYPEOF_KEYWORDS.has(token)) typeEnds.add(findClosingBracket(tokens, index + 1))
    if (token === '{') blocks.push(new Set())
    if (token === '}') blocks.pop()
    const before = tokens[index - 1] ?? ''
    if (!isIdentifier(token) || /^(\.|->|goto)$/.test(before) || TAG_KEYWORDS.has(before) || members.has(index))
      continue
    if (tokens[index + 1] !== '(' && isPrecededByType(tokens, index, types, typeEnds)) blocks.at(-1)?.add(token)
    if (!blocks.some((locals) => locals.has(token))) indices.push(index)
  }
  return indices
}

/** `typeEnds` holds the index of the closing parenthesis of each `typeof(…)`. */
function isPrecededByType(tokens: string[], index: number, types: DeclaredTypes, typeEnds: Set<number>): boolean {
  let typeIndex = index - 1
  while (tokens[typeIndex] === '*' || CONST_KEYWORDS.has(tokens[typeIndex] ?? '')) typeIndex--
  const before = tokens[typeIndex - 1] ?? ''
  if (/^(\.|->)$/.test(before)) return false
  return (
    isTypeName(tokens[typeIndex] ?? '', types) ||
    TAG_KEYWORDS.has(before) ||
    tokens[typeIndex] === '__auto_type' ||
    typeEnds.has(typeIndex)
  )
}
