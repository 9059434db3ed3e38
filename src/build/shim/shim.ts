import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import type { DeclaredSymbol } from '../../header/declarations.ts'
import type { Header } from '../../header/header.ts'
import { MAX_MACRO_DEPTH } from '../../header/macros.ts'
import { splitTokens } from '../../header/tokens.ts'
import { createOptionError } from '../../options.ts'
import type { CType } from '../../values/c-type.ts'
import { layoutKey } from '../../values/layouts.ts'
import { TypeTable } from '../../values/type-table.ts'
import { hasBoundSource } from '../bound-sources.ts'
import { createCompileError } from '../compile-error.ts'
import { isCoverageFlag } from '../coverage-detection.ts'
import { createHeaderError } from '../cpp-header.ts'
import type { BuildInputs } from '../inputs.ts'
import { runCommand } from '../toolchain.ts'
import { formatLineDirective, renderAddressTable, SHIM_FILE_LABEL } from './address-table.ts'
import { CompileTimeProbe, PROBE_PRELUDE, type ProbeResults, type ShimLine } from './compile-time-probe.ts'
import {
  type CallSignature,
  createSignature,
  GLUE_PRELUDE,
  getSignatureKey,
  renderCallbackRelay,
  renderCallbackStub,
  renderStubPrototype,
  renderTrampoline,
} from './signature.ts'
import { filterUndeclaredMacros } from './undeclared-macros.ts'

/** Address table indices of the entries that follow the header's symbols, which come first and in order. */
export interface ShimIndex {
  /** By signature key. */
  trampolines: Record<string, number>
}

interface ShimJob {
  header: Header
  inputs: BuildInputs
  /** The flags that compile a C file with the headers and `code` force-included. */
  flags: string[]
  macroNames: Set<string>
  directory: string
}

/** A function that a bound C file defines is not weak, so that no other definition overrides it. */
type WeakLinkage = 'attribute' | 'directive' | 'none'

/** gcc scans all earlier `weak` attributes for each new one. Beyond this count, a `.weak` directive is used. */
const MAX_WEAK_ATTRIBUTE_COUNT = 2000
/** By default clang stops at a bracket depth of 256, and so would report only one deep macro per attempt. */
const CLANG_FLAGS = ['-ferror-limit=0', `-fbracket-depth=${2 * MAX_MACRO_DEPTH}`]
/** Each trampoline takes about a millisecond to compile. Any beyond this count are built on first call. */
const MAX_TRAMPOLINE_COUNT = 2000

/** Generates and compiles the shim, the C code between the host and the library. */
export async function compileShim(job: ShimJob): Promise<ShimIndex & ProbeResults> {
  const { header, inputs, directory, macroNames } = job
  const { lines: glueLines, trampolines } = generateGlue(job)
  const macros = await filterUndeclaredMacros(header.macros, job)
  const probe = new CompileTimeProbe({ ...header, macros }, header.symbols.length + Object.keys(trampolines).length)
  const lines = [...probe.constantLines, ...probe.layoutLines, ...glueLines]
  const source = join(directory, 'shim.c')
  const path = join(directory, 'shim.o')
  const compilerSpecificFlags = macroNames.has('__clang__') ? CLANG_FLAGS : ['-fno-diagnostics-show-caret']
  const flags = [...job.flags, ...compilerSpecificFlags, ...inputs.cflags.filter(isCoverageFlag)]

  // One unsupported declaration must not fail the whole shim, so failing lines are dropped and the rest retried.
  for (let attempt = 0; ; attempt++) {
    writeFileSync(source, renderShim(lines, probe.constantLines.length, macroNames))
    const { ok, stderr } = await runCommand(inputs.compiler, [...flags, '-c', source, '-o', path], inputs.base)
    if (ok) return { trampolines, ...readProbeResults(probe, path) }
    if (attempt === 0) await requireHeaderCompiles(job)
    if (!dropFailedLines(lines, stderr)) throw createCompileError("memvet's code for this header", stderr, inputs.base)
  }
}

function readProbeResults(probe: CompileTimeProbe, objectFile: string): ProbeResults {
  const results = probe.readResults(readFileSync(objectFile))
  if (results.layouts[layoutKey.type('int')]) return results
  throw createOptionError(
    'The compiler gave no layouts. Check that "cflags" leave its output an ordinary object file for this machine.',
  )
}

/** Clears the lines that the diagnostics in `stderr` refer to. Returns whether there were any. */
function dropFailedLines(lines: ShimLine[], stderr: string): boolean {
  let hasDroppedLine = false
  for (const [, number] of stderr.matchAll(new RegExp(`${SHIM_FILE_LABEL}:(\\d+)`, 'g'))) {
    const index = Number(number) - 1
    if (!lines[index]?.text && !lines[index]?.address) continue
    lines[index] = { text: '' }
    hasDroppedLine = true
  }
  return hasDroppedLine
}

