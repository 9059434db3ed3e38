import { MemvetError } from '../errors.ts'
import { type AnyFunction, createOptionError, type FunctionSettings } from '../options.ts'
import type { Host } from '../session/host.ts'
import type { FunctionType } from '../values/c-type.ts'
import type { MemoryLocation } from '../values/memory-access.ts'
import { nativeReferences } from '../values/native-references.ts'
import { Pointer } from '../values/pointer.ts'
import { BUILTIN_FORMATS } from '../values/variadic.ts'
import type { BindingModel, CallableMacro, ExportedSymbol } from './bindings/binding-model.ts'
import { type ClassBinding, isPointerToClass } from './bindings/directives.ts'
import { addDirectCallPath } from './calls/direct-call.ts'
import { createCaller, type Target } from './calls/function-caller.ts'
import type { LibraryMemory } from './calls/library-memory.ts'
import { defineClass, makeDisposable, toClassInstance } from './classes.ts'
import { MacroCaller, type MacroInstance, type MacroLinker } from './macro-calls.ts'
import type { Mocks } from './mocks/index.ts'
import { freePointer } from './tools.ts'

/** Thrown for a symbol that the header declares but no library defines. */
export class UndefinedSymbolError extends MemvetError {
  readonly #symbol: string

  constructor({ name, file, line }: ExportedSymbol['symbol']) {
    const hint = 'Add what defines it to "library" or "sources"; in C++, declare it extern "C".'
    super('SYMBOL_NOT_FOUND', `${name} is declared at ${file}:${line}, but no library defines that symbol. ${hint}`)
    this.#symbol = name
  }

  get symbol(): string {
    return this.#symbol
  }
}

function getRawSettings({ type, settings }: Omit<MacroInstance, 'name'>): FunctionSettings {
  return type.result.kind === 'pointer' ? { returns: 'pointer' } : settings
}

/** Creates a library's JS functions and classes, each on first use. */
export class FunctionFactory {
  /** Set by the first `$.mock`. */
  mocks: Mocks | undefined
  readonly #memory: LibraryMemory
  readonly #bindingModel: BindingModel
  readonly #cache = new Map<ExportedSymbol | ClassBinding | CallableMacro, AnyFunction>()
  readonly #unwrappedCache = new Map<ExportedSymbol, AnyFunction>()

  constructor(memory: LibraryMemory, bindingModel: BindingModel) {
    this.#memory = memory
    this.#bindingModel = bindingModel
    const { wrappers } = memory.session.settings
    for (const { symbol, wrappers: wrapperNames } of bindingModel.exports.values()) {
      const missing = wrapperNames.find((name) => !Object.hasOwn(wrappers, name))
      if (missing)
        throw createOptionError(
          `The header wraps ${symbol.name}() with "${missing}". Supply it as wrappers: { ${missing}: (fn) => fn }.`,
        )
    }
  }

