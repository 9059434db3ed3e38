import type { DeclarationLocation } from './declarations.ts'
import { createDepthLimitError, MAX_BRACKET_DEPTH } from './depth-limits.ts'

export interface Token extends DeclarationLocation {
  text: string
}

const LITERAL = /(?:u8|[LuU])?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')/
const NUMBER = /\.?\d(?:[eEpP][+-]|'\w|[\w.])*/
const IDENTIFIER = /(?:[\w$\u0080-\uffff]|\\[uU])+/
const OPERATOR = /\.\.\.|<<=|>>=|->|\+\+|--|<<|>>|&&|\|\||##|<:|:>|<%|%>|[-+*/%&|^<>=!]=|\S/
const TOKEN = new RegExp([LITERAL, NUMBER, IDENTIFIER, OPERATOR].map((part) => part.source).join('|'), 'g')

const DIGRAPHS = new Map(Object.entries({ '<:': '[', ':>': ']', '<%': '{', '%>': '}' }))

/** Splits a line of preprocessed C, which has no comments. */
export function splitTokens(line: string): string[] {
  return (line.match(TOKEN) ?? []).map((token) => DIGRAPHS.get(token) ?? token)
}

export function isIdentifier(text: string): boolean {
  return /^[A-Za-z_$\u0080-\uffff\\][^"']*$/.test(text)
}

export class ParseError extends Error {}

const CLOSING_BRACKETS: Record<string, string> = { '(': ')', '[': ']', '{': '}' }

export class TokenStream {
  position = 0
  readonly #tokens: Token[]
  #bracketDepth = 0

  constructor(tokens: Token[]) {
    this.#tokens = tokens
  }

  get isAtEnd(): boolean {
    return this.position >= this.#tokens.length
  }

  /** Returns the source location of the token at `position`. */
  getLocation(position: number = this.position): DeclarationLocation {
    const token = this.#tokens[Math.min(position, this.#tokens.length - 1)]
    return { file: token?.file ?? '', line: token?.line ?? 0 }
  }

  peek(lookahead = 0): string {
    return this.#tokens[this.position + lookahead]?.text ?? ''
  }

  next(): string {
    const token = this.#tokens[this.position++]
    if (!token) throw new ParseError('it ends too early')
    return token.text
  }

  accept(text: string): boolean {
    if (this.peek() !== text) return false
    this.position++
    return true
  }

  expect(text: string): void {
    if (!this.accept(text)) throw new ParseError(`expected "${text}" but found "${this.peek()}"`)
  }

  /** Runs `parse` for a bracketed, and so possibly recursive, production. Enforces `MAX_BRACKET_DEPTH`. */
  parseNested<T>(parse: () => T): T {
    if (this.#bracketDepth === MAX_BRACKET_DEPTH)
      throw createDepthLimitError(this.getLocation(), 'brackets', MAX_BRACKET_DEPTH)
    this.#bracketDepth++
    try {
      return parse()
    } finally {
      this.#bracketDepth--
    }
  }

  /** Consumes a bracketed group and returns the tokens inside it. */
  consumeGroup(): string[] {
    const opener = this.next()
    if (!Object.hasOwn(CLOSING_BRACKETS, opener)) throw new ParseError(`expected a bracket but found "${opener}"`)
    const inside = this.consumeUntil(CLOSING_BRACKETS[opener] as string)
    this.next()
    return inside
  }

  /** Consumes tokens up to the first of `terminators` that is outside brackets. */
  consumeUntil(...terminators: string[]): string[] {
    const consumed: string[] = []
    for (let depth = 0; depth > 0 || !terminators.includes(this.peek());) {
      const text = this.next()
      if (text === '(' || text === '[' || text === '{') depth++
      else if (text === ')' || text === ']' || text === '}') depth--
      consumed.push(text)
    }
    return consumed
  }
}
