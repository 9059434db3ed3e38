import {
  type CompiledMacroCall,
  type CompileFailure,
  compileMacroCall,
  expandMacro,
  formatArgumentVariable,
  MACRO_ADDRESS_INDEX,
  type MacroCallParameter,
  type MacroExpansion,
  restoreParameterNames,
} from '../build/shim/macro-call.ts'
import { createUnrunnableMacroError, type MacroUsage } from '../build/shim/macro-usage-hint.ts'
import { MemvetError } from '../errors.ts'
import { classifyExpansion, type ExpansionForm } from '../header/expansion.ts'
import type { AnyFunction } from '../options.ts'
import type { Host } from '../session/host.ts'
import { formatBriefValue, formatCount } from '../text.ts'
import { type CType, type FunctionType, formatDeclaration, POINTER_SIZE_BYTES } from '../values/c-type.ts'
import { formatCType } from '../values/format-c-type.ts'
import { formatLiteral, type MacroArgument, toMacroArgument } from '../values/macro-arguments.ts'
import { evaluateCallMacro } from '../values/native-references.ts'
import type { BindingModel, CallableMacro, ExportedSymbol } from './bindings/binding-model.ts'
import type { Target } from './calls/function-caller.ts'
import type { LibraryMemory } from './calls/library-memory.ts'
import { MacroTypeInference } from './macro-inference.ts'

export type MacroInstance = Pick<Target, 'name' | 'type' | 'settings' | 'entry' | 'macro'>

/** The operations that a macro call needs from the library's `FunctionFactory`. */
export interface MacroLinker {
  getAddress(exported: ExportedSymbol, host: Host): bigint
  /** `resolveAddress` is called before each call, and returns the function's address. */
  createFunction(instance: MacroInstance, resolveAddress: (host: Host) => bigint): AnyFunction
}

const MAX_COMPILER_ERROR_COUNT = 3

/** Calls one function-like macro. One C function is compiled for each list of argument types, on first use. */
export class MacroCaller {
  readonly #memory: LibraryMemory
  readonly #bindingModel: BindingModel
  readonly #macro: CallableMacro
  readonly #linker: MacroLinker
  readonly #expansions = new Map<string, MacroExpansion>()
  readonly #inferences = new Map<MacroExpansion, MacroTypeInference>()
  readonly #instances = new Map<string, AnyFunction | CompileFailure>()

  constructor(memory: LibraryMemory, bindingModel: BindingModel, macro: CallableMacro, linker: MacroLinker) {
    this.#memory = memory
    this.#bindingModel = bindingModel
    this.#macro = macro
    this.#linker = linker
  }

  call(values: unknown[]): unknown {
    const macroArguments = values.map((value) =>
      toMacroArgument(this.#memory, this.#bindingModel.types, evaluateCallMacro(value)),
    )
    let firstFailure: { rejection: CompileFailure; args: MacroArgument[] } | undefined
    for (const args of this.#generateCandidates(macroArguments)) {
      const instance = this.#getInstance(args)
      if (typeof instance === 'function') return instance(...args.filter(isRuntimeArgument).map(({ value }) => value))
      firstFailure ??= { rejection: instance, args }
    }
    throw this.#createCompileError(firstFailure?.args ?? macroArguments, firstFailure?.rejection.stderr ?? '')
  }

  /** Yields the candidate C representations of the arguments, in order of preference. */
  *#generateCandidates(macroArguments: MacroArgument[]): Generator<MacroArgument[]> {
    const inference = this.#getInference(macroArguments)
    const choices = macroArguments.map((_, index) => this.#getArgumentChoices(index, macroArguments, inference))
    const candidateCount = Math.max(1, ...choices.map(({ length }) => length))
    const selectCandidate = (candidateIndex: number): MacroArgument[] =>
      choices.map((list) => (list[candidateIndex] ?? list[0]) as MacroArgument)
    for (let candidateIndex = 0; candidateIndex < candidateCount; candidateIndex++)
      yield selectCandidate(candidateIndex)
    // The macro may need constant expressions, as a static assertion does.
    yield selectCandidate(0).map(toLiteralArgument)
  }

  #getArgumentChoices(index: number, macroArguments: MacroArgument[], inference: MacroTypeInference): MacroArgument[] {
    const argument = macroArguments[index] as MacroArgument
    const { value } = argument
    const formatSubject = (): string => `Argument ${index + 1} of the macro ${this.#macro.name}()`
    if (!isRuntimeArgument(argument)) return [argument]
    if (value === null) {
      const types = inference.inferNullTypes(index)
      if (types.length > 0) return types.map((type) => ({ value, type }))
      throw new TypeError(`${formatSubject()} is null, which has no type. Give it one, as in $.token('(int *)0').`)
    }
    const isSizeofOperand = typeof value === 'string' && inference.isSizeofOperand(index)
    if (isSizeofOperand && this.#isTypeName(value)) {
      throw new TypeError(
        `${formatSubject()} is measured, and ${formatBriefValue(value)} may be a type or text. Write $.token('${value}') for the type, or $.token('"${value}"') for the text.`,
      )
    }
    if (isSizeofOperand || inference.isStringifiedOrPasted(index) || inference.isConcatenated(index))
      return [toLiteralArgument(argument)]
    const isNumber = typeof value === 'number' || typeof value === 'bigint'
    const formatted = isNumber ? inference.inferFormatType(index, macroArguments) : undefined
    const type = formatted ?? argument.type ?? inference.inferParameterType(index)
    if (type) return [{ ...argument, type }]
    throw new TypeError(
      `${formatSubject()} is ${formatBriefValue(value)}, whose C type memvet cannot infer. Give it one, as in $.cast('int *', value).`,
    )
  }

