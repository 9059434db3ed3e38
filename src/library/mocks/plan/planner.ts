import { basename } from 'node:path'
import type { Detour } from '../../../binary/detour.ts'
import { isInBuildTree } from '../../../build/cache.ts'
import type { BuiltLibrary } from '../../../build/library.ts'
import { ALLOCATION_FUNCTIONS } from '../../../build/link.ts'
import type { FormatAttribute } from '../../../header/declarations.ts'
import type { CType, FunctionType } from '../../../values/c-type.ts'
import type { BindingModel, ExportedSymbol } from '../../bindings/binding-model.ts'
import { requireSignature } from '../../calls/function-caller.ts'
import { allocateStub, type MockStub } from '../stubs.ts'
import {
  chooseDefinition,
  type FunctionDefinition,
  findDefinitions,
  isStatic,
  requireNoInterproceduralOptimisation,
  requireNotInlined,
} from './definitions.ts'
import { findForcedInline, requireRealCalls } from './elided-calls.ts'
import type { LibraryObject, RelocationSlot } from './library-object.ts'
import { createBoundCallError, createMockError, createVariableError, DISABLE_OPTIMISATION_HINT } from './mock-errors.ts'
import { addGccConventions, findLibcPrototype, findSourcePrototype, type Prototype } from './prototype.ts'
import {
  chooseType,
  getDebugType,
  getSubstitutionType,
  getVariantType,
  inferFormat,
  isTransparentUnion,
} from './signatures.ts'
import {
  CALL_SUBSTITUTIONS,
  type CallSubstitution,
  findBuiltinFormat,
  listSymbolVariants,
  NORETURN_FUNCTIONS,
  RETURNS_TWICE_FUNCTIONS,
  type SymbolVariant,
} from './symbol-variants.ts'
import { LibrarySources } from './translation-units.ts'

/** Where calls are intercepted: at the entry of a function that memvet compiled, or else in its relocation slots. */
export type HookSite = { object: LibraryObject; address: number; detour: Detour } | { slots: RelocationSlot[] }

/** A site with its stub. Mocks of different names may share one, as those of `open` and `open64` do. */
export interface Hook {
  site: HookSite
  stub: MockStub
}

/** One way in which the library's calls reach a function. */
export interface CallRoute {
  hook: Hook
  /** The type of the symbol that the library actually calls. */
  type: FunctionType
  /** The indexes of the arguments that the mock does not receive. */
  added: number[]
  shortcut?: CallSubstitution
}

/** The host-independent description of how to mock one function. */
export interface MockPlan {
  name: string
  symbol: string
  type: FunctionType
  /** Present if the header declares this function, and not merely one of the same name. */
  declared?: ExportedSymbol
  format?: FormatAttribute
  neverReturns: boolean
  routes: CallRoute[]
}

const TOOLCHAIN_ARCHIVE = /_nonshared\.a$|\/lib(gcc|clang_rt|\w+san)[^/]*$/
const QUALIFIED_NAME = /^(?:(.+):)?([\p{ID_Start}_][\p{ID_Continue}]*)$/u

/** Determines how to intercept a library's calls, or why that is unsupported. Needs no running host. */
export class MockPlanner {
  readonly sources: LibrarySources
  readonly #built: BuiltLibrary
  readonly #bindingModel: BindingModel
  readonly #objects: LibraryObject[]
  readonly #builtObjects: LibraryObject[]
  readonly #prebuiltObjects: LibraryObject[]
  readonly #plans = new Map<string, MockPlan>()
  readonly #hooks = new Map<string, Hook>()

  constructor(built: BuiltLibrary, bindingModel: BindingModel, objects: LibraryObject[]) {
    this.#built = built
    this.#bindingModel = bindingModel
    this.#objects = objects
    this.#builtObjects = objects.filter(({ isBuilt }) => isBuilt)
    this.#prebuiltObjects = objects.filter(({ isBuilt }) => !isBuilt)
    this.sources = new LibrarySources(built, objects)
  }

  getPlan(qualifiedName: string): MockPlan {
    const plan = this.#plans.get(qualifiedName) ?? this.#createPlan(qualifiedName)
    this.#plans.set(qualifiedName, plan)
    return plan
  }