  /** Returns the user-facing function, with its settings, class and wrappers applied. */
  getFunction(exported: ExportedSymbol): AnyFunction {
    return this.#getOrCreate(exported, () => {
      const { wrappers } = this.#memory.session.settings
      const wrapped = exported.wrappers.reduce(
        (fn, name) => {
          const result = wrappers[name]?.(fn)
          if (typeof result !== 'function') throw createOptionError(`The wrapper "${name}" must return a function.`)
          return result
        },
        this.#wrapPointerResult(
          { type: exported.getType() as FunctionType, settings: exported.settings },
          this.#getUnwrapped(exported),
          exported,
        ),
      )
      return this.#attachMetadata(wrapped, exported)
    })
  }

  /** The created function returns a `Pointer` where the default one would copy a string or bytes. */
  createRawFunction(exported: ExportedSymbol): AnyFunction {
    const settings = getRawSettings({ type: exported.getType() as FunctionType, settings: exported.settings })
    return this.#attachMetadata(this.#createFunction(exported, settings, true), exported)
  }

  getMacro(callableMacro: CallableMacro): AnyFunction {
    return this.#getOrCreate(callableMacro, () =>
      this.#createMacroFunction(callableMacro, (instance, address) => {
        const call = createCaller(this.#memory, { ...instance, address, free: this.#getDeallocator(instance.settings) })
        return this.#wrapPointerResult(instance, call)
      }),
    )
  }

  createRawMacro(callableMacro: CallableMacro): AnyFunction {
    return this.#createMacroFunction(callableMacro, (instance, address) =>
      createCaller(this.#memory, { ...instance, address, settings: getRawSettings(instance) }),
    )
  }

  getClass(classBinding: ClassBinding): AnyFunction {
    return this.#getOrCreate(classBinding, () => defineClass(classBinding, (exported) => this.getFunction(exported)))
  }

  /** Throws if the library does not define the symbol. */
  getAddress({ symbol, index }: ExportedSymbol, host: Host): bigint {
    const address = host.symbols.resolve(this.#memory.session.built.path, index)
    if (address === 0n) {
      throw new UndefinedSymbolError(symbol)
    }
    return this.mocks?.getStubAddress(host, address) ?? address
  }

  getLocation(exported: ExportedSymbol): MemoryLocation {
    const memory = this.#memory
    return { memory, address: memory.session.runOperation(undefined, (host) => this.getAddress(exported, host)) }
  }

  #getOrCreate(key: ExportedSymbol | ClassBinding | CallableMacro, create: () => AnyFunction): AnyFunction {
    const fn = this.#cache.get(key) ?? create()
    this.#cache.set(key, fn)
    return fn
  }

  #createMacroFunction(callableMacro: CallableMacro, createFunction: MacroLinker['createFunction']): AnyFunction {
    const getAddress = (exported: ExportedSymbol, host: Host): bigint => this.#getCallableAddress(exported, host)
    const caller = new MacroCaller(this.#memory, this.#bindingModel, callableMacro, {
      getAddress,
      createFunction: (instance, resolveAddress) => createFunction({ ...instance, entry: call }, resolveAddress),
    })
    const call = (...args: unknown[]): unknown => caller.call(args)
    return Object.defineProperties(call, { name: { value: callableMacro.name }, doc: { value: callableMacro.doc } })
  }

  /** Also resolves the callees of an inline function, which would jump to address 0 for an undefined one. */
  #getCallableAddress(exported: ExportedSymbol, host: Host): bigint {
    const used = (exported.symbol.uses ?? []).flatMap((callee) => this.#bindingModel.exports.get(callee) ?? [])
    for (const callee of used) if (callee.isFunction) this.getAddress(callee, host)
    return this.getAddress(exported, host)
  }

  #getUnwrapped(exported: ExportedSymbol): AnyFunction {
    const unwrapped = this.#unwrappedCache.get(exported) ?? this.#createFunction(exported, exported.settings)
    this.#unwrappedCache.set(exported, unwrapped)
    return unwrapped
  }

  #createFunction(exported: ExportedSymbol, settings: FunctionSettings, isRaw = false): AnyFunction {
    const { name, format } = exported.symbol
    let cached: { host: Host; address: bigint } | undefined
    const address = (host: Host): bigint => {
      if (cached?.host !== host) cached = { host, address: this.#getCallableAddress(exported, host) }
      return this.mocks?.getRealAddress(host, cached.address) ?? cached.address
    }
    const callFunction = (...args: unknown[]): unknown => {
      const mocked = this.mocks?.findActiveCall(name)
      return mocked ? mocked.callReal(callFunction, args, isRaw ? undefined : target) : call(...args)
    }
    const target: Target = {
      name,
      type: exported.getType() as FunctionType,
      address,
      settings,
      format: format ?? (Object.hasOwn(BUILTIN_FORMATS, name) ? BUILTIN_FORMATS[name] : undefined),
      free: this.#getDeallocator(settings),
      entry: callFunction,
    }
    const call = createCaller(this.#memory, target)
    return addDirectCallPath(this.#memory, target, Object.defineProperty(callFunction, 'name', { value: name }))
  }

  #getDeallocator({ free }: FunctionSettings): ((pointer: unknown) => void) | undefined {
    if (!free) return undefined
    const callableMacro = this.#bindingModel.macros.get(free)
    if (callableMacro) return (pointer) => this.getMacro(callableMacro)(pointer)
    const deallocator = this.#bindingModel.exports.get(free)
    return deallocator
      ? (pointer) => this.#getUnwrapped(deallocator)(pointer)
      : (pointer) => freePointer(this.#memory, pointer)
  }

  /** Converts a pointer result to its class, if any, and makes it disposable if `settings.free` is set. */
  #wrapPointerResult(
    { type, settings }: Omit<MacroInstance, 'name'>,
    call: AnyFunction,
    exported?: ExportedSymbol,
  ): AnyFunction {
    const classBinding = this.#bindingModel.classes.find(
      (candidate) => (exported && candidate.init === exported) || isPointerToClass(type.result, candidate),
    )
    const free = this.#getDeallocator(settings)
    if (!classBinding && !free) return call
    return (...args) => {
      const value = classBinding ? toClassInstance(call(...args), this.getClass(classBinding).prototype) : call(...args)
      if (free && value instanceof Pointer) makeDisposable(value, free)
      return value
    }
  }

  /** Attaches the C doc comment to `fn`, and registers `fn` so that it can be passed as a C function pointer. */
  #attachMetadata(fn: AnyFunction, exported: ExportedSymbol): AnyFunction {
    nativeReferences.set(fn, { getLocation: () => this.getLocation(exported), target: exported.getType() })
    return Object.defineProperty(fn, 'doc', { value: exported.symbol.doc, configurable: true })
  }
}
