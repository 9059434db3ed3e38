import type { CType } from '../values/c-type.ts'
import type { TypeWriter } from './c-types.ts'

/**
 * Statements and variables. A variable appears in statements as a placeholder, because whether it is used, where it
 * must be declared and what it is named are known only after all statements have been generated.
 */

/** NUL is a safe delimiter, because literals always escape it. */
const PLACEHOLDER = /\0(\d+)\0/g

export class ProgramVariable {
  readonly nameHint: string
  readonly type: CType
  readonly body: FunctionBody
  readonly value: string | undefined
  readonly #id: number
  /** JS still referenced the pointer at the end, so its block must stay reachable. */
  isRetained = false
  isUsed = false
  /** The variable is used outside the function that defines it. */
  isShared = false
  /** The value is a callback's parameter, which replaces the variable unless `isShared` is set. */
  isParameter = false
  name = ''

  constructor(id: number, nameHint: string, type: CType, body: FunctionBody, value?: string) {
    this.#id = id
    this.nameHint = nameHint
    this.type = type
    this.body = body
    this.value = value
  }

  get isGlobal(): boolean {
    return this.isRetained || this.isShared
  }

  toString(): string {
    return `\0${this.#id}\0`
  }
}

interface Statement {
  variable?: ProgramVariable
  /** The statement to emit if `variable` is absent or unused. */
  text?: string
}

/** The statements of a function, or of one invocation of a callback. */
export type FunctionBody = Statement[]

/** Allocates identifiers. Each has a numeric suffix, which avoids collisions with libc's names and C keywords. */
export class NameAllocator {
  readonly #isTaken: (name: string) => boolean
  readonly #counts: Map<string, number>

  constructor(isTaken: (name: string) => boolean, counts: Map<string, number> = new Map()) {
    this.#isTaken = isTaken
    this.#counts = counts
  }

  allocateName(nameHint: string): string {
    const words = nameHint.replace(/([a-z])([A-Z])/g, '$1_$2').toLowerCase()
    const stem = words.replace(/[^a-z\d]+/g, '_').replace(/^[_\d]+|_(t|s)?$/g, '') || 'value'
    const count = (this.#counts.get(stem) ?? 0) + 1
    this.#counts.set(stem, count)
    return this.#isTaken(`${stem}_${count}`) ? this.allocateName(nameHint) : `${stem}_${count}`
  }

  /** Creates an allocator for a block, whose names other blocks may reuse. */
  createChildScope(): NameAllocator {
    return new NameAllocator(this.#isTaken, new Map(this.#counts))
  }
}

export class CodeBuffer {
  readonly #types: TypeWriter
  readonly #variables: ProgramVariable[] = []
  readonly #bodies: FunctionBody[] = []
  /** The body that new statements are appended to. */
  body: FunctionBody = []

  constructor(types: TypeWriter) {
    this.#types = types
  }

  /** Makes a new body the current one. */
  beginBody(): FunctionBody {
    this.body = []
    this.#bodies.push(this.body)
    return this.body
  }

  addStatement(statement: string): void {
    this.body.push({ text: statement })
  }

  /** If the variable is never used, `fallbackStatement` replaces its definition. */
  defineVariable(nameHint: string, type: CType, value?: string, fallbackStatement?: string): ProgramVariable {
    const variable = new ProgramVariable(
      this.#variables.length,
      nameHint,
      this.#types.toWritable(type),
      this.body,
      value,
    )
    this.#variables.push(variable)
    this.body.push({ variable, text: fallbackStatement })
    return variable
  }

  /** Determines which variables are used, then names and returns the global ones. */
  resolveVariables(names: NameAllocator): ProgramVariable[] {
    const pending = this.#bodies.flatMap((body) => body.map(({ text }) => ({ text, body })))
    const markUsed = (variable: ProgramVariable): void => {
      if (!variable.isUsed) pending.push({ text: variable.value, body: variable.body })
      variable.isUsed = true
    }
    for (const variable of this.#variables) if (variable.isRetained) markUsed(variable)
    for (const { text = '', body } of pending) {
      for (const [, id] of text.matchAll(PLACEHOLDER)) {
        const variable = this.#variables[Number(id)] as ProgramVariable
        variable.isShared ||= variable.body !== body
        markUsed(variable)
      }
    }
    const globals = this.#variables.filter(({ isGlobal }) => isGlobal)
    for (const variable of globals) variable.name = names.allocateName(variable.nameHint)
    return globals
  }

  /** Must be called after `resolveVariables`. */
  printBody(body: FunctionBody, names: NameAllocator): string[] {
    const statements = body.flatMap(
      ({ variable, text }) => (variable?.isUsed ? this.#formatDefinition(variable, names) : text) ?? [],
    )
    return statements.map((text) => text.replace(PLACEHOLDER, (_, id) => this.#variables[Number(id)]?.name ?? ''))
  }

  #formatDefinition(variable: ProgramVariable, names: NameAllocator): string | undefined {
    const { value, type, nameHint } = variable
    if (variable.isGlobal) return `${variable.name} = ${value};`
    variable.name = variable.isParameter ? (value as string) : names.allocateName(nameHint)
    if (variable.isParameter) return undefined
    return `${this.#types.formatDeclaration(type, variable.name)}${value === undefined ? '' : ` = ${value}`};`
  }
}
