import {
  type DeclarationLocation,
  type DeclaredSymbol,
  type DeclaredTypes,
  findTypedef,
  resolveTypedefs,
} from './declarations.ts'
import { BASIC_TYPE_KEYWORDS, CONST_KEYWORDS, EXTENDED_TYPES, TAG_KEYWORDS, TYPEOF_KEYWORDS } from './keywords.ts'
import { getSingleToken, MacroAnalyser, type MacroSummary, type TokenTraitsFunction } from './macro-summary.ts'
import type { ParsedDeclarations } from './parse.ts'
import type { MacroDefinition } from './preprocessed.ts'
import { isIdentifier, splitTokens } from './tokens.ts'

/** A macro that the shim can evaluate on each read. */
export interface RuntimeMacro {
  name: string
  /** The functions and globals that the macro references. */
  uses: string[]
  /** Whether the expansion appears to be a modifiable lvalue. */
  assignable: boolean
}

export interface FunctionMacro extends DeclarationLocation {
  name: string
  /** As written, so the last may end in `...`. */
  parameters: string[]
  doc?: string
}

export interface ClassifiedMacros {
  /** Macros that may be constants. The compiler makes the final decision. */
  candidates: string[]
  /** Macros that rename a function or a global, and what they rename. */
  aliases: Record<string, string>
  /** The keys of `aliases` that call their function, as `#define ERROR error_quark()` does. */
  calls: string[]
  /** Macros that may rename a symbol indirectly, which only expanding them can confirm. */
  indirect: string[]
  /** Macros that are evaluated at run time, unless the compiler finds them to be constants or aliases. */
  expressions: string[]
  /** The subset of `expressions` that references only the library's own declarations. */
  runtime: RuntimeMacro[]
  /** Macros that exceed the limits below, and are never passed to the compiler. */
  oversized: string[]
  /** Includes object-like macros that rename a function-like macro. */
  functionLike: FunctionMacro[]
}

/** Limits both macro nesting and bracket nesting. */
export const MAX_MACRO_DEPTH = 1024
export const MAX_MACRO_TOKEN_COUNT = 1_000_000
/** Each run-time macro adds two functions to the shim. Macros beyond this count are unsupported. */
const MAX_RUNTIME_MACRO_COUNT = 2000

const TRAIT = {
  yieldsValue: 1,
  /** Token pasting, stringification, `offsetof` and `&` all take identifiers that are not evaluated as values. */
  takesNames: 2,
  pastes: 4,
  neverConstant: 8,
  unknownName: 16,
  namesSymbol: 32,
  /** The macro reads a variable or calls a function. */
  readsRuntimeValue: 64,
  /** The read or call may be in an unevaluated operand, as with `sizeof`. */
  hasUnevaluatedOperand: 128,
  /** The macro is a value although it references no symbol, like `__LINE__` or a compound literal. */
  computed: 256,
  annotates: 512,
}

const POSITION_DEPENDENT_TOKEN =
  /^__((LINE|FILE|FILE_NAME|DATE|TIME|TIMESTAMP|COUNTER|func|FUNCTION)__|builtin_(LINE|FILE|FUNCTION))$/
