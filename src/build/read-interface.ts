import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { type Header, readHeader } from '../header/header.ts'
import { parsePreprocessorOutput } from '../header/preprocessed.ts'
import { isSystemHeader } from '../options.ts'
import type { BuildDependencies } from './cache.ts'
import { rejectWideEncoding } from './compile-error.ts'
import { filterFlagsForLanguage } from './compile-sources.ts'
import { isCoverageFlag } from './coverage-detection.ts'
import { createHeaderError } from './cpp-header.ts'
import { getDepfileFlags, IncludeSearch } from './include-search.ts'
import type { BuildInputs } from './inputs.ts'
import type { ProbeResults } from './shim/compile-time-probe.ts'
import { compileShim, type ShimIndex } from './shim/shim.ts'
import { runCommand } from './toolchain.ts'

/** The data derived from the headers alone, independent of what is linked with them. */
export interface HeaderInterface extends ShimIndex, ProbeResults {
  header: Header
  /** The flags that compile a C file with the headers and `code` force-included. */
  flags: string[]
}

/** Reads the headers, and compiles their shim into `directory`. */
export async function readInterface(
  inputs: BuildInputs,
  directory: string,
): Promise<BuildDependencies & { data: HeaderInterface }> {
  const { compiler, base, headers, code, cflags } = inputs
  const [includesFile, codeFile, emptySource] = ['includes.h', 'code.c', 'empty.c'].map((name) =>
    join(directory, name),
  ) as [string, string, string]
  for (const header of headers.filter((name) => !isSystemHeader(name))) rejectWideEncoding(header)
  writeFileSync(includesFile, headers.map((header) => `#include ${quoteHeader(header)}\n`).join(''))
  writeFileSync(codeFile, `${code}\n`)
  writeFileSync(emptySource, '')
  const flagsWithoutCoverage = cflags.filter((flag) => !isCoverageFlag(flag))
  const flags = [
    ...filterFlagsForLanguage(false, flagsWithoutCoverage),
    '-w',
    '-fno-lto',
    '-include',
    includesFile,
    '-include',
    codeFile,
  ]

  const { ok, stdout, stderr } = await runCommand(
    compiler,
    [...flags, ...getDepfileFlags(directory), '-E', '-dD', emptySource],
    base,
  )
  if (!ok) throw await createHeaderError('The header', stderr, { inputs, flags, source: emptySource })
  const preprocessed = parsePreprocessorOutput(stdout, base)
  for (const { file, system } of preprocessed.inclusions) if (!system) rejectWideEncoding(file)
  const header = readHeader(preprocessed, headers, codeFile)
  const macroNames = new Set(preprocessed.macros.keys())
  const search = new IncludeSearch(compiler, 'c', filterFlagsForLanguage(false, cflags), base)
  const [shim, dependencies] = await Promise.all([
    compileShim({ header, inputs, flags, macroNames, directory }),
    search.collectDependencies(emptySource, directory),
  ])
  rmSync(join(directory, 'shim.c'))
  return { ...dependencies, data: { header, flags, ...shim } }
}

/** An `#include` has no escapes, but has two kinds of quotes. */
function quoteHeader(header: string): string {
  if (isSystemHeader(header)) return header
  return header.includes('"') ? `<${header}>` : `"${header}"`
}
