import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { BASIC_TYPE_KEYWORDS } from '../../header/keywords.ts'
import { isIdentifier, splitTokens } from '../../header/tokens.ts'
import { CacheSlot } from '../cache.ts'
import { createCompileError } from '../compile-error.ts'
import type { BuiltLibrary } from '../library.ts'
import { type CommandResult, runCommandSync } from '../toolchain.ts'
import {
  type CallSignature,
  GLUE_PRELUDE,
  renderCallbackRelay,
  renderCallbackStub,
  renderTrampoline,
} from './signature.ts'

/** Builds small shared objects for signatures that are known only at call time. Each has its own address table. */

export const STUBS_PER_BANK = 128
/** Flags that change how even builtin types are passed, or whether `f(...)` is valid C. */
const DIALECT_FLAG = /^-(std=|mabi=|mlong-double-|f(no-)?(un)?signed-char|f(pcc|reg)-struct-return)/

/** A linker script. The constructors and destructors that a header defines must run only in the library. */
const DISCARD_CONSTRUCTORS_SCRIPT = 'SECTIONS { /DISCARD/ : { *(.init_array* .fini_array*) } } INSERT BEFORE .text;\n'

/** For a variadic call's actual types, or a function pointer's. The trampoline has address table index 0. */
export function buildTrampoline(library: BuiltLibrary, signature: CallSignature): string {
  return buildGlueLibrary(library, signature, [renderTrampoline('memvet_call', signature)], ['memvet_call'])
}

/** Builds a bank of C stubs that call back to Node, each passing its own address as its ID. */
export function buildCallbackBank(library: BuiltLibrary, signature: CallSignature, bank: number): string {
  const names = Array.from({ length: STUBS_PER_BANK }, (_, slot) => `memvet_stub_${bank}_${slot}`)
  const stubs = names.map((name) => `static ${renderCallbackStub(name, signature, 'memvet_relay', name)}`)
  return buildGlueLibrary(library, signature, [renderCallbackRelay('memvet_relay', signature), ...stubs], names)
}

export function buildGlueLibrary(
  library: BuiltLibrary,
  signature: CallSignature,
  definitions: string[],
  addresses: string[],
): string {
  const { compiler, base } = library.inputs
  const tokens = splitTokens([signature.result, ...signature.parameters].join(' '))
  const headerNames = [...new Set(tokens.filter((token) => isIdentifier(token) && !BASIC_TYPE_KEYWORDS.has(token)))]
  const dialect = library.flags.filter((flag) => DIALECT_FLAG.test(flag))
  // Glue that uses none of the header's types compiles faster, and every library can share it.
  const flags = headerNames.length > 0 ? [...library.flags, '-fno-sanitize=all'] : ['-w', ...dialect]
  const code = [
    ...headerNames.map((name) => `#undef ${name}`),
    GLUE_PRELUDE,
    ...(signature.definitions ?? []),
    ...definitions,
    renderStaticAddressTable(addresses),
  ].join('\n')
  const entry = new CacheSlot<null>('glue', [compiler.identity, flags, code]).getOrBuildSync((directory) => {
    const { ok, stderr } = linkGlueLibrary(library, [...flags, '-g0'], code, directory)
    if (!ok) throw createCompileError("memvet's code for this call", stderr, base)
    return { data: null, inputs: [] }
  })
  return join(entry.directory, 'glue.so')
}

export function renderStaticAddressTable(addresses: string[]): string {
  return [
    `static void *const memvet_table[] = { ${addresses.map((name) => `(void *)${name}`).join(', ')} };`,
    'MEMVET_EXPORT MEMVET_HOST_ABI void *memvet_address(int memvet_index) { return memvet_table[memvet_index]; }\n',
  ].join('\n')
}

/** Builds `code` as glue.so in `directory`. */
export function linkGlueLibrary(
  { inputs }: BuiltLibrary,
  flags: string[],
  code: string,
  directory: string,
): CommandResult {
  const [source, script] = [join(directory, 'glue.c'), join(directory, 'glue.ld')]
  writeFileSync(source, code)
  writeFileSync(script, DISCARD_CONSTRUCTORS_SCRIPT)
  // Definitions from the header and `code` are hidden and garbage-collected, since the library has its own copy.
  const gcSectionFlags = [
    '-O0',
    '-fPIC',
    '-fvisibility=hidden',
    '-ffunction-sections',
    '-fdata-sections',
    '-Wl,--gc-sections',
  ]
  const output = ['-shared', '-T', script, source, '-o', join(directory, 'glue.so')]
  const runLinker = (extraFlags: string[]): CommandResult =>
    runCommandSync(inputs.compiler, [...flags, ...gcSectionFlags, ...extraFlags, ...output], inputs.base)
  const result = runLinker([])
  // gold and mold cannot read the script.
  return result.ok || !result.stderr.includes(script) ? result : runLinker(['-fuse-ld=bfd'])
}
