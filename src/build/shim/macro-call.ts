import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import type { DeclaredType } from '../../header/declarations.ts'
import { canModifyArgument, findArgumentUses, findFreeIdentifiers, isStringLiteral } from '../../header/expansion.ts'
import type { FunctionMacro } from '../../header/macros.ts'
import { isIdentifier, splitTokens } from '../../header/tokens.ts'
import { CacheSlot } from '../cache.ts'
import { createCompileError } from '../compile-error.ts'
import type { BuiltLibrary } from '../library.ts'
import { runCommandSync } from '../toolchain.ts'
import { linkGlueLibrary, renderStaticAddressTable } from './glue-library.ts'
import { ResultTypeProbe } from './macro-result-type.ts'
import { GLUE_PRELUDE } from './signature.ts'

/** Compiles a function that uses a function-like macro with arguments of certain types. */

export interface MacroExpansion {
  tokens: string[]
  /** The generated function's name. Stack traces show it, so it is the macro's name unless that is declared. */
  functionName: string
}

export interface MacroCallParameter {
  name: string
  /** C text. */
  type: string
}

/** Indices into the address table of a compiled macro call. */
export const MACRO_ADDRESS_INDEX = { function: 0, symbols: 1, changed: 2 }

export interface CompiledMacroCall {
  path: string
  /** Absent for a type that memvet does not know. */
  result?: DeclaredType
  /** The library's functions and globals. Store their addresses at `MACRO_ADDRESS_INDEX.symbols` before a call. */
  referencedSymbols: string[]
  /** A call that assigns to a parameter stores its 1-based position at `MACRO_ADDRESS_INDEX.changed`. */
  canAssignParameter: boolean
}

/** The diagnostics of a failed compilation. */
export interface CompileFailure {
  stderr: string
}

const SEPARATOR = 'memvet_expansion'
/** Older compilers only warn about these errors, and the call would then crash in code that is not at fault. */
const STRICT_PRAGMAS = [
  ...['int-conversion', 'incompatible-pointer-types', 'implicit-function-declaration', 'implicit-int'].map(
    (warning) => `#pragma GCC diagnostic error "-W${warning}"`,
  ),
  '#ifdef __clang__',
  '#pragma GCC diagnostic ignored "-Wincompatible-pointer-types-discards-qualifiers"',
  '#endif',
].join('\n')

/** `-w` would also silence `STRICT_PRAGMAS`. Without `-w`, the project's `-Werror` flags must be removed too. */
function getStrictFlags({ flags }: BuiltLibrary): string[] {
  return flags.filter((flag) => !/^(-w$|-Werror|-W?pedantic)/.test(flag))
}

function formatDefinitionLine({ file, line }: FunctionMacro): string {
  return `#line ${Math.max(line, 1)} ${JSON.stringify(file)}`
}

