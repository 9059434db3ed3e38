import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import type { LimitFunction } from 'p-limit'
import { requireLazily } from '../package.ts'
import { type CacheEntry, CacheSlot } from './cache.ts'
import { createCompileError, rejectWideEncoding } from './compile-error.ts'
import { getDepfileFlags, IncludeSearch } from './include-search.ts'
import { addLauncher, type BuildInputs } from './inputs.ts'
import { type Compiler, findCompiler, runCommand } from './toolchain.ts'

interface ObjectFile extends CacheEntry<null> {
  path: string
}

/** The options shared by sources with the same language and flags. */
interface CompileOptions {
  compiler: Compiler
  flags: string[]
  base: string
  search: IncludeSearch
}

let limitConcurrency: LimitFunction | undefined

export function isCpp(source: string): boolean {
  return /\.(cc|cpp|cxx|c\+\+|C)$/.test(source)
}

/** Runs at most one task per core. p-limit is loaded lazily, so that a cached build does not import it. */
function runWithConcurrencyLimit<T>(task: () => Promise<T>): Promise<T> {
  limitConcurrency ??= (requireLazily('p-limit') as typeof import('p-limit')).default(availableParallelism())
  return limitConcurrency(task)
}

/** Each object file is cached separately, so that editing one source recompiles only that source. */
export async function compileSources(inputs: BuildInputs): Promise<ObjectFile[]> {
  const optionsByKey = new Map<string, CompileOptions>()
  const abortController = new AbortController()
  const compileObject = async (source: string): Promise<ObjectFile> => {
    const language = isCpp(source) ? 'c++' : 'c'
    const cflags = inputs.sourceFlags.get(source) ?? inputs.cflags
    const key = JSON.stringify([language, cflags])
    const options = optionsByKey.get(key) ?? createCompileOptions(language, cflags, inputs)
    optionsByKey.set(key, options)
    const entry = await compileSource(source, options, abortController.signal)
    return { ...entry, path: join(entry.directory, 'source.o') }
  }
  try {
    return await Promise.all(inputs.sources.map(compileObject))
  } finally {
    // After an error, cancel the compilations that are still queued.
    abortController.abort()
  }
}

function createCompileOptions(
  language: 'c' | 'c++',
  cflags: string[],
  { base, compilerLauncher }: BuildInputs,
): CompileOptions {
  const compiler = addLauncher(findCompiler(language), compilerLauncher)
  const flags = filterFlagsForLanguage(language === 'c++', cflags)
  return { compiler, flags, base, search: new IncludeSearch(compiler, language, flags, base) }
}

function compileSource(source: string, options: CompileOptions, signal: AbortSignal): Promise<CacheEntry<null>> {
  const { compiler, flags, base, search } = options
  return new CacheSlot<null>('object', [compiler.identity, source, flags, base]).getOrBuild((directory) =>
    runWithConcurrencyLimit(async () => {
      signal.throwIfAborted()
      rejectWideEncoding(source)
      const output = [...getDepfileFlags(directory), '-o', join(directory, 'source.o')]
      const { ok, stderr } = await runCommand(compiler, [...flags, '-c', source, ...output], base)
      if (!ok) throw createCompileError(source, stderr, base)
      return { data: null, ...(await search.collectDependencies(source, directory)) }
    }),
  )
}

/** C and C++ share one list of flags, so the other language's `-std` is removed. */
export function filterFlagsForLanguage(isCppSource: boolean, cflags: string[]): string[] {
  return cflags.filter((flag) => !flag.startsWith('-std=') || flag.includes('++') === isCppSource)
}
