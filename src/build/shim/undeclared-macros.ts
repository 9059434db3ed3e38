import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { getSingleToken } from '../../header/macro-summary.ts'
import type { ClassifiedMacros } from '../../header/macros.ts'
import { isIdentifier, splitTokens } from '../../header/tokens.ts'
import type { BuildInputs } from '../inputs.ts'
import { runCommand } from '../toolchain.ts'

/** Below this count, the compiler's diagnostics cost less than an extra run of the preprocessor. */
const MIN_INDIRECT_MACRO_COUNT = 50
const SEPARATOR = 'memvet_next_macro'

/**
 * Removes the macros that token-paste an undeclared identifier. ICU has 1,800 of them, and for each one
 * gcc would search all declared names for a spelling suggestion.
 */
export async function filterUndeclaredMacros(
  macros: ClassifiedMacros,
  { inputs, flags, directory }: { inputs: BuildInputs; flags: string[]; directory: string },
): Promise<ClassifiedMacros> {
  const indirect = new Set(macros.indirect)
  const indirectCandidates = macros.candidates.filter((name) => indirect.has(name))
  if (indirectCandidates.length < MIN_INDIRECT_MACRO_COUNT) return macros
  const source = join(directory, 'expansions.c')
  writeFileSync(source, indirectCandidates.map((name) => `${SEPARATOR} ${name}\n`).join(''))
  const { ok, stdout } = await runCommand(inputs.compiler, [...flags, '-E', '-P', source], inputs.base)
  const [declarations = '', ...expansions] = stdout.split(SEPARATOR)
  if (!ok || expansions.length !== indirectCandidates.length) return macros
  const declaredNames = new Set([...splitTokens(declarations), 'true', 'false', 'nullptr'])
  const undeclared = new Set<string>()
  for (const [index, name] of indirectCandidates.entries()) {
    const token = getSingleToken(splitTokens(expansions[index] as string))
    if (token && isIdentifier(token) && !declaredNames.has(token)) undeclared.add(name)
  }
  return { ...macros, candidates: macros.candidates.filter((name) => !undeclared.has(name)) }
}
