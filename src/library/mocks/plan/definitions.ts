import { basename } from 'node:path'
import type { DebugInfoEntry } from '../../../binary/dwarf.ts'
import { type ElfSymbol, SYMBOL_BINDING } from '../../../binary/elf.ts'
import { tryRealPath } from '../../../build/file-stamps.ts'
import type { LibraryObject } from './library-object.ts'
import { createMockError, DISABLE_OPTIMISATION_HINT } from './mock-errors.ts'
import type { LibrarySources } from './translation-units.ts'

/** One compiled copy of a function. A static function in a header has one for each source that uses it. */
export interface FunctionDefinition {
  object: LibraryObject
  symbol: ElfSymbol
  /** `entry`, `file` and `line` are absent without debug information. */
  entry?: DebugInfoEntry
  file?: string
  line?: number
}

/** The qualifier that selects the non-static function, used instead of a file name. */
export const EXTERN_QUALIFIER = 'extern'

export function findDefinitions(objects: LibraryObject[], name: string): FunctionDefinition[] {
  return objects.flatMap((object) =>
    object.findFunctionSymbols(name).map((symbol) => {
      const { debugInfo } = object
      const instance = debugInfo.functions.find(({ lowPc }) => lowPc === symbol.address)
      // A function that the optimiser has split in two has no `DW_AT_low_pc`.
      const entry = instance ?? debugInfo.functions.find((other) => other.name === name && !other.isDeclaration)
      if (!entry) return { object, symbol }
      const origin = debugInfo.resolveOrigin(entry)
      const file = debugInfo.getDeclarationFile(origin)
      return { object, symbol, entry, file: tryRealPath(file) ?? file, line: origin.declLine }
    }),
  )
}

export function isStatic({ symbol, entry, object }: FunctionDefinition): boolean {
  // The linker makes a hidden function's symbol local too.
  return entry ? !object.debugInfo.resolveOrigin(entry).isExternal : symbol.binding === SYMBOL_BINDING.STB_LOCAL
}

function formatLocation({ file, line, symbol }: FunctionDefinition): string {
  return file ? `${file}:${line}` : `0x${symbol.address.toString(16)}`
}

/**
 * Returns the compiled copies of the selected function, or none if that is an import. `qualifier` is the user's prefix
 * to `name`. `isImported` means that the library also calls a function of this name that it does not define.
 */
export function chooseDefinition(
  definitions: FunctionDefinition[],
  name: string,
  qualifier: string | undefined,
  isImported: boolean,
): FunctionDefinition[] {
  const matchesQualifier = (definition: FunctionDefinition): boolean => {
    if (qualifier === undefined) return true
    if (qualifier === EXTERN_QUALIFIER) return !isStatic(definition)
    const suffix = `/${qualifier.replace(/^\.?\//, '')}`
    return [definition.file, formatLocation(definition)].some((location) => location?.endsWith(suffix))
  }
  const selected = definitions.filter(matchesQualifier)
  const locations = new Set(selected.map(formatLocation))
  const isAmbiguous = locations.size + Number(isImported && qualifier === undefined) > 1
  const isMissing = locations.size === 0 && qualifier !== undefined && qualifier !== EXTERN_QUALIFIER
  if (!isAmbiguous && !isMissing) return selected
  const choices = [...listShortestQualifiers(definitions), ...(isImported ? [EXTERN_QUALIFIER] : [])].map(
    (choice) => `'${choice}:${name}'`,
  )
  const hint = choices.length > 0 ? ` Choose one with its file: ${choices.join(' or ')}.` : ''
  if (isMissing) throw createMockError(name, `no file named ${qualifier} defines it.${hint}`, 'SYMBOL_NOT_FOUND')
  const locationList = [...locations, ...(isImported ? ['one that it imports'] : [])].join(', ')
  throw createMockError(
    name,
    `the library has more than one function of that name (${locationList}), so it is ambiguous.${hint}`,
  )
}

/** The shortest qualifiers that distinguish `definitions`. */
function listShortestQualifiers(definitions: FunctionDefinition[]): string[] {
  const distinct = [
    ...new Map(
      definitions.filter(({ file }) => file).map((definition) => [formatLocation(definition), definition]),
    ).values(),
  ]
  const formatters = [
    ({ file = '' }: FunctionDefinition) => basename(file),
    ({ file = '' }: FunctionDefinition) => file,
    formatLocation,
  ]
  return formatters.map((format) => distinct.map(format)).find((names) => new Set(names).size === names.length) ?? []
}

export function requireNotInlined(objects: LibraryObject[], name: string): void {
  if (!objects.some((object) => object.debugInfo.inlinedNames.has(name) || object.hasCloneOf(name))) return
  throw createMockError(
    name,
    `the compiler has inlined it, or copied it for some callers, and those uses are not calls of it. ${DISABLE_OPTIMISATION_HINT} Remove any always_inline or flatten attribute too, or mock a function that calls it.`,
  )
}

/**
 * An optimiser that sees both a function and its caller may use the result without making the call, or keep values in
 * registers that the function does not clobber. Neither can be detected in the binary.
 */
export function requireNoInterproceduralOptimisation(
  definition: FunctionDefinition,
  name: string,
  sources: LibrarySources,
): void {
  const { object, symbol, entry } = definition
  if (!entry || !isOptimised(entry)) return
  const producer = entry.unit.producer ?? ''
  // gcc makes no assumptions about a function that another object could interpose.
  const isInterposable =
    isGcc(producer) && object.isExported(symbol) && !producer.includes('-fno-semantic-interposition')
  const source = object.debugInfo.getSourcePath(entry.unit)
  const isUsedElsewhereOnly =
    !isStatic(definition) && sources.getText(source).split(new RegExp(`\\b${name}\\b`)).length === 2
  if (isInterposable || isUsedElsewhereOnly) return
  throw createMockError(
    name,
    `${source} is optimised, so the compiler may have inlined or dropped the calls of it in that file. ${DISABLE_OPTIMISATION_HINT}`,
  )
}

function isGcc(producer: string): boolean {
  return producer.startsWith('GNU C')
}

/** gcc records its flags. clang does not, but lists a function's calls only when it optimises. */
function isOptimised({ unit, callAllCalls }: DebugInfoEntry): boolean {
  const producer = unit.producer ?? ''
  if (!isGcc(producer)) return Boolean(callAllCalls)
  return (producer.split(' ').findLast((flag) => flag.startsWith('-O')) ?? '-O0') !== '-O0'
}
