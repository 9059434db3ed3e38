/**
 * Parses CMake's regular expressions. They match bytes, and have no counted repetition and no class escapes:
 * a backslash only quotes the next byte, and is literal in a set.
 */

export type RegexNode =
  | { kind: 'byte'; accepted: Uint8Array }
  | { kind: 'start' | 'end' }
  | { kind: 'sequence' | 'choice'; children: RegexNode[] }
  | { kind: '*' | '+' | '?'; child: RegexNode }

const BYTE_VALUE_COUNT = 256

function createByteNode(characters: string, isNegated = false): RegexNode {
  const accepted = new Uint8Array(BYTE_VALUE_COUNT).fill(Number(isNegated))
  for (const character of characters) accepted[character.charCodeAt(0)] = Number(!isNegated)
  return { kind: 'byte', accepted }
}

function canMatchEmpty(node: RegexNode): boolean {
  if (node.kind === 'sequence') return node.children.every(canMatchEmpty)
  if (node.kind === 'choice') return node.children.some(canMatchEmpty)
  return node.kind !== 'byte' && node.kind !== '+'
}

class RegexParser {
  /** One character for each byte of the pattern. */
  readonly #source: string
  #index = 0
  #remainingGroupCount: number

  constructor(pattern: string, maxGroupCount: number) {
    this.#source = Buffer.from(pattern).toString('latin1')
    this.#remainingGroupCount = maxGroupCount
  }

  parsePattern(): RegexNode {
    const node = this.#parseChoice()
    if (this.#index < this.#source.length) throw new SyntaxError('unmatched ")"')
    return node
  }

  #consumeCharacter(expected: string): boolean {
    const isNext = this.#source[this.#index] === expected
    if (isNext) this.#index++
    return isNext
  }

  #readCharacter(): string {
    const character = this.#source[this.#index++]
    if (character === undefined) throw new SyntaxError('unexpected end of the pattern')
    return character
  }

  #parseChoice(): RegexNode {
    const children = [this.#parseSequence()]
    while (this.#consumeCharacter('|')) children.push(this.#parseSequence())
    return { kind: 'choice', children }
  }

  #parseSequence(): RegexNode {
    const children: RegexNode[] = []
    while (!'|)'.includes(this.#source[this.#index] ?? ')')) children.push(this.#parseRepetition())
    return { kind: 'sequence', children }
  }

  #parseRepetition(): RegexNode {
    const child = this.#parseAtom()
    const kind = (['*', '+', '?'] as const).find((operator) => this.#consumeCharacter(operator))
    if (!kind) return child
    if (kind !== '?' && canMatchEmpty(child)) throw new SyntaxError(`the operand of "${kind}" can be empty`)
    return { kind, child }
  }

  #parseAtom(): RegexNode {
    const character = this.#readCharacter()
    if ('*+?'.includes(character)) throw new SyntaxError(`"${character}" has no operand`)
    if (character === '^') return { kind: 'start' }
    if (character === '$') return { kind: 'end' }
    if (character === '.') return createByteNode('', true)
    if (character === '[') return this.#parseSet()
    if (character === '(') return this.#parseGroup()
    return createByteNode(character === '\\' ? this.#readCharacter() : character)
  }

  #parseGroup(): RegexNode {
    if (this.#remainingGroupCount-- === 0) throw new SyntaxError('too many groups')
    const node = this.#parseChoice()
    if (!this.#consumeCharacter(')')) throw new SyntaxError('unmatched "("')
    return node
  }

  #parseSet(): RegexNode {
    const isNegated = this.#consumeCharacter('^')
    // The first member is literal, even if it is "]" or "-".
    let members = this.#readCharacter()
    while (!this.#consumeCharacter(']')) {
      const previous = this.#source.charCodeAt(this.#index - 1)
      const character = this.#readCharacter()
      if (character !== '-' || this.#source[this.#index] === ']') {
        members += character
        continue
      }
      const last = this.#readCharacter().charCodeAt(0)
      if (previous > last) throw new SyntaxError('a range is reversed')
      for (let code = previous + 1; code <= last; code++) members += String.fromCharCode(code)
    }
    return createByteNode(members, isNegated)
  }
}

/** Throws a `SyntaxError` for a pattern that CMake cannot compile. */
export function parseCMakeRegex(pattern: string, maxGroupCount: number): RegexNode {
  return new RegexParser(pattern, maxGroupCount).parsePattern()
}
