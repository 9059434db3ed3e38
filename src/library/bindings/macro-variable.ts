import type { MacroAccessors } from '../../build/shim/compile-time-probe.ts'
import type { DeclaredSymbol } from '../../header/declarations.ts'
import type { CType } from '../../values/c-type.ts'
import type { TypeTable } from '../../values/type-table.ts'
import type { ExportedSymbol } from './binding-model.ts'

/** A macro that is evaluated at run time. Accessor functions in the shim read and write it, as the user's C would. */
export interface MacroVariable {
  type: CType
  getter: ExportedSymbol
  setter?: ExportedSymbol
  /** The functions and globals that the macro references. */
  uses: ExportedSymbol[]
}

export function createMacroVariable(
  name: string,
  runtimeMacro: MacroAccessors & { uses: string[] },
  types: TypeTable,
  declared: Map<string, ExportedSymbol>,
): MacroVariable {
  const type = types.parse(runtimeMacro.type)
  const isPointer = type.kind === 'pointer'
  const symbol: DeclaredSymbol = { name, type: { kind: 'inferred', expression: name }, file: '', line: 0, lastLine: 0 }
  const createAccessor = (index: number, signature: string): ExportedSymbol => ({
    symbol,
    index,
    isFunction: true,
    names: [],
    // As with a global, a `char *` value is returned as a Pointer.
    settings: isPointer ? { returns: 'pointer' } : {},
    wrappers: [],
    getType: () => types.parse(signature),
  })
  // A string or array argument is freed after the call, so a pointer macro gets no setter.
  const setter =
    runtimeMacro.set === undefined || isPointer
      ? undefined
      : createAccessor(runtimeMacro.set, `void (${runtimeMacro.type})`)
  const uses = runtimeMacro.uses.flatMap((used) => declared.get(used) ?? [])
  return { type, getter: createAccessor(runtimeMacro.get, `${runtimeMacro.type} (void)`), setter, uses }
}
