import { GCC_GENERAL_REGISTERS_ONLY } from '../build/shim/signature.ts'
import { alignToSlot } from '../library/calls/callback-runner.ts'
import { createPointerType, type FunctionType } from '../values/c-type.ts'
import { formatBracedList, indentLines } from './c-text.ts'
import { isAggregate } from './c-types.ts'
import type { FunctionBody } from './code-buffer.ts'
import type { EventOf, ReplayStep } from './events.ts'
import { LiteralWriter } from './literals.ts'
import type { ProgramBuilder } from './program-builder.ts'
import type { UninitialisedReads } from './uninitialised-reads.ts'

/** A C function whose nth invocation replays the nth invocation of a JS callback. */
interface ReplayFunction {
  name: string
  type: FunctionType
  parameters: string[]
  invocations: FunctionBody[]
  /** The function implements a declaration in the header, so the library calls it by name. */
  isExported: boolean
}

/** With more constant results than this, and no other statements, a table is shorter than a `switch`. */
const MAX_CONSTANT_CASE_COUNT = 4

/** Generates the program's callback functions. */
export class CallbackWriter {
  readonly #builder: ProgramBuilder
  readonly #uninitialisedReads: UninitialisedReads
  readonly #functions: ReplayFunction[] = []
  /** By stub address. A callback's C function is created only when the program first passes it. */
  readonly #stubs = new Map<bigint, { given: { name: string; type: FunctionType }; replayer?: ReplayFunction }>()

  constructor(builder: ProgramBuilder, uninitialisedReads: UninitialisedReads) {
    this.#builder = builder
    this.#uninitialisedReads = uninitialisedReads
    const { built, bindingModel } = builder.input
    for (const name of built.inputs.implemented) {
      const entry = bindingModel.declared.get(name)
      if (!entry) continue
      const given = { name, type: entry.getType() as FunctionType }
      // A stub for `implement` identifies itself by its symbol's index.
      this.#stubs.set(BigInt(entry.index), { given, replayer: this.#addFunction(name, given.type, true) })
    }
  }

