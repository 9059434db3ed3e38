import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CacheSlot } from '../../../build/cache.ts'
import { truncateOutput } from '../../../build/compile-error.ts'
import type { BuiltLibrary } from '../../../build/library.ts'
import { ALLOCATION_FUNCTIONS } from '../../../build/link.ts'
import { runCommandSync } from '../../../build/toolchain.ts'
import { createMockError } from './mock-errors.ts'
import { hasIdentifier, type LibrarySources, type TranslationUnit } from './translation-units.ts'

/** Finds calls that are in the source but not in the compiled code, which a mock would miss. */

interface ElidedCallSearch {
  sources: LibrarySources
  name: string
  symbols: string[]
  /** Why a source could not be searched. */
  uncheckedReasons: Set<string>
}

interface ElidedCallResult {
  reason?: string
  doubts: string[]
}

/** `symbols` are the symbols whose calls the mock intercepts. */
export function requireRealCalls(
  built: BuiltLibrary,
  sources: LibrarySources,
  name: string,
  symbols: string[],
  isImported: boolean,
): void {
  const { data } = new CacheSlot<ElidedCallResult>('calls', [built.path, name, symbols]).getOrBuildSync((directory) => {
    const isOptimised = built.inputs.cflags.findLast((flag) => flag.startsWith('-O')) !== '-O0'
    // Only an optimiser drops an allocation, and nearly every source has some.
    const mayBeBuiltin = isOptimised
      ? isImported
      : !ALLOCATION_FUNCTIONS.includes(name) && isBuiltin(built, name, directory)
    const uncheckedReasons = new Set<string>()
    const search = { sources, name, symbols, uncheckedReasons }
    const reason =
      findMacroUse(search) ??
      (isImported ? undefined : findForcedInline(sources, name, uncheckedReasons)) ??
      (mayBeBuiltin ? findBuiltinUse(search, isOptimised) : undefined)
    return { data: { reason, doubts: [...uncheckedReasons] }, inputs: [] }
  })
  if (data.reason) throw createMockError(name, data.reason)
  if (data.doubts[0])
    throw createMockError(name, `its uses cannot be checked for macros and inlining: ${data.doubts[0]}`, 'NOT_CHECKED')
}

/** Records a compile failure in `uncheckedReasons`, so that its empty output is not taken for a passed check. */
function compileToStdout(unit: TranslationUnit, flags: string[], uncheckedReasons: Set<string>): string {
  const { ok, stdout, stderr } = unit.compile(flags)
  if (!ok)
    uncheckedReasons.add(
      `${unit.label} does not compile by itself. Give its flags in "cflags".\n${truncateOutput(stderr)}`,
    )
  return stdout
}

function findMacroUse({ sources, name, symbols, uncheckedReasons }: ElidedCallSearch): string | undefined {
  if (!sources.mayDefineMacro(name)) return undefined
  for (const unit of sources.findUnitsUsing(name)) {
    const macros = compileToStdout(unit, ['-E', '-dM'], uncheckedReasons)
    const body = new RegExp(`^#define ${name}\\b(?:\\([^)]*\\))?(.*)$`, 'm').exec(macros)?.[1]
    if (body === undefined) continue
    const isAlwaysCall =
      symbols.some((symbol) => hasIdentifier(body.replaceAll('__builtin_', ''), symbol)) && !/\?|&&|\|\|/.test(body)
    if (!isAlwaysCall)
      return `in ${unit.label} it is a macro for "${body.trim()}", so its uses are not calls of it. Mock a function that the macro calls, or one that uses it.`
  }
  return undefined
}

/** If all of a function's code was folded away, debug information does not record the inlining. */
export function findForcedInline(
  sources: LibrarySources,
  name: string,
  uncheckedReasons: Set<string> = new Set(),
): string | undefined {
  if (!sources.hasSubstring('always_inline')) return undefined
  const attributePattern = new RegExp(`always_inline[^;{}]*\\b${name}\\s*\\(|\\b${name}\\s*\\([^;{}]*always_inline`)
  const unit = sources
    .findUnitsUsing(name)
    .find((candidate) => attributePattern.test(compileToStdout(candidate, ['-E', '-P'], uncheckedReasons)))
  return (
    unit &&
    `in ${unit.label} the compiler has inlined it. Remove its always_inline attribute, or mock a function that calls it.`
  )
}

/** Compiles each source that uses `name` with and without `-fno-builtin-<name>`, and compares the call counts. */
function findBuiltinUse(
  { sources, name, symbols, uncheckedReasons }: ElidedCallSearch,
  isOptimised: boolean,
): string | undefined {
  const reference = new RegExp(`\\b(${symbols.join('|')})@(PLT|GOTPCREL)`, 'g')
  const countCalls = (unit: TranslationUnit, flags: string[]): number =>
    compileToStdout(unit, ['-S', '-g0', '-o', '-', ...flags], uncheckedReasons).match(reference)?.length ?? 0
  // An optimiser duplicates and merges calls, so the count at -O0 is compared only for a source with no call left.
  const candidateFlags = isOptimised
    ? [[`-fno-builtin-${name}`], ['-O0', `-fno-builtin-${name}`]]
    : [[`-fno-builtin-${name}`]]
  for (const unit of sources.findUnitsUsing(name)) {
    const callCount = countCalls(unit, [])
    const fixFlags = candidateFlags.find(
      (flags, index) => (index === 0 || callCount === 0) && countCalls(unit, flags) > callCount,
    )
    if (fixFlags)
      return `in ${unit.label} the compiler has inlined it, so not every use of it is a call. Add ${fixFlags.join(' ')} to "cflags".`
  }
  return undefined
}

function isBuiltin({ inputs }: BuiltLibrary, name: string, directory: string): boolean {
  const source = join(directory, 'builtin.c')
  writeFileSync(source, `#if !__has_builtin(__builtin_${name})\n#error\n#endif\n`)
  return runCommandSync(inputs.compiler, ['-E', source], inputs.base).ok
}
