import { join } from 'node:path'
import type { Settings } from '../options.ts'
import { hasBoundSource, isSourceInList } from './bound-sources.ts'
import { requireWorkingCompiler } from './build-helper.ts'
import { type CacheEntry, CacheSlot } from './cache.ts'
import { compileSources } from './compile-sources.ts'
import { hasCounters } from './coverage-detection.ts'
import { type BuildInputs, resolveBuildInputs } from './inputs.ts'
import { collectLinkDependencies, queryLibraryDirectories } from './library-search.ts'
import { hasOwnCoroutines, linkLibrary } from './link.ts'
import { mergeLookups, type PathLookups } from './path-lookups.ts'
import type { HeaderInterface } from './read-interface.ts'

export type { HeaderInterface }

export interface BuiltLibrary extends HeaderInterface {
  /** The shared object for the host to open. */
  path: string
  inputs: BuildInputs
  /** Every file that the library was built from. */
  files: string[]
  /** The paths at which a new file could change the build. */
  lookups: PathLookups
  switchesStacks: boolean
  /** Whether any part of the library was built with `--coverage`. */
  hasCounters: boolean
}

type LibraryTraits = Pick<BuiltLibrary, 'switchesStacks' | 'hasCounters'>

/** Reads the headers without building the library, which is sufficient to generate type declarations. */
export async function buildInterface(settings: Settings): Promise<HeaderInterface> {
  return (await getOrBuildInterface(await resolveBuildInputs(settings, [])).catch(checkCompilerAndRethrow)).data
}

export async function buildLibrary(settings: Settings, checkerFlags: string[]): Promise<BuiltLibrary> {
  const inputs = await resolveBuildInputs(settings, checkerFlags)
  const sources = inputs.sources.filter((source) => !isSourceInList(source, inputs.headers))
  // A source's compile error is clearer than the shim's, so it is reported first.
  const [compiled, read] = await Promise.allSettled([
    compileSources({ ...inputs, sources }),
    getOrBuildInterface(inputs),
  ])
  if (compiled.status === 'rejected') return checkCompilerAndRethrow(compiled.reason)
  if (read.status === 'rejected') return checkCompilerAndRethrow(read.reason)
  const shim = read.value
  // A C file may include others.
  const shimInputs = hasBoundSource(inputs) ? shim.inputs : []
  const separateObjects = compiled.value.filter((_, index) => !isSourceInList(sources[index] as string, shimInputs))
  const objects = [join(shim.directory, 'shim.o'), ...separateObjects.map(({ path }) => path)]
  const linked = await new CacheSlot<LibraryTraits>('library', [objects, inputs.libraries, inputs.ldflags]).getOrBuild(
    async (directory) => {
      const declaredSymbols = new Set(shim.data.header.symbols.flatMap(({ linkName }) => linkName ?? []))
      const output = join(directory, 'library.so')
      const [read, directories] = await Promise.all([
        linkLibrary({ inputs, objects, declaredSymbols, directory, output }),
        queryLibraryDirectories(inputs),
      ])
      const data = { switchesStacks: hasOwnCoroutines(output, read), hasCounters: hasCounters([output, ...read]) }
      return { data, ...collectLinkDependencies(inputs, read, directories) }
    },
  )
  const entries = [shim, linked, ...compiled.value]
  const files = [...new Set([...entries.flatMap((entry) => entry.inputs), ...inputs.buildFiles])]
  const lookups = mergeLookups(entries.map((entry) => entry.lookups))
  return { ...shim.data, path: join(linked.directory, 'library.so'), inputs, files, lookups, ...linked.data }
}

async function checkCompilerAndRethrow(error: unknown): Promise<never> {
  await requireWorkingCompiler()
  throw error
}

function getOrBuildInterface(inputs: BuildInputs): Promise<CacheEntry<HeaderInterface>> {
  const { compiler, base, headers, code, cflags, implemented } = inputs
  const key = [compiler.identity, base, headers, code, cflags, implemented]
  return new CacheSlot<HeaderInterface>('shim', key).getOrBuild(async (directory) => {
    // A warm load needs no header parser.
    const { readInterface } = await import('./read-interface.ts')
    return readInterface(inputs, directory)
  })
}
