import { basename } from 'node:path'
import { isSystemHeader } from '../options.ts'
import { type BuildWorkarounds, getProgramFlags } from './commands.ts'
import { generateFailingAllocator } from './failing-allocator.ts'
import type { ProgramBuilder } from './program-builder.ts'

/** The sections between the header comment and the program's own variables. */
export function generatePreamble(
  builder: ProgramBuilder,
  { warnings, inlines }: BuildWorkarounds,
  isVerificationRun: boolean,
): string[] {
  const { requirements } = builder
  const headers = ['stddef.h', ...[...requirements].filter((requirement) => requirement.endsWith('.h'))].sort()
  return [
    generateWarningPragmas([...warnings].sort()),
    generateMacroDefinitions(getProgramFlags(builder.input.built.inputs.cflags)),
    generateLibraryIncludes(builder),
    [...inlines].map((name) => `extern __typeof__(${name}) ${name};`).join('\n'),
    headers.map((header) => `#include <${header}>`).join('\n'),
    builder.injectedFailure
      ? generateFailingAllocator(builder.input.built, builder.injectedFailure, isVerificationRun)
      : '',
    requirements.has('inspect') ? generateInspectFunction(builder.getUniqueName('inspect')) : '',
    requirements.has('wipe-stack') ? generateWipeStackFunction(builder.getUniqueName('wipe_stack')) : '',
  ]
}

function generateWarningPragmas(warnings: string[]): string {
  if (warnings.length === 0) return ''
  // The first two stop gcc and clang from warning about each other's warning options.
  const all = ['-Wpragmas', '-Wunknown-warning-option', ...warnings]
  const pragmas = all.map((warning) => `#pragma GCC diagnostic ignored "${warning}"`)
  return ['/* The calls are written as they were made, whatever the compiler thinks of them. */', ...pragmas].join('\n')
}

/** Repeats the `-D` flags, so that the header expands as it did for memvet whatever flags build the program. */
function generateMacroDefinitions(cflags: string[]): string {
  const defines = cflags.flatMap((flag, index) =>
    flag.startsWith('-D') ? flag.slice(2) || (cflags[index + 1] ?? []) : [],
  )
  const lines = defines.map((definition) => {
    const [, head = '', value = '1'] = /^([^=]*)(?:=(.*))?/.exec(definition) ?? []
    return `#ifndef ${head.replace(/\(.*/, '')}\n#define ${head} ${value}\n#endif`
  })
  return lines.join('\n')
}

/** The library's headers come first, as they did for memvet, since one may define feature test macros. */
function generateLibraryIncludes({ input: { built, bindingModel } }: ProgramBuilder): string {
  const { headers, code } = built.inputs
  const includes = headers.map((header) => {
    if (isSystemHeader(header)) return `#include ${header}`
    const isUnique = headers.filter((other) => basename(other) === basename(header)).length === 1
    const name = isUnique ? basename(header) : header
    return `#include ${name.includes('"') ? `<${name}>` : `"${name}"`}`
  })
  const text = [...includes, code.trim()].filter(Boolean).join('\n')
  return bindingModel.declared.has('main') ? `#define main library_main\n${text}\n#undef main` : text
}

function generateInspectFunction(name: string): string {
  return `/* Uses some bytes, as the caller did, so that the checker sees whether they are valid and set. */
static void ${name}(const void *start, size_t size) {
  static volatile int zeros;
  for (size_t i = 0; i < size; i++)
    if (((const volatile char *)start)[i] == 0) zeros++;
}`
}

function generateWipeStackFunction(name: string): string {
  return `/* A leak check would take a pointer that is left on the stack for one that is still in use. */
__attribute__((noinline, no_sanitize_address)) static void ${name}(void) {
  volatile char stack[1 << 16];
  for (size_t i = 0; i < sizeof stack; i++) stack[i] = 0;
}`
}
