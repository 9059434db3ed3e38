import { type Dirent, lstatSync, readdirSync, type Stats } from 'node:fs'
import { basename, dirname, isAbsolute, join } from 'node:path'
import { getWallTime } from '../clock.ts'
import { computeDigest, getFileStamp, getStableStamp, tryRealPath, tryStat } from './file-stamps.ts'

/**
 * A build depends on the files that it read, and also on those that it searched for and did not find.
 * Any of `names` in any of `directories` counts as a dependency. That over-approximates, but it needs
 * no model of the search order, and an unmodified directory costs one `stat`.
 */
export interface PathLookups {
  directories: string[]
  /** Path components: `sys/types.h` gives `sys` and `types.h`. */
  names: string[]
}

interface DirectoryDigest {
  path: string
  stamp?: string
  digest: string
}

/** The directory entries that matched the lookups at build time. */
export interface LookupSnapshot {
  names: string[]
  directoryDigests: DirectoryDigest[]
  /** The real path of each symlink, which can change without a change to the symlink's directory. */
  links: [path: string, target: string][]
}

export const PRECOMPILED_HEADER = /\.[gp]ch$/

/** The lookups for each of `paths`, from each of `roots`. */
export function createLookups(roots: string[], paths: string[]): PathLookups {
  const absolute = paths.filter((path) => isAbsolute(path))
  const relative = paths.filter((path) => !isAbsolute(path))
  const directories = new Set([...roots, ...absolute.map((path) => dirname(path))])
  const subdirectories = new Set(relative.map((path) => dirname(path)))
  for (const root of new Set(roots))
    for (const subdirectory of subdirectories)
      for (const directory of walkExistingDirectories(root, subdirectory)) directories.add(directory)
  const names = new Set([...relative.flatMap((path) => path.split('/')), ...absolute.map((path) => basename(path))])
  return { directories: [...directories], names: [...names] }
}

/** Stops at the first missing directory, whose name is watched in its parent. */
function* walkExistingDirectories(start: string, subdirectory: string): Generator<string> {
  let directory = start
  for (const component of subdirectory.split('/')) {
    if (component === '' || component === '.') continue
    directory = component === '..' ? dirname(tryRealPath(directory) ?? directory) : join(directory, component)
    if (!tryStat(directory)?.isDirectory()) return
    yield directory
  }
}

export function mergeLookups(lookupSets: PathLookups[]): PathLookups {
  return {
    directories: [...new Set(lookupSets.flatMap(({ directories }) => directories))],
    names: [...new Set(lookupSets.flatMap(({ names }) => names))],
  }
}

/** A precompiled header matches the name of the header that it replaces. */
export function isLookedUp(name: string, names: string[]): boolean {
  return names.includes(name) || names.includes(name.replace(PRECOMPILED_HEADER, ''))
}

interface LookupMatch {
  path: string
  kind: 'file' | 'directory' | 'link'
}

function getEntryKind(entry: Dirent | Stats): LookupMatch['kind'] {
  if (entry.isSymbolicLink()) return 'link'
  return entry.isDirectory() ? 'directory' : 'file'
}

/** Cached, since a thousand sources may search the same directory. */
const directoryCache = new Map<string, { stamp: string; entries: Map<string, LookupMatch['kind']> }>()

function readDirectoryCached(directory: string, stats: Stats): Map<string, LookupMatch['kind']> {
  const stamp = getFileStamp(stats)
  const cached = directoryCache.get(directory)
  if (cached?.stamp === stamp) return cached.entries
  const isStable = getStableStamp(stats, getWallTime()) !== undefined
  const entries = new Map(
    readdirSync(directory, { withFileTypes: true }).map((entry) => [entry.name, getEntryKind(entry)]),
  )
  directoryCache.set(directory, { stamp, entries })
  // A recently modified directory can change again with the same stamp, so it is cached only until the next microtask.
  if (!isStable) void Promise.resolve().then(() => directoryCache.delete(directory))
  return entries
}

/** Returns the entries of `directory` that match `names`. */
export function findLookupMatches(directory: string, names: string[]): LookupMatch[] {
  const stats = tryStat(directory)
  if (!stats?.isDirectory()) return []
  const candidateNames = names.flatMap((name) => [name, `${name}.gch`, `${name}.pch`])
  try {
    const entries = readDirectoryCached(directory, stats)
    const present = candidateNames.filter((name) => entries.has(name))
    return present.map((name) => ({ path: join(directory, name), kind: entries.get(name) as LookupMatch['kind'] }))
  } catch {
    // A directory without read permission may still have search permission.
    const present = candidateNames.map((name) => join(directory, name)).filter(tryStat)
    return present.map((path) => ({ path, kind: getEntryKind(lstatSync(path)) }))
  }
}

function digestMatches(directory: string, matches: LookupMatch[]): string {
  const entries = matches.map(({ path, kind }) => `${kind} ${path}`).sort()
  return computeDigest(JSON.stringify([tryRealPath(directory), entries]))
}

/** Returns undefined if a matching file changed after `startTime`, since the build may have missed it. */
export function takeLookupSnapshot({ directories, names }: PathLookups, startTime: number): LookupSnapshot | undefined {
  const snapshot: LookupSnapshot = { names, directoryDigests: [], links: [] }
  for (const directory of directories) {
    const stamp = getStableStamp(tryStat(directory), startTime)
    const matches = findLookupMatches(directory, names)
    for (const { path, kind } of matches) {
      if (kind === 'link') snapshot.links.push([path, tryRealPath(path) ?? ''])
      // A subdirectory's ctime changes with each of its entries, and the relevant ones have their own digests.
      if (kind === 'directory' || stamp !== undefined) continue
      const stats = lstatSync(path, { throwIfNoEntry: false })
      if (!stats || stats.ctimeMs > startTime) return undefined
    }
    snapshot.directoryDigests.push({ path: directory, stamp, digest: digestMatches(directory, matches) })
  }
  return snapshot
}

export function isSnapshotCurrent({ names, directoryDigests, links }: LookupSnapshot): boolean {
  const modified = directoryDigests.filter(({ path, stamp }) => getFileStamp(tryStat(path)) !== stamp)
  if (modified.some(({ path, digest }) => digestMatches(path, findLookupMatches(path, names)) !== digest)) return false
  return links.every(([path, target]) => (tryRealPath(path) ?? '') === target)
}
