import { type Dirent, existsSync, readdirSync } from 'node:fs'
import { dirname, join } from 'node:path'

/** Finds the user's source files by name, for debug information that lacks their directories. */

export const SOURCE_NAME = /\.(c|h|cc|hh|cpp|hpp|cxx|hxx|c\+\+|inc|inl|ipp|tcc|def|y|l|rs|s)$/i
/** Bounds the index, since memvet may be started outside a project, such as in a home directory. */
const MAX_INDEXED_ENTRY_COUNT = 100_000
const IGNORED_DIRECTORY_NAME = /^(\.|node_modules$)/

const indexesByRoot = new Map<string, Map<string, string[]>>()

/** Returns `directory` and its ancestors, nearest first. */
export function listAncestors(directory: string): string[] {
  const parent = dirname(directory)
  return parent === directory ? [directory] : [directory, ...listAncestors(parent)]
}

export function findRepositoryRoot(directory: string): string | undefined {
  return listAncestors(directory)
    .slice(0, -1)
    .find((ancestor) => existsSync(join(ancestor, '.git')))
}

let cachedRoot: { directory: string; root: string } | undefined

/** Returns the root of the repository that contains the working directory, or else the working directory. */
export function getProjectRoot(): string {
  const directory = process.cwd()
  if (cachedRoot?.directory !== directory) cachedRoot = { directory, root: findRepositoryRoot(directory) ?? directory }
  return cachedRoot.root
}

function readDirectoryEntries(directory: string): Dirent[] {
  try {
    return readdirSync(directory, { withFileTypes: true })
  } catch {
    return []
  }
}

/** Traverses breadth first, so that only the deepest files are omitted if the tree exceeds the limit. */
function buildIndex(root: string): Map<string, string[]> {
  const index = new Map<string, string[]>()
  const directories = root === '/' ? [] : [root]
  let entryCount = 0
  for (const directory of directories) {
    for (const entry of readDirectoryEntries(directory)) {
      if (++entryCount > MAX_INDEXED_ENTRY_COUNT) return index
      const { name } = entry
      if (entry.isDirectory() && !IGNORED_DIRECTORY_NAME.test(name)) directories.push(join(directory, name))
      if (!entry.isFile() || !SOURCE_NAME.test(name)) continue
      const paths = index.get(name) ?? []
      paths.push(join(directory, name))
      index.set(name, paths)
    }
  }
  return index
}

/** Returns the source files under `root` whose base name is `name`. */
export function findFilesByName(name: string, root: string): string[] {
  const index = indexesByRoot.get(root) ?? buildIndex(root)
  indexesByRoot.set(root, index)
  return index.get(name) ?? []
}

export function hasProjectFile(name: string): boolean {
  return findFilesByName(name, getProjectRoot()).length > 0
}