  registerStub({ address, name, type }: EventOf<'stub'>): void {
    const existing = this.#stubs.get(address)?.given
    if (existing?.name === name && existing.type === type) return
    const stub: { given: { name: string; type: FunctionType }; replayer?: ReplayFunction } = { given: { name, type } }
    this.#stubs.set(address, stub)
    this.#builder.addresses.addNamedAddress(address, () => {
      stub.replayer ??= this.#addFunction(this.#builder.names.allocateName(name || 'callback'), type, false)
      return { text: stub.replayer.name, type: createPointerType(type) }
    })
  }

  /** Adds one invocation. `writeSteps` generates the steps that JS performed during it. */
  writeInvocation(
    { event, serial, nestedSteps, callbackReturnEvent }: ReplayStep<'callback'>,
    writeSteps: (steps: ReplayStep[]) => void,
  ): void {
    const builder = this.#builder
    const { code } = builder
    const stub = this.#stubs.get(event.stub)
    // A mock has no function in the program, and records why.
    const reasons = nestedSteps.flatMap((step) => (step.event.kind === 'gap' ? step.event.reason : []))
    if (!stub?.replayer) for (const reason of reasons) builder.addIncompleteReason(reason)
    if (!stub && reasons.length === 0)
      builder.addIncompleteReason('The library called a JS function that no recorded call gave it.')
    // Otherwise the call that registered the callback was removed, so the library will not invoke it.
    if (!stub?.replayer) return
    const { type, parameters, invocations } = stub.replayer
    const outerBody = code.body
    invocations.push(code.beginBody())
    let offset = 0
    for (const [index, parameter] of type.parameters.entries()) {
      const name = parameters[index] as string
      const slot = { type: parameter.type, offset }
      const variables = builder.bindPointers(slot, event.frame.bytes, serial, (path) => name + path)
      for (const variable of variables) variable.isParameter = true
      this.#uninitialisedReads.replayReads(event.frame.bytes, slot, () => `&${name}`)
      offset += alignToSlot(parameter.type.size ?? 0)
    }
    writeSteps(nestedSteps)
    builder.setErrno(callbackReturnEvent?.errno)
    const { result, unset } = callbackReturnEvent?.answer ?? {}
    const data = { bytes: result ?? Buffer.alloc(type.result.size ?? 0), unset }
    if (type.result.kind !== 'void')
      code.addStatement(
        `return ${new LiteralWriter(builder, data).formatExpression({ type: type.result, offset: 0 })};`,
      )
    code.body = outerBody
  }

  /** Must be called after `CodeBuffer.resolveVariables`. */
  printFunctions(): string[] {
    const definitions = this.#functions.map(
      (replayer) => `${this.#formatPrototype(replayer)} {\n${indentLines(this.#formatBody(replayer))}\n}`,
    )
    const isCalledEarly = ({ name, isExported }: ReplayFunction, index: number): boolean =>
      !isExported && definitions.slice(0, index).some((text) => text.includes(name))
    const prototypes = this.#functions.filter(isCalledEarly).map((replayer) => `${this.#formatPrototype(replayer)};`)
    return [prototypes.join('\n'), ...definitions]
  }

  #addFunction(name: string, type: FunctionType, isExported: boolean): ReplayFunction {
    const parameters = type.parameters.map((parameter, index) => {
      const declared = parameter.name ?? ''
      const isAvailable = /^[a-z](\w*[a-z])?$/i.test(declared) && !this.#builder.isNameTaken(declared)
      return isAvailable && !/^(free|malloc|calls|results|values)$/.test(declared) ? declared : `arg${index + 1}`
    })
    const replayer = { name, type, parameters, invocations: [], isExported }
    this.#functions.push(replayer)
    return replayer
  }

  #formatPrototype({ name, type, parameters, isExported }: ReplayFunction): string {
    const { types } = this.#builder
    const declarations = type.parameters.map((parameter, index) =>
      types.formatDeclaration(parameter.type, parameters[index]),
    )
    if (type.variadic) declarations.push('...')
    const isGcc = this.#builder.input.built.header.types.dialect.compiler === 'gcc'
    const target = isGcc && type.convention?.includes('no_caller_saved') ? `${GCC_GENERAL_REGISTERS_ONLY} ` : ''
    const convention = type.convention ? `__attribute__((${type.convention})) ` : ''
    return `${isExported ? '' : 'static '}${target}${convention}${types.formatDeclaration(type.result, name)}(${declarations.join(', ') || 'void'})`
  }

  #formatBody({ type: { result }, invocations }: ReplayFunction): string {
    const { code, names, types, expressions } = this.#builder
    const texts = invocations.map((invocation) => code.printBody(invocation, names.createChildScope()).join('\n'))
    const zero = isAggregate(result) ? expressions.formatCast('{0}', result) : '0'
    const fallback = result.kind === 'void' ? [] : [`return ${zero};`]
    if (new Set(texts).size <= 1) return (texts[0] ?? fallback[0]) || '/* It did nothing in C. */'
    const results = texts.map((text) => /^return (-?[\d.]+);$/.exec(text)?.[1] ?? '')
    if (results.length > MAX_CONSTANT_CASE_COUNT && results.every(Boolean)) {
      const table = `static ${types.formatDeclaration(result, 'results[]')} = ${formatBracedList(results)};`
      return [table, 'static int calls;', `return calls < ${results.length} ? results[calls++] : 0;`].join('\n')
    }
    return ['static int calls;', 'switch (calls++) {', ...formatCases(texts, fallback[0]), '}', ...fallback].join('\n')
  }
}

/** Identical invocations share a case. An invocation that equals the `fallback` after the `switch` needs none. */
function formatCases(texts: string[], fallback = ''): string[] {
  const labels = new Map<string, string[]>()
  for (const [index, text] of texts.entries()) {
    const list = labels.get(text) ?? []
    list.push(`case ${index}:`)
    labels.set(text, list)
  }
  labels.delete(fallback)
  return [...labels].map(([text, list]) => {
    const caseLabels = list.join(' ').replace(/(.{90,}?:) /g, '$1\n')
    return `${caseLabels} {\n${indentLines(fallback ? text : `${text}\nbreak;`)}\n}`
  })
}