export function expandMacro(
  library: BuiltLibrary,
  macro: FunctionMacro,
  args: string[],
): MacroExpansion | CompileFailure {
  const { compiler, base } = library.inputs
  const code = `${formatDefinitionLine(macro)}\n${SEPARATOR} ${macro.name}(${args.join(', ')})\n`
  const slot = new CacheSlot<MacroExpansion | CompileFailure>('expansion', [compiler.identity, library.flags, code])
  return slot.getOrBuildSync((directory) => {
    const source = join(directory, 'expansion.c')
    writeFileSync(source, code)
    const { ok, stdout, stderr } = runCommandSync(compiler, [...library.flags, '-E', '-P', source], base)
    if (!ok) return { data: { stderr }, inputs: [] }
    const [declarations = '', text = ''] = stdout.split(SEPARATOR)
    const lines = text.split('\n').filter((line) => !/^\s*#/.test(line))
    const isNameDeclared = splitTokens(declarations).includes(macro.name)
    return {
      data: { tokens: lines.flatMap(splitTokens), functionName: `${macro.name}${isNameDeclared ? '_macro' : ''}` },
      inputs: [],
    }
  }).data
}

/** Whether `code` compiles after the headers. */
export function canCompile(library: BuiltLibrary, code: string): boolean {
  const { compiler, base } = library.inputs
  return new CacheSlot<boolean>('trial', [compiler.identity, library.flags, code]).getOrBuildSync((directory) => {
    const source = join(directory, 'trial.c')
    writeFileSync(source, `${STRICT_PRAGMAS}\n${code}\n`)
    const { ok } = runCommandSync(compiler, [...getStrictFlags(library), '-fsyntax-only', source], base)
    return { data: ok, inputs: [] }
  }).data
}

export function compileMacroCall(
  library: BuiltLibrary,
  macro: FunctionMacro,
  expansion: MacroExpansion,
  parameters: MacroCallParameter[],
): CompiledMacroCall | CompileFailure {
  const { compiler, base } = library.inputs
  const { functionName } = expansion
  const tokens = expansion.tokens.map((token) => (isStringLiteral(token) ? restoreParameterNames(token, macro) : token))
  const flags = getStrictFlags(library)
  const key = [compiler.identity, flags, macro.name, tokens, parameters]
  const { directory: cacheDirectory, data } = new CacheSlot<Omit<CompiledMacroCall, 'path'> | CompileFailure>(
    'macro',
    key,
  ).getOrBuildSync((directory) => {
    const parameterList = parameters.map(({ name, type }) => `${type} ${name}`).join(', ') || 'void'
    const probe = new ResultTypeProbe(library.header.types)
    const [source, object] = [join(directory, 'probe.c'), join(directory, 'probe.o')]
    writeFileSync(
      source,
      renderSource(
        macro,
        `void ${functionName}(${parameterList}) { ${probe.renderQuery(toStatementExpression(tokens))} }`,
      ),
    )
    const probed = runCommandSync(compiler, [...flags, '-g0', '-fno-sanitize=all', '-c', source, '-o', object], base)
    if (!probed.ok) return { data: { stderr: probed.stderr }, inputs: [] }
    const result = probe.readResultType(readFileSync(object))
    for (const path of [source, object]) rmSync(path)

    const { redirected, referencedSymbols } = redirectSymbols(tokens, library)
    const assignableParameters = parameters.filter(({ name }) => findArgumentUses(name, tokens).some(canModifyArgument))
    if (result) {
      const body = renderFunctionBody(toStatementExpression(redirected), result.text, assignableParameters)
      const state = `static void *memvet_symbols[${referencedSymbols.length + 1}]; static int memvet_changed;`
      const definition = renderSource(
        macro,
        `${state} static ${result.text} ${functionName}(${parameterList}) { ${body} }`,
      )
      const table = renderStaticAddressTable([functionName, 'memvet_symbols', '&memvet_changed'])
      const linked = linkGlueLibrary(library, flags, [GLUE_PRELUDE, definition, table].join('\n'), directory)
      if (!linked.ok) throw createCompileError(`This use of ${macro.name}()`, linked.stderr, base)
    }
    return {
      data: { result: result?.type, referencedSymbols, canAssignParameter: assignableParameters.length > 0 },
      inputs: [],
    }
  })
  return 'stderr' in data ? data : { ...data, path: join(cacheDirectory, 'glue.so') }
}

/** Attributes `code` to the line of the macro's definition, and prevents a second macro expansion. */
function renderSource(macro: FunctionMacro, code: string): string {
  const names = new Set(splitTokens(code).filter((token) => isIdentifier(token) && !/^(__\w+__|defined)$/.test(token)))
  return [...[...names].map((name) => `#undef ${name}`), STRICT_PRAGMAS, formatDefinitionLine(macro), code, ''].join(
    '\n',
  )
}

/** A macro that expands to a statement has type `void`. */
function toStatementExpression(tokens: string[]): string {
  const end = tokens.findLastIndex((token) => token !== ';') + 1
  return `__extension__ ({ (void)0; ${tokens.slice(0, end).join(' ')}; })`
}

/**
 * The headers are compiled again here, so their static functions and variables would be duplicated, and a hidden
 * symbol would not link. Each symbol is therefore accessed through its address in the library.
 */
function redirectSymbols(
  tokens: string[],
  { header }: BuiltLibrary,
): { redirected: string[]; referencedSymbols: string[] } {
  const symbols = new Set(header.symbols.map(({ name }) => name))
  const redirected = [...tokens]
  const referencedSymbols: string[] = []
  for (const tokenIndex of findFreeIdentifiers(tokens, header.types)) {
    const name = tokens[tokenIndex] as string
    if (!symbols.has(name)) continue
    if (!referencedSymbols.includes(name)) referencedSymbols.push(name)
    redirected[tokenIndex] = `(*(__typeof__(${name}) *)memvet_symbols[${referencedSymbols.indexOf(name)}])`
  }
  return { redirected, referencedSymbols }
}

function renderFunctionBody(expression: string, result: string, assignableParameters: MacroCallParameter[]): string {
  const isVoid = result === 'void'
  const statements = assignableParameters.map(({ name }) => `char ${name}_was[sizeof ${name}]`)
  for (const { name } of assignableParameters)
    statements.push(`__builtin_memcpy(${name}_was, &${name}, sizeof ${name})`)
  statements.push(isVoid ? expression : `${result} memvet_result = ${expression}`, 'memvet_changed = 0')
  for (const { name, type } of assignableParameters) {
    // A macro that frees a pointer often sets it to NULL too, and that assignment can safely be ignored.
    const isNotClearedPointer = `(__builtin_classify_type(${name}) != 5 || *(void **)&${name})`
    const differs = `__builtin_memcmp(${name}_was, &${name}, sizeof(${type}))`
    statements.push(`if (${isNotClearedPointer} && ${differs}) memvet_changed = ${parseArgumentPosition(name)}`)
  }
  if (!isVoid) statements.push('return memvet_result')
  return `${statements.join('; ')};`
}

/** The C variable for the argument at `index`. The trailing `_` prevents one name from being a prefix of another. */
export function formatArgumentVariable(index: number): string {
  return `memvet_argument_${index + 1}_`
}

/** Replaces the generated argument variables in `text` with the macro's parameter names. */
export function restoreParameterNames(text: string, { parameters }: FunctionMacro): string {
  return text.replace(/memvet_argument_\d+_/g, (name) => parameters[parseArgumentPosition(name) - 1] ?? '...')
}

function parseArgumentPosition(name: string): number {
  return Number(/\d+/.exec(name))
}