const NEVER_CONSTANT = /^[{};=]$/
const ANNOTATES = /^(_Pragma|__attribute(__)?)$/
const YIELDS_VALUE = /^(\.?\d|(u8|[LuU])?["']|__builtin_|(true|false|nullptr|#)$)/
const UNEVALUATED_OPERATOR = /^(sizeof|_Alignof|alignof|__alignof(__)?|_Generic|__builtin_(constant_p|choose_expr))$/
const TAKES_NAMES = /^(##?|&|\.|->|__builtin_offsetof)$/

/** Classifies the library's own macros. Filtering them here avoids most failed compiler runs. */
export function classifyMacros(
  macros: Map<string, MacroDefinition>,
  ownFiles: Set<string>,
  parsed: ParsedDeclarations,
): ClassifiedMacros {
  const symbols = new Map(parsed.symbols.map((symbol) => [symbol.name, symbol]))
  const declared = [...parsed.symbols, ...parsed.enumerators]
  const ownNames = new Set(declared.filter(({ file }) => ownFiles.has(file)).map(({ name }) => name))
  const analyser = new MacroAnalyser(macros, createTraitsFunction(parsed, symbols), (word) => symbols.has(word))
  const classified: ClassifiedMacros = {
    candidates: [],
    aliases: {},
    calls: [],
    indirect: [],
    expressions: [],
    runtime: [],
    oversized: [],
    functionLike: [],
  }
  for (const [name, macro] of macros) {
    // A macro from any file shadows a library declaration of the same name.
    if (!ownFiles.has(macro.file) && !ownNames.has(name)) continue
    // The function or enumerator of the same name is bound instead.
    if (macro.parameters && ownNames.has(name)) continue
    const summary = analyser.getSummary(name)
    const { soleToken, called } = summary
    const callee =
      macro.parameters || soleToken === undefined || ownNames.has(soleToken) ? macro : macros.get(soleToken)
    if (Math.max(summary.depth, summary.bracketDepth) > MAX_MACRO_DEPTH || summary.tokenCount > MAX_MACRO_TOKEN_COUNT)
      classified.oversized.push(name)
    else if (callee?.parameters)
      classified.functionLike.push({
        name,
        parameters: callee.parameters.filter(Boolean),
        file: callee.file,
        line: callee.line,
      })
    else if (called !== undefined && called !== name && symbols.has(called) && ownNames.has(called)) {
      classified.aliases[name] = called
      classified.calls.push(name)
    } else if (soleToken === undefined || !symbols.has(soleToken) || !ownNames.has(soleToken))
      classifyObjectMacro(name, macro, summary, ownNames, classified)
    else if (soleToken !== name) classified.aliases[name] = soleToken
  }
  return classified
}

/** Adds a macro that is not a simple alias to each category that it may belong to. */
function classifyObjectMacro(
  name: string,
  macro: MacroDefinition,
  summary: MacroSummary,
  ownNames: Set<string>,
  classified: ClassifiedMacros,
): void {
  const hasTrait = (trait: number): boolean => (summary.traits & trait) !== 0
  const tokens = splitTokens(macro.body)
  const isValue =
    isSingleExpression(tokens) && (!hasTrait(TRAIT.annotates) || hasTrait(TRAIT.computed) || tokens[0] === '(')
  const hidesName = ownNames.has(name) && summary.soleToken !== name
  if (hasTrait(TRAIT.pastes | TRAIT.namesSymbol)) classified.indirect.push(name)
  if (isValue && canBeConstant(hasTrait) && !isMemberPath(tokens, summary)) classified.candidates.push(name)
  if (hidesName || (isValue && hasTrait(TRAIT.namesSymbol | TRAIT.takesNames | TRAIT.computed)))
    classified.expressions.push(name)

  // Only the library's own symbols are weak. Any other undefined symbol would prevent the library from loading.
  const canLink = summary.symbols?.every((symbol) => ownNames.has(symbol) || symbol === '__errno_location')
  const isPlain = isValue && !hasTrait(TRAIT.neverConstant | TRAIT.unknownName | TRAIT.pastes | TRAIT.computed)
  if (isPlain && canLink && hasTrait(TRAIT.namesSymbol) && classified.runtime.length < MAX_RUNTIME_MACRO_COUNT)
    classified.runtime.push({ name, uses: summary.symbols ?? [], assignable: isLikelyAssignable(tokens, hasTrait) })
}

/** A false positive costs one failed compiler run, and a false negative leaves the macro read-only. */
function isLikelyAssignable(tokens: string[], hasTrait: (trait: number) => boolean): boolean {
  const unparenthesised = tokens.filter((token) => token !== '(' && token !== ')')
  if (unparenthesised[0] === '&' || hasTrait(TRAIT.hasUnevaluatedOperand)) return false
  return (
    unparenthesised[0] === '*' ||
    unparenthesised.at(-1) === ']' ||
    /^(\.|->)$/.test(unparenthesised.at(-2) ?? '') ||
    getSingleToken(tokens) !== undefined
  )
}

/** Matches macros such as glibc's `#define si_pid _sifields._kill.si_pid`, which are valid only in a member access. */
function isMemberPath(tokens: string[], { traits }: MacroSummary): boolean {
  return tokens[1] === '.' && (traits & TRAIT.namesSymbol) === 0
}

function canBeConstant(hasTrait: (trait: number) => boolean): boolean {
  if (hasTrait(TRAIT.neverConstant)) return false
  if (hasTrait(TRAIT.takesNames)) return true
  if (hasTrait(TRAIT.unknownName) || (hasTrait(TRAIT.readsRuntimeValue) && !hasTrait(TRAIT.hasUnevaluatedOperand)))
    return false
  return hasTrait(TRAIT.yieldsValue | TRAIT.namesSymbol)
}

function createTraitsFunction(
  { types, enumerators }: ParsedDeclarations,
  symbols: Map<string, DeclaredSymbol>,
): TokenTraitsFunction {
  const constants = new Set(enumerators.map(({ name }) => name))
  return (tokens, index) => {
    const token = tokens[index] as string
    const symbol = symbols.get(token)
    if (POSITION_DEPENDENT_TOKEN.test(token)) return TRAIT.neverConstant | TRAIT.computed
    if (token === '{') return TRAIT.neverConstant | (/^[()]$/.test(tokens[index - 1] ?? '') ? TRAIT.computed : 0)
    if (ANNOTATES.test(token)) return TRAIT.neverConstant | TRAIT.annotates
    if (NEVER_CONSTANT.test(token)) return TRAIT.neverConstant
    if (token === '##') return TRAIT.takesNames | TRAIT.pastes
    if (TAKES_NAMES.test(token)) return TRAIT.takesNames
    if (UNEVALUATED_OPERATOR.test(token)) return TRAIT.yieldsValue | TRAIT.hasUnevaluatedOperand
    if (TYPEOF_KEYWORDS.has(token)) return TRAIT.hasUnevaluatedOperand
    if (/^__(builtin|atomic|sync)_/.test(token)) return TRAIT.yieldsValue | TRAIT.computed
    if (YIELDS_VALUE.test(token) || constants.has(token)) return TRAIT.yieldsValue
    if (!isIdentifier(token) || isTypeToken(token, types) || TAG_KEYWORDS.has(tokens[index - 1] ?? '')) return 0
    if (/^(\.|->)$/.test(tokens[index - 1] ?? '')) return 0
    if (!symbol) return TRAIT.unknownName
    return TRAIT.namesSymbol | (isConstantOperand(symbol, tokens[index + 1], types) ? 0 : TRAIT.readsRuntimeValue)
  }
}

function isTypeToken(token: string, types: DeclaredTypes): boolean {
  if (
    BASIC_TYPE_KEYWORDS.has(token) ||
    CONST_KEYWORDS.has(token) ||
    TAG_KEYWORDS.has(token) ||
    Object.hasOwn(EXTENDED_TYPES, token)
  )
    return true
  return ['__extension__', 'volatile', 'default'].includes(token) || findTypedef(types, token) !== undefined
}

/** A `const` object's value may be known to the compiler, and an array or a function may decay to its address. */
function isConstantOperand({ type }: DeclaredSymbol, nextToken: string | undefined, types: DeclaredTypes): boolean {
  const { kind } = resolveTypedefs(types, type)
  return kind === 'function' ? nextToken !== '(' : kind === 'array' || type.const === true
}

function isSingleExpression(tokens: string[]): boolean {
  let depth = 0
  for (const token of tokens) {
    if (token === '(' || token === '{') depth++
    if (token === ')' || token === '}') depth--
    if (depth < 0 || (depth === 0 && (token === ',' || token === ';'))) return false
  }
  return depth === 0
}
