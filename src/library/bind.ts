import { MemvetError } from '../errors.ts'
import type { AnyFunction } from '../options.ts'
import { closeOrThrow } from '../session/open-sessions.ts'
import { formatBriefValue } from '../text.ts'
import { getTypeSize, type IntegerType, isCharacter, isFlexibleArray } from '../values/c-type.ts'
import { DereferencedPointer, MacroToken } from '../values/macro-arguments.ts'
import { callMacros } from '../values/native-references.ts'
import { createDecayedPointer, createPointer } from '../values/pointer.ts'
import { checkInteger } from '../values/scalars.ts'
import { loadValue, storeValue } from '../values/views.ts'
import type { BindingModel, ExportedSymbol } from './bindings/binding-model.ts'
import { getConstantValue } from './bindings/constants.ts'
import type { MacroVariable } from './bindings/macro-variable.ts'
import type { LibraryMemory } from './calls/library-memory.ts'
import { FunctionFactory } from './function-factory.ts'
import { createMockTool } from './mock-tool.ts'
import { allocateValue, castValue, createCallback, extendLifetime, freePointer } from './tools.ts'
import type { Library, Tools, Untyped } from './types.ts'

/** Builds the object that `load` returns. */
export function bindLibrary(memory: LibraryMemory, bindingModel: BindingModel): Library {
  const { session } = memory
  const functions = new FunctionFactory(memory, bindingModel)
  const callMacroNames = new Set(session.built.header.macros.calls)
  const library = {}
  const raw = {}
  for (const [name, constant] of bindingModel.constants) {
    if (constant.kind === 'pointer')
      defineLazyProperty(library, name, () => readPointerConstant(memory, constant.addressIndex))
    else
      Object.defineProperty(library, name, { value: getConstantValue(constant), enumerable: true, configurable: true })
  }
  for (const exported of new Set(bindingModel.exports.values())) {
    for (const name of exported.names) {
      if (exported.isFunction) {
        defineLazyProperty(library, name, () =>
          callMacroNames.has(name) ? wrapCallMacro(functions.getFunction(exported)) : functions.getFunction(exported),
        )
        defineLazyProperty(raw, name, () => functions.createRawFunction(exported))
      } else defineGlobal(library, name, exported, functions)
    }
  }
  for (const macro of bindingModel.macros.values()) {
    for (const name of macro.names) {
      defineLazyProperty(library, name, () => functions.getMacro(macro))
      defineLazyProperty(raw, name, () => functions.createRawMacro(macro))
    }
  }
  for (const classBinding of bindingModel.classes)
    defineLazyProperty(library, classBinding.name, () => functions.getClass(classBinding))
  for (const [name, variable] of bindingModel.variables) defineMacroVariable(library, name, variable, functions)
  for (const [name, createError] of bindingModel.unsupportedMacros) defineUnsupportedMacro(library, name, createError)
  const mock = createMockTool({ memory, bindingModel, functions, library, raw })
  const tools = createTools(memory, raw, mock, (name) => {
    const createError = bindingModel.unsupportedMacros.get(name)
    if (createError) throw createError()
    if (bindingModel.variables.has(name)) throw createWrapperRequiredError(name, 'has no address that memvet can take')
    const exported = bindingModel.exports.get(name)
    if (!exported || exported.isFunction || bindingModel.constants.has(name))
      throw new TypeError(
        `$.addressOf takes the name of a global, but the header has no global ${formatBriefValue(name)}.`,
      )
    return createDecayedPointer(functions.getLocation(exported), exported.getType())
  })
  // If a failed call triggers the disposal, the clean-up code after that call did not run.
  const dispose = (): void => closeOrThrow(session, session.thrownIn === session.currentScope)
  return Object.defineProperties(library, { $: { value: tools }, [Symbol.dispose]: { value: dispose } }) as Library
}

/** A JS number cannot be callable, so the wrapper is a function that coerces to its result. */
function wrapCallMacro(fn: AnyFunction): AnyFunction {
  const call = (...args: unknown[]): unknown => fn(...args)
  callMacros.add(call)
  return Object.assign(call, { doc: (fn as { doc?: string }).doc, valueOf: () => fn(), toString: () => String(fn()) })
}

