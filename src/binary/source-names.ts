import { MemvetError } from '../errors.ts'
import { loadExeca } from '../package.ts'
import { findProgram } from '../system/find-program.ts'

/** Matches symbols to source-level function names. A C++ name is qualified, and has no parameter list. */

/** The suffixes that the optimiser adds to a complete clone of a function. Partial clones have other suffixes. */
const CLONE_SUFFIX = /(\.(constprop|isra|lto_priv|llvm)\.\d+)+$/
const OPERATORS = new Map([
  ['nw', 'operator new'],
  ['na', 'operator new[]'],
])
const UNNAMED_NAMESPACE = '_GLOBAL__N_1'
/** Matches a demangled name that has template arguments or an ABI tag. */
const TEMPLATE_OR_ABI_TAG = /<|\[abi:/

/** Returns, for each symbol, the element of `names` that it matches, if any. */
export function matchSourceNames(symbols: string[], names: readonly string[]): (string | undefined)[] {
  const baseSymbols = symbols.map((symbol) => symbol.replace(/@.*/, '').replace(CLONE_SUFFIX, ''))
  const demangled = names.some((name) => TEMPLATE_OR_ABI_TAG.test(name)) ? demangleAll(baseSymbols) : []
  return baseSymbols.map((symbol, index) => {
    if (symbol.includes('.')) return undefined
    const candidateNames = [symbol, parseMangledName(symbol), demangled[index]]
    return names.find((name) => candidateNames.includes(name))
  })
}

/** Returns `undefined` for a C name, and for a member of a template. */
function parseMangledName(symbol: string): string | undefined {
  const [start, nested] = /^_Z(N[rVKRO]*)?/.exec(symbol) ?? []
  if (!start) return undefined
  const parts: string[] = []
  let rest = symbol.slice(start.length)
  do {
    const [prefix, length] = /^L?(\d+)|^n[wa]/.exec(rest) ?? []
    if (!prefix) return undefined
    const end = prefix.length + Number(length ?? 0)
    parts.push(OPERATORS.get(prefix) ?? rest.slice(prefix.length, end))
    rest = rest.slice(end)
  } while (nested && !rest.startsWith('E'))
  return parts.filter((part) => part !== UNNAMED_NAMESPACE).join('::')
}

function demangleAll(symbols: string[]): string[] {
  if (!findProgram('c++filt'))
    throw new MemvetError(
      'UNSUPPORTED',
      "Finding a template's function needs c++filt. Install binutils (Debian and Ubuntu: sudo apt-get install binutils).",
    )
  const { stdout } = loadExeca().execaSync('c++filt', [], { input: symbols.join('\n'), maxBuffer: 1 << 28 })
  return stdout.split('\n').map((name) => name.replace(/\(.*/, ''))
}
