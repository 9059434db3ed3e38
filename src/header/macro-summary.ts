import type { MacroDefinition } from './preprocessed.ts'
import { splitTokens } from './tokens.ts'

/** Properties of a macro's expansion, computed without expanding the macro, since that can take exponential time. */
export interface MacroSummary {
  /** The bitwise OR of the traits of all tokens in the expansion. */
  traits: number
  /** The length of the longest chain of nested macros. */
  depth: number
  /** The approximate bracket depth of the expansion. */
  bracketDepth: number
  /** The approximate token count of the expansion. */
  tokenCount: number
  /** For each parameter, approximately how many times its argument appears in the expansion. */
  argumentUseCounts: number[]
  /** The only token of the expansion, ignoring parentheses. Absent if a function-like macro is involved. */
  soleToken?: string
  /** Like `soleToken`, for an expansion of the form `name()`. */
  called?: string
  /** Whether the expansion involves a function-like macro or a cycle of macros. */
  indirect: boolean
  /** The functions and globals that the expansion references. Absent if there are over `MAX_SYMBOL_COUNT`. */
  symbols?: string[]
}

/** Returns the trait bits of `tokens[index]`, which is not a macro. */
export type TokenTraitsFunction = (tokens: string[], index: number) => number

const MAX_SYMBOL_COUNT = 16

/** A macro argument list, or an ordinary pair of parentheses, that encloses tokens of a macro body. */
interface BracketLevel {
  /** How many times the whole parenthesised group appears in the expansion. */
  repeatCount: number
  argumentUseCounts?: number[]
  argumentIndex: number
}

export class MacroAnalyser {
  readonly #macros: Map<string, MacroDefinition>
  readonly #getTraits: TokenTraitsFunction
  readonly #isSymbol: (token: string) => boolean
  readonly #summaries = new Map<string, MacroSummary>()

  constructor(
    macros: Map<string, MacroDefinition>,
    getTraits: TokenTraitsFunction,
    isSymbol: (token: string) => boolean,
  ) {
    this.#isSymbol = isSymbol
    this.#macros = macros
    this.#getTraits = getTraits
  }

  /** Uses an explicit stack, since a long chain of macros would overflow the JS call stack. */
  getSummary(name: string): MacroSummary {
    const visited = new Map<string, string[]>()
    const stack = [name]
    for (let top = stack.at(-1); top !== undefined; top = stack.at(-1)) {
      const macro = this.#macros.get(top) as MacroDefinition
      let tokens = visited.get(top)
      if (tokens || this.#summaries.has(top)) {
        if (tokens && !this.#summaries.has(top)) this.#summaries.set(top, this.#summariseMacro(top, macro, tokens))
        stack.pop()
        continue
      }
      tokens = splitTokens(macro.body)
      visited.set(top, tokens)
      for (const token of tokens)
        if (this.#macros.has(token) && !visited.has(token) && !macro.parameters?.includes(token)) stack.push(token)
    }
    return this.#summaries.get(name) as MacroSummary
  }

  #summariseMacro(name: string, macro: MacroDefinition, tokens: string[]): MacroSummary {
    const parameters = (macro.parameters ?? []).map((text) => text.replace(/\s*\.\.\.$/, '') || '__VA_ARGS__')
    const summary: MacroSummary = {
      traits: 0,
      depth: 1,
      bracketDepth: 0,
      tokenCount: 0,
      argumentUseCounts: parameters.map(() => 0),
      indirect: false,
    }
    const levels: BracketLevel[] = []
    let called: MacroSummary | undefined
    let symbols: string[] | undefined = []
    for (const [index, token] of tokens.entries()) {
      const level = levels.at(-1)
      const occurrenceCount = level ? countOccurrences(level) : 1
      if (token === '(')
        levels.push({ repeatCount: occurrenceCount, argumentUseCounts: called?.argumentUseCounts, argumentIndex: 0 })
      else if (token === ')') levels.pop()
      else if (token === ',' && level) level.argumentIndex++
      const parameter = parameters.indexOf(token)
      const inner = parameter < 0 ? this.#findExpansionSummary(tokens, index, macro) : undefined
      if (parameter >= 0)
        summary.argumentUseCounts[parameter] = (summary.argumentUseCounts[parameter] as number) + occurrenceCount
      else if (!inner) summary.traits |= this.#getTraits(tokens, index)
      else {
        summary.traits |= inner.traits
        summary.depth = Math.max(summary.depth, inner.depth + 1)
        summary.indirect ||= inner.indirect || this.#macros.get(token)?.parameters !== undefined
      }
      // In a cycle of macros, the result depends on which macro is expanded first.
      if (parameter < 0 && token !== name && this.#macros.has(token) && !this.#summaries.has(token))
        summary.indirect = true
      if (inner) symbols = mergeSymbols(symbols, inner.symbols)
      else if (parameter < 0 && this.#isSymbol(token)) symbols = mergeSymbols(symbols, [token])
      summary.bracketDepth = Math.max(summary.bracketDepth, levels.length + (inner?.bracketDepth ?? 0))
      summary.tokenCount += occurrenceCount * (inner?.tokenCount ?? 1)
      called = inner?.argumentUseCounts.length ? inner : undefined
    }
    const singleToken = getSingleToken(tokens)
    const renamed = singleToken === undefined ? undefined : this.#findExpansionSummary([singleToken], 0, macro)
    if (!summary.indirect) summary.soleToken = renamed ? renamed.soleToken : singleToken
    if (!summary.indirect) summary.called = renamed ? renamed.called : this.#findCallee(tokens)
    return { ...summary, symbols }
  }

  #findCallee(tokens: string[]): string | undefined {
    const startIndex = tokens.findIndex((token) => token !== '(')
    const callee =
      tokens[startIndex + 1] === '(' && tokens[startIndex + 2] === ')'
        ? getSingleToken(tokens.toSpliced(startIndex + 1, 2))
        : undefined
    const renamed = callee === undefined ? undefined : this.#summaries.get(callee)
    return renamed ? renamed.soleToken : callee
  }

  /** Returns `undefined` for a token that is not expanded: a non-macro, a recursive use, or a use without arguments. */
  #findExpansionSummary(tokens: string[], index: number, enclosingMacro: MacroDefinition): MacroSummary | undefined {
    const token = tokens[index] as string
    const lacksArguments =
      !enclosingMacro.parameters && this.#macros.get(token)?.parameters && getSingleToken(tokens) === token
    return lacksArguments ? undefined : this.#summaries.get(token)
  }
}

function mergeSymbols(left: string[] | undefined, right: string[] | undefined): string[] | undefined {
  if (!left || !right) return undefined
  const all = [...new Set([...left, ...right])]
  return all.length > MAX_SYMBOL_COUNT ? undefined : all
}

function countOccurrences({ repeatCount, argumentUseCounts, argumentIndex }: BracketLevel): number {
  if (!argumentUseCounts) return repeatCount
  // The last parameter may be `...`. The preprocessor scans even an unused argument once.
  return repeatCount * Math.max(1, argumentUseCounts[Math.min(argumentIndex, argumentUseCounts.length - 1)] as number)
}

/** Returns `x` for `x` or `((x))`. */
export function getSingleToken(tokens: string[]): string | undefined {
  const middle = (tokens.length - 1) / 2
  const isWrapping = (token: string, index: number): boolean =>
    index === middle || token === (index < middle ? '(' : ')')
  return tokens.every(isWrapping) ? tokens[middle] : undefined
}
