import {
  createOptionError,
  type LoadOptions,
  mergeOptions,
  toList,
  toSettings,
  wrapSystemError,
} from '../../src/entries/basics.ts'
import {
  closeOrThrow,
  type Library,
  type LoadedLibrary,
  listOpenSessions,
  load,
  loadSession,
  resolveSettings,
} from '../../src/entries/checks.ts'
import { findImportedHeaders } from './header-imports.ts'
import { resolveHeaderOptions, type WorkerOptions } from './options.ts'

/** Loads the library of each imported header. Headers with the same project and target share a library and a host. */

interface HeaderGroup {
  headers: string[]
  loaded?: LoadedLibrary
  /** Serialises concurrent dynamic imports: each awaits the previous one. */
  pendingImport: Promise<unknown>
}

/** Has the same lifetime as the header modules that read from it. */
const groups = new Map<string, HeaderGroup>()
const PATH_LIST_OPTIONS = ['header', 'sources', 'library', 'includeDirs', 'pkgConfig', 'suppressions'] as const

/** Returns a getter for the library, since a later import can replace a shared library. */
export async function importLibrary(header: string, testFile: string, options: WorkerOptions): Promise<() => Library> {
  const key = getGroupKey(header, options)
  if (!key) {
    const library = await load(resolveHeaderOptions(header, options))
    return () => library
  }
  const group: HeaderGroup = groups.get(key) ?? { headers: [], pendingImport: Promise.resolve() }
  groups.set(key, group)
  const joinGroup = async (): Promise<void> => {
    if (group.loaded?.session.settings.headers.includes(header)) return
    const staticImports = findImportedHeaders(testFile).filter((other) => getGroupKey(other, options) === key)
    if (group.loaded) closeForReload(group.loaded, header)
    const headers = [...new Set([...group.headers, ...staticImports, header])]
    group.loaded = await loadSession(
      resolveSettings(combineLoadOptions(headers.map((groupHeader) => resolveHeaderOptions(groupHeader, options)))),
    )
    group.headers = headers
  }
  const joined = group.pendingImport.then(joinGroup, joinGroup)
  group.pendingImport = joined
  await joined.catch((error) => Promise.reject(wrapSystemError(error)))
  return () => (group.loaded as LoadedLibrary).library
}

/** Returns undefined for a header that does not share its library. */
function getGroupKey(header: string, options: WorkerOptions): string | undefined {
  const loadOptions = resolveHeaderOptions(header, options)
  if (!loadOptions.project || !header.endsWith('.h')) return undefined
  const { project, checker } = toSettings(loadOptions)
  return JSON.stringify([project, checker])
}

/** Closes the group's library so that it can be reloaded with `header`. Throws if that would discard calls' state. */
function closeForReload({ session }: LoadedLibrary, header: string): void {
  if (listOpenSessions().includes(session) && !session.calls.isEmpty) {
    throw createOptionError(
      `${header} was imported after its project's library had been called, and cannot join that process now. Import it by a relative path in the test file, or add it to the plugin's "header" option.`,
    )
  }
  closeOrThrow(session, false)
}

function combineLoadOptions(optionSets: LoadOptions[]): LoadOptions {
  const removeDuplicates = <T>(items: T[]): T[] => [...new Set(items)]
  const lists = PATH_LIST_OPTIONS.map((name) => [
    name,
    removeDuplicates(optionSets.flatMap((options) => toList(options[name]))),
  ])
  const code = removeDuplicates(optionSets.flatMap((options) => options.code ?? [])).join('\n')
  const combineFlags = (name: 'cflags' | 'ldflags'): string[] =>
    removeDuplicates(optionSets.map((options) => JSON.stringify(toSettings(options)[name]))).flatMap((list) =>
      JSON.parse(list),
    )
  return {
    ...optionSets.reduce(mergeOptions),
    ...Object.fromEntries(lists),
    code,
    cflags: combineFlags('cflags'),
    ldflags: combineFlags('ldflags'),
  }
}