  #createPlan(qualifiedName: string): MockPlan {
    const [, qualifier, requestedName] = QUALIFIED_NAME.exec(qualifiedName) ?? []
    if (!requestedName)
      throw createMockError(
        JSON.stringify(qualifiedName),
        "it is not a C name. Write 'name', or 'file.c:name'.",
        'SYMBOL_NOT_FOUND',
      )
    const declared = this.#bindingModel.exports.get(requestedName)
    if (declared && !declared.isFunction && !qualifier) throw createVariableError(requestedName)
    const name = declared?.symbol.name ?? requestedName
    const symbol = declared?.symbol.linkName ?? name
    if (RETURNS_TWICE_FUNCTIONS.test(name))
      throw createMockError(name, 'it returns twice, which a JS function cannot. Mock a function that calls it.')
    // The checker's allocator replaces the library's own.
    const isReplaced = ALLOCATION_FUNCTIONS.includes(symbol) && !this.#built.inputs.implemented.includes(symbol)
    const candidates = isReplaced ? [] : findDefinitions(this.#builtObjects, symbol)
    const isImported =
      candidates.every(isStatic) && this.#builtObjects.some((object) => object.getSlots(symbol).length > 0)
    const definitions = chooseDefinition(candidates, name, qualifier, isImported)
    if (definitions.length === 0) return this.#planImport(name, symbol, declared)
    const isDeclared =
      declared?.isFunction && definitions.some((candidate) => isStatic(candidate) === !declared.symbol.linkName)
    return this.#planDefinition(name, definitions, isDeclared || !qualifier ? declared : undefined)
  }