  #isTypeName(text: string): boolean {
    try {
      return Boolean(this.#bindingModel.types.parse(text))
    } catch {
      return false
    }
  }

  /** Throws if the call is invalid for every choice of argument types. */
  #getInference(macroArguments: MacroArgument[]): MacroTypeInference {
    const { built } = this.#memory.session
    const { name, parameters } = this.#macro
    const isVariadic = parameters.at(-1)?.endsWith('...') === true
    const fixedCount = parameters.length - Number(isVariadic)
    if (isVariadic ? macroArguments.length < fixedCount : macroArguments.length !== fixedCount) {
      const expected = `${isVariadic ? 'at least ' : ''}${formatCount(fixedCount, 'argument')}`
      throw new TypeError(
        `${name}() takes ${expected}, but got ${macroArguments.length}: ${name}(${parameters.join(', ')})`,
      )
    }
    const expansion = this.#getExpansion(
      macroArguments.map((argument, index) => argument.text ?? formatArgumentVariable(index)),
    )
    if ('stderr' in expansion) throw this.#createCompileError(macroArguments, expansion.stderr)
    let inference = this.#inferences.get(expansion)
    if (inference) return inference
    const { tokens } = expansion
    const form = classifyExpansion(tokens, built.header.types)
    if (form !== 'runnable')
      throw createUnrunnableMacroError(built, this.#macro, { form, tokens }, this.#formatUsages(macroArguments, form))
    inference = new MacroTypeInference(tokens, this.#bindingModel, built.header.types)
    this.#inferences.set(expansion, inference)
    return inference
  }

  #getExpansion(texts: string[]): MacroExpansion | CompileFailure {
    const key = texts.join('\n')
    const expansion = this.#expansions.get(key) ?? expandMacro(this.#memory.session.built, this.#macro, texts)
    if (!('stderr' in expansion)) this.#expansions.set(key, expansion)
    return expansion
  }

  #getInstance(args: MacroArgument[]): AnyFunction | CompileFailure {
    const texts = args.map((argument, index) => formatArgument(argument, formatArgumentVariable(index)))
    const parameters = args.flatMap((argument, index): MacroCallParameter[] =>
      isRuntimeArgument(argument)
        ? [{ name: formatArgumentVariable(index), type: this.#formatArgumentType(argument) }]
        : [],
    )
    const key = JSON.stringify([texts, parameters])
    let instance = this.#instances.get(key)
    if (instance) return instance
    const expansion = this.#getExpansion(texts)
    const { built } = this.#memory.session
    const compiled = 'stderr' in expansion ? expansion : compileMacroCall(built, this.#macro, expansion, parameters)
    instance = 'stderr' in compiled ? compiled : this.#bindCompiledCall(compiled, args)
    this.#instances.set(key, instance)
    return instance
  }

  #formatArgumentType({ type }: MacroArgument): string {
    return type ? formatCType({ ...type, const: false }, this.#memory.session.built.header.types) : 'void *'
  }

  #bindCompiledCall(compiled: CompiledMacroCall, args: MacroArgument[]): AnyFunction {
    const { name, settings } = this.#macro
    const { types } = this.#bindingModel
    if (!compiled.result) {
      throw new MemvetError(
        'UNSUPPORTED',
        `${name}() returns a value of a type that memvet does not know. Wrap it in "code" with types that memvet supports.`,
      )
    }
    const declared = { kind: 'function' as const, result: compiled.result, parameters: [], variadic: false }
    const parameters = args.filter(isRuntimeArgument).map(({ type }) => ({ type: type as CType }))
    const type = { ...(types.resolve(declared) as FunctionType), parameters }
    const macro = { args: args.map(({ text, isLvalue }) => ({ text, isLvalue })), assigns: compiled.canAssignParameter }
    const call = this.#linker.createFunction({ name, type, settings, macro }, (host) =>
      this.#linkCompiledCall(compiled, host),
    )
    if (!compiled.canAssignParameter) return call
    return (...values) => {
      const result = call(...values)
      this.#requireArgumentsUnchanged(compiled)
      return result
    }
  }

  /** Runs before every call, since with `checker: 'none'` several loads share one compiled call. */
  #linkCompiledCall({ path, referencedSymbols }: CompiledMacroCall, host: Host): bigint {
    const bytes = Buffer.alloc(POINTER_SIZE_BYTES * referencedSymbols.length)
    for (const [index, used] of referencedSymbols.entries()) {
      const address = this.#linker.getAddress(this.#bindingModel.declared.get(used) as ExportedSymbol, host)
      bytes.writeBigUInt64LE(address, POINTER_SIZE_BYTES * index)
    }
    if (referencedSymbols.length > 0)
      host.client.write({ address: host.symbols.resolve(path, MACRO_ADDRESS_INDEX.symbols), bytes, unset: null })
    return host.symbols.resolve(path, MACRO_ADDRESS_INDEX.function)
  }

  #requireArgumentsUnchanged({ path }: CompiledMacroCall): void {
    const memory = this.#memory
    const address = memory.session.runOperation(undefined, (host) =>
      host.symbols.resolve(path, MACRO_ADDRESS_INDEX.changed),
    )
    const position = memory.read({ memory, address }, 4).bytes.readInt32LE()
    if (position === 0) return
    throw new TypeError(
      `The macro ${this.#macro.name}() assigned to its argument ${position}, and JS cannot see the new value. Make the variable with $.new, and pass $.deref(variable).`,
    )
  }

  /** Formats the ways in which a C wrapper could invoke the macro with these arguments. */
  #formatUsages(macroArguments: MacroArgument[], form: ExpansionForm): MacroUsage[] {
    const getParameterName = (index: number): string => {
      const name = this.#macro.parameters[index] ?? '...'
      return name.endsWith('...') ? `extra${index}` : name
    }
    const formatUsage = (args: MacroArgument[]): MacroUsage => ({
      args: args.map((argument, index) => formatArgument(argument, getParameterName(index))),
      parameters: args.flatMap((argument, index) =>
        isRuntimeArgument(argument)
          ? `${this.#formatArgumentType(argument)} ${getParameterName(index)}`.replace('* ', '*')
          : [],
      ),
    })
    const constants = [macroArguments.map(toNameArgument).map(toLiteralArgument), macroArguments.map(toLiteralArgument)]
    // A declaration has no enclosing function, so its arguments must be constants.
    return (form === 'declaration' ? constants : [macroArguments, ...constants]).map(formatUsage)
  }

  #createCompileError(args: MacroArgument[], stderr: string): Error {
    const { name, file, line } = this.#macro
    const nameArguments = args.map(toNameArgument)
    if (nameArguments.some((argument, index) => argument !== args[index]) && this.#canCall(nameArguments)) {
      const formatted = nameArguments.map((argument) =>
        isRuntimeArgument(argument) ? '…' : `$.token('${argument.text}')`,
      )
      return new MemvetError(
        'UNSUPPORTED',
        `The macro ${name}() takes a type or a name, which a string is not. Call it as ${name}(${formatted.join(', ')}).`,
      )
    }
    const types = args.map(({ text, type, isLvalue }) =>
      type && text === undefined
        ? formatDeclaration(isLvalue && type.kind === 'pointer' ? type.target : type)
        : (text ?? '?'),
    )
    const errors = restoreParameterNames(stderr, this.#macro).match(/\berror: .*/g) ?? []
    return new TypeError(
      [
        `The macro ${name}(), at ${file}:${line}, does not compile for (${types.join(', ')}). Give a value another C type with $.cast, and pass a type or a name as $.token('int').`,
        ...errors.slice(0, MAX_COMPILER_ERROR_COUNT),
      ].join('\n'),
    )
  }

  #canCall(args: MacroArgument[]): boolean {
    return args.every(({ text, type }) => text !== undefined || type) && typeof this.#getInstance(args) === 'function'
  }
}

function isRuntimeArgument({ text }: MacroArgument): boolean {
  return text === undefined
}

function formatArgument({ text, isLvalue }: MacroArgument, variable: string): string {
  return text ?? (isLvalue ? `(*${variable})` : variable)
}

function toLiteralArgument(argument: MacroArgument): MacroArgument {
  return { ...argument, text: argument.text ?? formatLiteral(argument) }
}

/** Converts a string that could be a type name or an identifier to C source text. */
function toNameArgument(argument: MacroArgument): MacroArgument {
  const { value } = argument
  return typeof value === 'string' && /^[A-Za-z_][\w *.]*$/.test(value) ? { value, text: value } : argument
}
