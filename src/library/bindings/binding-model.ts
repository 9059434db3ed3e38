import type { HeaderInterface } from '../../build/library.ts'
import type { ProbedConstant } from '../../build/shim/compile-time-probe.ts'
import type { DeclaredSymbol } from '../../header/declarations.ts'
import { resolveTypedefs } from '../../header/declarations.ts'
import type { FunctionMacro } from '../../header/macros.ts'
import { createOptionError, type FunctionSettings, type Settings } from '../../options.ts'
import type { CType } from '../../values/c-type.ts'
import { TypeTable } from '../../values/type-table.ts'
import { getConstantValue } from './constants.ts'
import { applyDirectives, type ClassBinding } from './directives.ts'
import { groupMacros } from './macro-groups.ts'
import { createMacroVariable, type MacroVariable } from './macro-variable.ts'
import { getLengthParameterIndex, getResultConversion } from './result-conversion.ts'

/** A function or a global of the library. */
export interface ExportedSymbol {
  symbol: DeclaredSymbol
  /** The symbol's index in the shim's address table. */
  index: number
  isFunction: boolean
  /** The C name, the macros that rename it, and its aliases. Empty if the symbol is private. */
  names: string[]
  settings: FunctionSettings
  /** Names from the `wrappers` option, innermost first. */
  wrappers: string[]
  /** Lazy, since most of a large header is never used. */
  getType(): CType
}

export interface CallableMacro extends FunctionMacro {
  /** The macro's name and its alias. Empty if the macro is private. */
  names: string[]
  settings: FunctionSettings
}

/** A library's JS interface, computed once for both the run-time object and the generated declarations. */
export interface BindingModel {
  types: TypeTable
  /** Keyed by every C name of each symbol, including macros that rename it. */
  exports: Map<string, ExportedSymbol>
  /** Keyed by declared name, even if a macro redefines that name. */
  declared: Map<string, ExportedSymbol>
  macros: Map<string, CallableMacro>
  classes: ClassBinding[]
  constants: Map<string, ProbedConstant>
  variables: Map<string, MacroVariable>
  /** Macros that memvet cannot evaluate, each with a function that creates its error. */
  unsupportedMacros: Map<string, () => Error>
}

export function createBindingModel(built: HeaderInterface, options: Pick<Settings, 'functions'>): BindingModel {
  const { header, layouts, constants } = built
  const types = new TypeTable(header.types, layouts, (name) =>
    getConstantValue(Object.hasOwn(constants, name) ? constants[name] : undefined),
  )
  const exports = new Map<string, ExportedSymbol>()
  for (const [index, symbol] of header.symbols.entries()) {
    let type: CType | undefined
    const isFunction = resolveTypedefs(header.types, symbol.type).kind === 'function'
    const resolveType = (): CType => {
      type ??= types.resolve(symbol.type)
      return type
    }
    exports.set(symbol.name, {
      symbol,
      index,
      isFunction,
      names: [symbol.name],
      settings: {},
      wrappers: [],
      getType: resolveType,
    })
  }
  const macros = groupMacros(built)
  const declared = new Map(exports)
  // In C, a macro hides a function or a global of the same name.
  for (const [name, exported] of declared) {
    if ([macros.aliases, macros.constants, macros.runtime, macros.unsupported].some((kind) => kind.has(name)))
      exported.names = []
  }
  for (const [alias, name] of macros.aliases) {
    const renamed = declared.get(name) as ExportedSymbol
    renamed.names.push(alias)
    exports.set(alias, renamed)
  }
  const classes = applyDirectives(header.directives, exports)
  const callableMacros = new Map<string, CallableMacro>()
  for (const macro of header.macros.functionLike) {
    // `await` would treat a library with a `then` function as a thenable.
    const isNameAvailable = !exports.has(macro.name) && macro.name !== 'then'
    if (isNameAvailable) callableMacros.set(macro.name, { ...macro, names: [macro.name], settings: {} })
  }
  for (const [name, settings] of Object.entries(options.functions)) {
    const exported = exports.get(name)?.isFunction ? exports.get(name) : callableMacros.get(name)
    if (!exported)
      throw createOptionError(`"functions" names ${name}, which the header does not declare as a function.`)
    Object.assign(exported.settings, settings)
  }
  for (const exported of new Set(exports.values())) {
    validateResultSettings(exported)
    applySettings(exported.symbol.name, exported, exports, callableMacros)
  }
  for (const macro of callableMacros.values()) applySettings(macro.name, macro, exports, callableMacros)
  const variables = new Map<string, MacroVariable>()
  for (const [name, live] of macros.runtime) variables.set(name, createMacroVariable(name, live, types, declared))
  const { unsupported } = macros
  return {
    types,
    exports,
    declared,
    macros: callableMacros,
    classes,
    variables,
    constants: macros.constants,
    unsupportedMacros: unsupported,
  }
}

function validateResultSettings(exported: ExportedSymbol): void {
  const { settings, symbol } = exported
  if (Object.keys(settings).length === 0) return
  const type = exported.getType()
  if (type.kind === 'function' && getResultConversion({ name: symbol.name, type, settings }) === 'bytes')
    getLengthParameterIndex({ name: symbol.name, type, settings })
}

function applySettings(
  name: string,
  exported: ExportedSymbol | CallableMacro,
  exports: Map<string, ExportedSymbol>,
  macros: Map<string, CallableMacro>,
): void {
  const { settings } = exported
  const { free } = settings
  if (free && free !== 'free' && !exports.get(free)?.isFunction && !macros.has(free)) {
    throw createOptionError(
      `${name}()'s result is to be freed with ${free}, which the header does not declare. Add its prototype in "code".`,
    )
  }
  if (settings.alias && exports.has(settings.alias))
    throw createOptionError(`The alias ${settings.alias} for ${name}() is a name that the library already has.`)
  if (settings.private) exported.names = []
  if (settings.alias) exported.names.push(settings.alias)
}