  #planDefinition(name: string, definitions: FunctionDefinition[], declared: ExportedSymbol | undefined): MockPlan {
    const [first] = definitions as [FunctionDefinition]
    const { types } = this.#bindingModel
    requireNotInlined(this.#builtObjects, name)
    for (const definition of definitions) requireNoInterproceduralOptimisation(definition, name, this.sources)
    // For a definition from a header or an archive, only calls that memvet compiled are certain to reach this copy.
    const isOfPrebuilt = this.#hasPrebuilt && (!first.entry || (declared?.symbol.uses && !this.#hasOwnSources))
    if (isOfPrebuilt && this.sources.findUnitsUsing(name).length === 0)
      throw createBoundCallError(name, 'a prebuilt library')
    requireRealCalls(this.#built, this.sources, name, [name], false)
    const findType = (): CType | undefined => {
      const debugType = getDebugType(first, types) ?? findSourcePrototype(this.#built, types, name, this.sources)?.type
      return addGccConventions(this.#built, this.sources, name, debugType)
    }
    const type = chooseType(name, declared, findType, types)
    const routes = definitions.map(({ object, symbol }) => {
      const { address } = symbol
      const detour = object.planDetour(symbol)
      if (!detour)
        throw createMockError(
          name,
          'its first instructions cannot be moved to make room for a jump. Mock a function that calls it, or begin it with another statement.',
        )
      return {
        hook: this.#getOrCreateHook(`${address} ${object.file.path}`, { object, address, detour }, name, type),
        type,
        added: [],
      }
    })
    return this.#completePlan({ name, symbol: first.symbol.name, type, declared, routes })
  }

  #planImport(name: string, linkName: string, inHeader: ExportedSymbol | undefined): MockPlan {
    const { types } = this.#bindingModel
    const isCalled = ({ symbol }: { symbol: string }): boolean => this.#getSlots(symbol).length > 0
    const prebuilt = findDefinitions(this.#prebuiltObjects, linkName)
    const isPosix = isCalled({ symbol: `__xpg_${name}` })
    const declared = isPosix ? undefined : inHeader
    const findPrototype = (): Prototype | undefined => this.#findPrototype(name, prebuilt[0], isPosix)
    const prototype = declared ? undefined : findPrototype()
    if (prototype && prototype.type.kind !== 'function') throw createVariableError(name)
    const symbol = prototype?.symbol ?? linkName
    for (const definition of prebuilt) this.#requireUnbound(name, symbol, definition)

    // Only libc's functions have symbol variants.
    const variants: SymbolVariant[] = prebuilt.length > 0 ? [{ symbol, added: [] }] : listSymbolVariants(name, symbol)
    const substitutions = this.sources.usesIdentifier(name) ? (CALL_SUBSTITUTIONS.get(name) ?? []) : []
    const callTargets = [...variants, ...substitutions]
    const symbols = callTargets.map((callTarget) => callTarget.symbol)
    requireRealCalls(this.#built, this.sources, name, symbols, true)
    if (!callTargets.some(isCalled)) throw this.#createNotCalledError(name, declared, prototype)

    const findType = (): CType | undefined =>
      addGccConventions(this.#built, this.sources, name, (prototype ?? findPrototype())?.type)
    const type = chooseType(name, declared, findType, types)
    const routes = [
      ...variants.filter(isCalled).map((variant) => {
        const added = variant.added ?? [type.parameters.length]
        return this.#createSlotRoute(variant.symbol, getVariantType(type, { ...variant, added }, types), { added })
      }),
      ...substitutions
        .filter(isCalled)
        .map((shortcut) =>
          this.#createSlotRoute(shortcut.symbol, getSubstitutionType(type, shortcut, types), { added: [], shortcut }),
        ),
    ]
    return this.#completePlan({ name, symbol, type, declared: inHeader, routes })
  }

  get #hasOwnSources(): boolean {
    const { sources, libraries, headers } = this.#built.inputs
    return sources.length > 0 || libraries.some(isInBuildTree) || headers.some((header) => header.endsWith('.c'))
  }

  get #hasPrebuilt(): boolean {
    const isArchive = (file: string): boolean =>
      file.endsWith('.a') && !isInBuildTree(file) && !TOOLCHAIN_ARCHIVE.test(file)
    return this.#prebuiltObjects.length > 0 || this.#built.files.some(isArchive)
  }

  /** A dependency's internal calls do not count as calls by the library. */
  #requireUnbound(name: string, symbol: string, { object, symbol: { address } }: FunctionDefinition): void {
    const callers = this.#getSlots(symbol).map((slot) => slot.object)
    if (callers.some((caller) => caller !== object && (!caller.isBuilt || this.#hasOwnSources))) return
    if (callers.length === 0 || object.hasDirectCallTo(address) || object.debugInfo.inlinedNames.has(name))
      throw createBoundCallError(name, `the prebuilt library ${basename(object.file.path)}`)
  }

  #createNotCalledError(name: string, declared: ExportedSymbol | undefined, prototype: Prototype | undefined): Error {
    const isKnown = Boolean(declared ?? prototype)
    requireNotInlined(this.#builtObjects, name)
    const inlining = findForcedInline(this.sources, name)
    if (inlining) return createMockError(name, inlining)
    if (prototype && !prototype.symbol)
      return createMockError(
        name,
        `the compiler left no code for it, so it is inlined or unused. ${DISABLE_OPTIMISATION_HINT}`,
      )
    if (this.#objects.some((object) => object.hasVariable(name))) return createVariableError(name)
    if (this.#bindingModel.macros.has(name) || (!isKnown && this.sources.mayDefineMacro(name)))
      return createMockError(
        name,
        'it is a macro, so its uses are not calls. Mock a function that the macro calls, or one that uses it.',
      )
    const prebuiltHint = this.#hasPrebuilt
      ? ' A function that is static or hidden in a prebuilt library is bound inside it: build that with "sources" or "project".'
      : ''
    const reason = isKnown
      ? 'the library never calls it, so a mock would do nothing. The compiler may have inlined the calls, or made them calls of another function.'
      : 'the library neither defines nor calls a function of that name. Check the spelling.'
    return createMockError(name, reason + prebuiltHint, 'SYMBOL_NOT_FOUND')
  }

  #findPrototype(name: string, prebuilt: FunctionDefinition | undefined, isPosix: boolean): Prototype | undefined {
    const { types } = this.#bindingModel
    const debugType = prebuilt && getDebugType(prebuilt, types)
    if (debugType) return { type: debugType }
    const inLibc = prebuilt ? undefined : findLibcPrototype(this.#built, types, name, isPosix)
    // With GNU's extensions, the socket functions take a union in place of a `struct sockaddr *`.
    const takesUnion =
      inLibc?.type.kind === 'function' && inLibc.type.parameters.some(({ type }) => isTransparentUnion(type))
    if (takesUnion) return findLibcPrototype(this.#built, types, name, true) ?? inLibc
    return inLibc ?? findSourcePrototype(this.#built, types, name, this.sources)
  }

  #getSlots(symbol: string): RelocationSlot[] {
    return this.#objects.flatMap((object) => object.getSlots(symbol))
  }

  #createSlotRoute(symbol: string, type: FunctionType, rest: Pick<CallRoute, 'added' | 'shortcut'>): CallRoute {
    return { hook: this.#getOrCreateHook(symbol, { slots: this.#getSlots(symbol) }, symbol, type), type, ...rest }
  }

  #getOrCreateHook(key: string, site: HookSite, name: string, type: FunctionType): Hook {
    const signature = requireSignature(type, `A mock of ${name}()`)
    const hook = this.#hooks.get(key) ?? { site, stub: allocateStub(this.#built, signature) }
    this.#hooks.set(key, hook)
    return hook
  }

  #completePlan(plan: Omit<MockPlan, 'format' | 'neverReturns'>): MockPlan {
    const { name, type, declared, routes } = plan
    const isImported = routes.every(({ hook }) => 'slots' in hook.site)
    const hasNoreturnAttribute = this.#builtObjects.some(({ debugInfo }) =>
      debugInfo.functions.some((candidate) => candidate.name === name && candidate.noreturn),
    )
    const format =
      declared?.symbol.format ?? (isImported ? findBuiltinFormat(name) : undefined) ?? inferFormat(name, type)
    return { ...plan, format, neverReturns: hasNoreturnAttribute || (isImported && NORETURN_FUNCTIONS.test(name)) }
  }
}
