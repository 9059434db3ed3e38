import { parseCMakeRegex, type RegexNode } from './cmake-regex.ts'

/**
 * Searches a stream for one of CMake's regular expressions, with a lazily built DFA. `RegExp` would need the whole
 * output in one string, and takes quadratic time for a pattern such as ".*error".
 */

interface NfaState {
  /** What must hold for `successors` to be reached. Absent for an epsilon transition. */
  condition?: Uint8Array | 'start' | 'end'
  successors: NfaState[]
  index: number
}

interface DfaState {
  members: NfaState[]
  isMatch: boolean
  /** By byte value. */
  transitions: (DfaState | undefined)[]
}

const MAX_CACHED_STATE_COUNT = 2000

export class RegexSearch {
  readonly pattern: string
  /** Why CMake cannot compile the pattern. CTest then never finds a match. */
  readonly syntaxError: string | undefined
  readonly #dfaStates = new Map<string, DfaState>()
  #nfaStateCount = 0
  readonly #accepting = this.#createState([])
  readonly #initial: NfaState
  #current: DfaState
  #isAtStart = true

  constructor(pattern: string, maxGroupCount: number) {
    this.pattern = pattern
    try {
      this.#initial = this.#compileNode(parseCMakeRegex(pattern, maxGroupCount), this.#accepting)
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error
      this.syntaxError = error.message
      this.#initial = this.#createState([])
    }
    this.#current = this.#getDfaState(this.#computeClosure([this.#initial], false))
  }

  /** `text` has one character for each byte. */
  appendText(text: string): void {
    this.#isAtStart &&= text === ''
    let state = this.#current
    for (let index = 0; index < text.length && !state.isMatch; index++) {
      const byte = text.charCodeAt(index)
      state = state.transitions[byte] ?? this.#addTransition(state, byte)
    }
    this.#current = state
  }

  /** Whether the pattern matches, if the text ends here. */
  hasMatch(): boolean {
    return this.#computeClosure(this.#current.members, true).includes(this.#accepting)
  }

  #createState(successors: NfaState[], condition?: NfaState['condition']): NfaState {
    return { condition, successors, index: this.#nfaStateCount++ }
  }

  #compileNode(node: RegexNode, next: NfaState): NfaState {
    switch (node.kind) {
      case 'byte':
        return this.#createState([next], node.accepted)
      case 'start':
      case 'end':
        return this.#createState([next], node.kind)
      case 'sequence':
        return node.children.reduceRight((successor, child) => this.#compileNode(child, successor), next)
      case 'choice':
        return this.#createState(node.children.map((child) => this.#compileNode(child, next)))
      case '?':
        return this.#createState([this.#compileNode(node.child, next), next])
      default: {
        const loop = this.#createState([next])
        const body = this.#compileNode(node.child, loop)
        loop.successors.push(body)
        return node.kind === '*' ? loop : body
      }
    }
  }

  #computeClosure(states: NfaState[], isAtEnd: boolean): NfaState[] {
    const reached = new Set(states)
    for (const { condition, successors } of reached) {
      const isSatisfied = !condition || (condition === 'start' && this.#isAtStart) || (condition === 'end' && isAtEnd)
      if (isSatisfied) for (const successor of successors) reached.add(successor)
    }
    return [...reached]
  }

  #getDfaState(members: NfaState[]): DfaState {
    if (this.#dfaStates.size >= MAX_CACHED_STATE_COUNT) this.#dfaStates.clear()
    const key = Uint32Array.from(members, ({ index }) => index)
      .sort()
      .join()
    return this.#dfaStates.getOrInsertComputed(key, () => ({
      members,
      isMatch: members.includes(this.#accepting),
      transitions: new Array(256).fill(undefined),
    }))
  }

  #addTransition(state: DfaState, byte: number): DfaState {
    const advanced = state.members.flatMap(({ condition, successors }) =>
      typeof condition === 'object' && condition[byte] ? successors : [],
    )
    // A match may begin at any offset.
    const next = this.#getDfaState(this.#computeClosure([...advanced, this.#initial], false))
    state.transitions[byte] = next
    return next
  }
}
