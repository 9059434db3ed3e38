import { readFunctionSymbols } from '../../binary/elf-program.ts'
import { createOptionError } from '../../options.ts'
import { requireLazily } from '../../package.ts'
import { buildFromSpecs, PRELOAD_PREFIX } from '../helper-binaries.ts'
import { WRAPPER_FLAGS } from './preloads.ts'

/** The test functions of a hand-written `main`, which the user names with globs. */

/** A function, or a compiler's clone of all of it. `.cold` and `.part` are fragments, and must never be wrapped. */
const FUNCTION_OR_CLONE_SYMBOL = /^(\w+)(\.(constprop|isra|lto_priv|llvm)\.\d+)*$/
const RESERVED_FUNCTION_NAME = /^(_.*|main|frame_dummy|(de)?register_tm_clones)$/
const Z_ENCODINGS: Record<string, string> = { Z: 'ZZ', _: 'Zu', '.': 'Zd' }

/** The last component of a non-member function's mangled C++ name. A C symbol is returned unchanged. */
function getUnqualifiedName(symbol: string): string {
  const [prefix] = /^_Z(N|L)?/.exec(symbol) ?? []
  if (!prefix) return symbol
  let rest = symbol.slice(prefix.length)
  let name = ''
  do {
    const [lengthPrefix, length] = /^L?(\d+)/.exec(rest) ?? []
    if (!lengthPrefix) break
    name = rest.slice(lengthPrefix.length, lengthPrefix.length + Number(length))
    rest = rest.slice(lengthPrefix.length + name.length)
  } while (prefix === '_ZN')
  // Anything else within a nested name makes it a constructor, an operator or a template.
  return prefix !== '_ZN' || rest.startsWith('E') ? name : ''
}

/** The names of the functions in `program` that match `globs`, by symbol. */
export function findNamedCases(program: string, globs: string[]): Map<string, string> {
  const matches = (requireLazily('picomatch') as typeof import('picomatch'))(globs)
  const cases = new Map<string, string>()
  for (const symbol of readFunctionSymbols(program)) {
    const name = getUnqualifiedName(FUNCTION_OR_CLONE_SYMBOL.exec(symbol)?.[1] ?? '')
    if (name && !RESERVED_FUNCTION_NAME.test(name) && matches(name)) cases.set(symbol, name)
  }
  return cases
}

/** Returns the path of a preload that wraps every matching function, or undefined if none matches. */
export async function buildNamedCases(programs: string[], globs: string[]): Promise<string | undefined> {
  const cases = new Map(programs.flatMap((program) => [...findNamedCases(program, globs)]))
  if (cases.size === 0) return undefined
  // On other architectures, worker/cases-named.c cannot forward floating-point arguments and results.
  if (process.arch !== 'x64' && process.arch !== 'arm64')
    throw createOptionError(
      `--cases is not supported on ${process.arch}. Leave it out to check each program as a whole.`,
    )
  const lines = [...cases].map(([symbol, name]) => {
    const encoded = symbol.replace(/[Z_.]/g, (character) => Z_ENCODINGS[character] as string)
    return `NAMED_CASE(${encoded}, "${name}")`
  })
  const { named: preloadPath } = await buildFromSpecs({
    named: {
      text: ['#include "cases-named.h"', ...lines.sort(), ''].join('\n'),
      product: `${PRELOAD_PREFIX}_named.so`,
      args: [...WRAPPER_FLAGS, '-I.'],
    },
  })
  return preloadPath
}
