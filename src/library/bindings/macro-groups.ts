import type { HeaderInterface } from '../../build/library.ts'
import type { MacroAccessors, ProbedConstant } from '../../build/shim/compile-time-probe.ts'
import { MemvetError } from '../../errors.ts'
import { MAX_MACRO_DEPTH, MAX_MACRO_TOKEN_COUNT } from '../../header/macros.ts'

/** The final classification of each object-like macro and enumerator. The groups are disjoint. */
export interface MacroGroups {
  aliases: Map<string, string>
  constants: Map<string, ProbedConstant>
  runtime: Map<string, MacroAccessors & { uses: string[] }>
  unsupported: Map<string, () => Error>
}

export function groupMacros({
  header,
  constants: probedConstants,
  aliases: expandedAliases,
  accessors,
}: HeaderInterface): MacroGroups {
  const { macros } = header
  const aliases = new Map([...Object.entries(macros.aliases), ...Object.entries(expandedAliases)])
  const constants = new Map<string, ProbedConstant>()
  const unsupported = new Map<string, () => Error>()
  for (const name of macros.expressions) unsupported.set(name, () => createNonConstantError(name))
  for (const name of macros.oversized) unsupported.set(name, () => createOversizedMacroError(name))
  for (const [name, constant] of Object.entries(probedConstants)) {
    if (constant.kind === 'other') unsupported.set(name, () => createUnsupportedConstantError(name))
    else constants.set(name, constant)
  }
  for (const name of aliases.keys()) constants.delete(name)
  const runtime: MacroGroups['runtime'] = new Map()
  for (const { name, uses } of macros.runtime) {
    const isClassified = aliases.has(name) || constants.has(name)
    if (!isClassified && Object.hasOwn(accessors, name))
      runtime.set(name, { ...(accessors[name] as MacroAccessors), uses })
  }
  for (const name of [...aliases.keys(), ...constants.keys(), ...runtime.keys()]) unsupported.delete(name)
  return { aliases, constants, runtime, unsupported }
}

function formatWrapperHint(name: string): string {
  return `Wrap it in the "code" option, with its own type, as in: static int get_${name}(void) { return ${name}; }`
}

function createNonConstantError(name: string): MemvetError {
  return new MemvetError(
    'UNSUPPORTED',
    `${name} is a macro that is not a constant, and memvet can evaluate only a number or a pointer that comes from the library's own functions and globals. ${formatWrapperHint(name)}`,
  )
}

function createUnsupportedConstantError(name: string): MemvetError {
  return new MemvetError(
    'UNSUPPORTED',
    `${name} is a constant, but not an ordinary number, a pointer or valid text. ${formatWrapperHint(name)}`,
  )
}

function createOversizedMacroError(name: string): MemvetError {
  return new MemvetError(
    'LIMIT_EXCEEDED',
    `The macro ${name} expands to macros or brackets more than ${MAX_MACRO_DEPTH} deep, or to more than ${MAX_MACRO_TOKEN_COUNT} tokens, which are the limits. ${formatWrapperHint(name)}`,
  )
}