/** The first `macroLineCount` lines need the header's macros to be defined, and the rest need them undefined. */
function renderShim(lines: ShimLine[], macroLineCount: number, macroNames: Set<string>): string {
  const texts = lines.map(({ text }) => text)
  const codeWithMacros = texts.slice(0, macroLineCount).join('\n')
  const codeWithoutMacros = `${texts.slice(macroLineCount).join('\n')}\n${renderAddressTable(lines)}`
  const undefDirectives = undefineMacros(codeWithoutMacros, macroNames)
  return [
    PROBE_PRELUDE,
    GLUE_PRELUDE,
    formatLineDirective(0),
    codeWithMacros,
    undefDirectives,
    formatLineDirective(macroLineCount),
    codeWithoutMacros,
  ].join('\n')
}

/** A field may share its name with a macro, as `sa_handler` does. */
function undefineMacros(code: string, macroNames: Set<string>): string {
  const conflictingNames = new Set(
    splitTokens(code).filter((token) => macroNames.has(token) && !/^__\w+__$/.test(token)),
  )
  return [...conflictingNames].map((name) => `#undef ${name}`).join('\n')
}

async function requireHeaderCompiles({ inputs, flags, directory }: ShimJob): Promise<void> {
  const source = join(directory, 'empty.c')
  const { ok, stderr } = await runCommand(inputs.compiler, [...flags, '-fsyntax-only', source], inputs.base)
  if (!ok)
    throw await createHeaderError(inputs.code ? 'The header or "code"' : 'The header', stderr, {
      inputs,
      flags,
      source,
    })
}

function generateGlue({ header, inputs }: ShimJob): { lines: ShimLine[] } & ShimIndex {
  const types = new TypeTable(header.types, {})
  const lines: ShimLine[] = []
  const trampolines: Record<string, number> = {}
  const isGcc = header.types.dialect.compiler === 'gcc'
  const getWeakLinkage = (symbol: DeclaredSymbol, index: number, type: CType): WeakLinkage => {
    if (symbol.uses && hasBoundSource(inputs)) return 'none'
    return isGcc && type.kind === 'function' && index >= MAX_WEAK_ATTRIBUTE_COUNT ? 'directive' : 'attribute'
  }
  let nextIndex = header.symbols.length
  const undeclared = inputs.implemented.find((name) => !header.symbols.some((symbol) => symbol.name === name))
  if (undeclared)
    throw createOptionError(
      `"implement" names ${undeclared}, which the header does not declare. Add its prototype in "code".`,
    )

  for (const [index, symbol] of header.symbols.entries()) {
    const type = types.resolve(symbol.type)
    const signature = type.kind === 'function' ? createSignature(type) : undefined
    if (inputs.implemented.includes(symbol.name)) lines.push(renderImplementation(symbol, index, signature))
    else if (canBeLinked(symbol, signature))
      lines.push(
        ...renderSymbolReference(
          symbol,
          index,
          type,
          renderWeakDeclaration(symbol, getWeakLinkage(symbol, index, type)),
        ),
      )
    const isBelowLimit = nextIndex - header.symbols.length < MAX_TRAMPOLINE_COUNT
    if (!signature || !isBelowLimit || getSignatureKey(signature) in trampolines) continue
    const name = `memvet_call_${nextIndex}`
    lines.push({ text: renderTrampoline(name, signature), address: { index: nextIndex, expression: name } })
    trampolines[getSignatureKey(signature)] = nextIndex++
  }
  return { lines, trampolines }
}

/** A vectorcall symbol ends in `@@16`, which a linker parses as a version, so any reference to it fails the link. */
function canBeLinked({ name, linkName }: DeclaredSymbol, signature: CallSignature | undefined): boolean {
  return signature?.convention !== '__vectorcall__' || linkName !== name
}

/** Weak, since a header may declare functions that its library lacks. Two lines, since each can fail separately. */
function renderSymbolReference(symbol: DeclaredSymbol, index: number, type: CType, declaration: string): ShimLine[] {
  const address = { index, expression: `&(${symbol.name})`, isRuntimeAddress: type.kind !== 'function' }
  return [{ text: declaration }, { text: '', address }]
}

function renderWeakDeclaration({ name, linkName }: DeclaredSymbol, linkage: WeakLinkage): string {
  if (!linkName) return ''
  // This also makes the compiler emit a C99 inline function.
  const declaration = `extern __typeof__(${name}) ${name}`
  if (linkage === 'none') return `${declaration};`
  if (linkage === 'attribute' || !/^\w+$/.test(linkName)) return `${declaration} __attribute__((__weak__));`
  return `${declaration}; __asm__(".weak ${linkName}");`
}

/** Defines a function of the header as a callback to Node. */
function renderImplementation(
  { name, linkName }: DeclaredSymbol,
  index: number,
  signature: CallSignature | undefined,
): ShimLine {
  if (!signature || !linkName)
    throw createOptionError(`"implement" names ${name}, which is not an external function with supported types.`)
  const relay = `memvet_relay_${index}`
  const stub = `memvet_implementation_${index}`
  const parts = [
    renderCallbackRelay(relay, signature),
    `MEMVET_EXPORT ${renderStubPrototype(stub, signature)} __asm__("${linkName}");`,
    renderCallbackStub(stub, signature, relay, `${index}L`),
  ]
  return { text: parts.join(' '), address: { index, expression: stub } }
}