function defineLazyProperty(object: object, name: string, createValue: () => unknown): void {
  const set = (value: unknown): unknown => {
    Object.defineProperty(object, name, { value, enumerable: true, configurable: true, writable: true })
    return value
  }
  Object.defineProperty(object, name, { get: () => set(createValue()), set, enumerable: true, configurable: true })
}

/** The property is not enumerable, since reading it runs the library's code. */
function defineMacroVariable(library: object, name: string, variable: MacroVariable, functions: FunctionFactory): void {
  if (name === 'then') return
  const call = (accessor: ExportedSymbol, ...args: unknown[]): unknown => {
    // Throws for a symbol that the library does not define, for which C would use address 0.
    for (const used of variable.uses) functions.getLocation(used)
    return functions.getFunction(accessor)(...args)
  }
  Object.defineProperty(library, name, {
    configurable: true,
    get: () => call(variable.getter),
    set(value) {
      if (!variable.setter) throw createWrapperRequiredError(name, 'memvet cannot assign to')
      call(variable.setter, value)
    },
  })
}

function createWrapperRequiredError(name: string, limitation: string): MemvetError {
  return new MemvetError(
    'UNSUPPORTED',
    `${name} is a macro that ${limitation}. Do that in a function in the "code" option.`,
  )
}

/** The property is not enumerable, so that printing or copying the library does not throw. */
function defineUnsupportedMacro(library: object, name: string, createError: () => Error): void {
  // `await` reads `then` from its operand, so that property must not throw.
  if (name === 'then') return
  const throwUnsupported = (): never => {
    throw createError()
  }
  Object.defineProperty(library, name, {
    get: throwUnsupported,
    set: throwUnsupported,
    enumerable: false,
    configurable: true,
  })
}

function defineGlobal(library: object, name: string, exported: ExportedSymbol, functions: FunctionFactory): void {
  Object.defineProperty(library, name, {
    enumerable: true,
    configurable: true,
    get() {
      const [location, type] = [functions.getLocation(exported), exported.getType()]
      const isString = type.kind === 'array' && isFlexibleArray(type) && isCharacter(type.element)
      return isString ? createDecayedPointer(location, type).string() : loadValue(location, { type, offset: 0 }, name)
    },
    set(value) {
      if (exported.getType().const) throw new TypeError(`The global ${name} is const.`)
      storeValue(
        functions.getLocation(exported),
        { type: exported.getType(), offset: 0 },
        value,
        () => `The global ${name}`,
      )
    },
  })
}

function readPointerConstant(memory: LibraryMemory, index: number): unknown {
  const { session } = memory
  const slot = session.runOperation(undefined, (host) => host.symbols.resolve(session.built.path, index))
  const address = memory.read({ memory, address: slot }, 8).bytes.readBigUInt64LE(0)
  return address === 0n ? null : createPointer({ memory, address }, memory.parseType('void'))
}

function createTools(
  memory: LibraryMemory,
  raw: Record<string, Untyped>,
  mock: Tools['mock'],
  addressOf: Tools['addressOf'],
): Tools {
  const createAllocator = (name: string): Tools['new'] => {
    const callee = { name, borrowsText: false }
    const entryPoint = (...args: [string, unknown?]): Untyped => allocateValue(memory, callee, entryPoint, args)
    return entryPoint
  }
  return {
    new: createAllocator('$.new'),
    malloc: createAllocator('$.malloc'),
    free: (pointer) => freePointer(memory, pointer),
    keep: (value) => extendLifetime(memory, value),
    raw,
    callback: createCallback,
    mock,
    cast: (type, value) => castValue(memory, type, value),
    token: (text) => new MacroToken(text),
    deref: (pointer) => new DereferencedPointer(pointer),
    sizeof: (type) => getTypeSize(memory.parseType(type)),
    addressOf,
    get errno() {
      return memory.getErrnoState().value
    },
    set errno(value) {
      memory.getErrnoState().value = Number(
        checkInteger(memory.parseType('int') as IntegerType, value, () => '$.errno'),
      )
    },
    close: () => closeOrThrow(memory.session, false),
  }
}
