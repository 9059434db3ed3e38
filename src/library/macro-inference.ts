import { formatArgumentVariable } from '../build/shim/macro-call.ts'
import type { DeclaredTypes } from '../header/declarations.ts'
import {
  type ArgumentUse,
  type CallSite,
  findArgumentUses,
  findCallSites,
  isStringLiteral,
} from '../header/expansion.ts'
import { type CType, createPointerType } from '../values/c-type.ts'
import type { MacroArgument } from '../values/macro-arguments.ts'
import { flattenMembers } from '../values/type-table.ts'
import { BUILTIN_FORMATS, parseFormatTypes } from '../values/variadic.ts'
import type { BindingModel } from './bindings/binding-model.ts'

/** Infers the types of a macro's arguments from their uses in its expansion. */

const MAX_CANDIDATE_STRUCT_COUNT = 6
const ASSERTION_FUNCTION = /assert|fail|abort|panic|fatal/i

export class MacroTypeInference {
  readonly #tokens: string[]
  readonly #calls: CallSite[]
  readonly #bindingModel: BindingModel
  readonly #declared: DeclaredTypes

  constructor(tokens: string[], bindingModel: BindingModel, declared: DeclaredTypes) {
    this.#tokens = tokens
    this.#calls = findCallSites(tokens)
    this.#bindingModel = bindingModel
    this.#declared = declared
  }

  /** Whether the macro applies `#` or `##` to the argument, which would yield a variable's name and not its value. */
  isStringifiedOrPasted(index: number): boolean {
    const name = formatArgumentVariable(index)
    const countEmbeddedUses = (tokens: string[]): number =>
      tokens.filter((token) => token !== name && token.includes(name)).length
    // An assertion's failure message does not justify recompiling the macro for each value.
    const inAssertions = this.#calls
      .filter(({ callee }) => ASSERTION_FUNCTION.test(callee))
      .flatMap(({ args }) => args.flat())
    return countEmbeddedUses(this.#tokens) > countEmbeddedUses(inAssertions.filter(isStringLiteral))
  }

  /** Whether the argument is adjacent to a string literal. */
  isConcatenated(index: number): boolean {
    return this.#findUses(index).some(({ before, after }) => isStringLiteral(before) || isStringLiteral(after))
  }

  isSizeofOperand(index: number): boolean {
    return this.#findUses(index).some(({ before }) => /^(sizeof|_Alignof|alignof|__alignof(__)?)$/.test(before))
  }

  /** Returns the type of the function parameter that the macro passes the argument to. */
  inferParameterType(index: number): CType | undefined {
    for (const { callee, args } of this.#calls) {
      const type = this.#bindingModel.exports.get(callee)?.getType()
      const position = args.findIndex((tokens) => isArgument(tokens, index))
      const parameter = type?.kind === 'function' ? type.parameters[position] : undefined
      if (parameter) return parameter.type
    }
    return undefined
  }

  /** Returns the type that a `printf` or `scanf` format requires for the argument. */
  inferFormatType(index: number, macroArguments: MacroArgument[]): CType | undefined {
    for (const { callee, args } of this.#calls) {
      const exported = this.#bindingModel.exports.get(callee)
      const format = exported?.symbol.format ?? (Object.hasOwn(BUILTIN_FORMATS, callee) && BUILTIN_FORMATS[callee])
      if (!format) continue
      const type = exported?.getType()
      const fixedCount = type?.kind === 'function' ? type.parameters.length : format.parameter + 1
      const position = args.findIndex(
        (tokens, argumentIndex) => argumentIndex >= fixedCount && isArgument(tokens, index),
      )
      const fragments = (args[format.parameter] ?? []).map((token) =>
        isStringLiteral(token)
          ? token.slice(1, -1)
          : macroArguments.find((_, other) => token === formatArgumentVariable(other))?.value,
      )
      if (position < 0 || !fragments.every((fragment) => typeof fragment === 'string')) continue
      const name = parseFormatTypes(fragments.join(''), format.style)?.[position - fixedCount]
      if (name) return this.#bindingModel.types.parse(name)
    }
    return undefined
  }

  /**
   * Returns candidate types for a `null`, which a C function returned as some `T *`. Nothing can be read through it,
   * so all types that compile are equivalent. Returns none if the macro takes a size or an offset from an unknown type.
   */
  inferNullTypes(index: number): CType[] {
    const { types } = this.#bindingModel
    const uses = this.#findUses(index)
    const members = uses.filter(({ after }) => after === '->').map(({ next }) => next)
    const isDereferenced = members.length > 0 || uses.some(({ before, after }) => before === '*' || after === '[')
    if (!isDereferenced) return [types.parse('void *')]
    const passedAs = this.inferParameterType(index)
    if (passedAs?.kind === 'pointer' && passedAs.target.kind !== 'void') return [passedAs]
    const structs = members.length > 0 ? this.#findStructsWithMembers(members) : []
    if (structs.length === 1) return structs
    const takesAddress = uses.some(({ before }) => before === '&')
    if (takesAddress || this.#tokens.includes('sizeof')) return []
    return members.length > 0 ? structs : [types.parse('char *')]
  }

  /** Returns the last-declared structs first, since the library's declarations follow libc's. */
  #findStructsWithMembers(members: string[]): CType[] {
    const hasAll = (id: string): boolean => {
      const names = flattenMembers(this.#declared, id).map(({ name }) => name)
      return members.every((member) => names.includes(member))
    }
    const ids = Object.keys(this.#declared.records).filter((id) => this.#declared.records[id]?.spelling && hasAll(id))
    const candidateIds = ids.reverse().slice(0, MAX_CANDIDATE_STRUCT_COUNT)
    return candidateIds.map((id) => createPointerType(this.#bindingModel.types.resolve({ kind: 'record', id })))
  }

  #findUses(index: number): ArgumentUse[] {
    return findArgumentUses(formatArgumentVariable(index), this.#tokens)
  }
}

function isArgument(tokens: string[], index: number): boolean {
  return tokens.length === 1 && tokens[0] === formatArgumentVariable(index)
}
