import { lstatSync, readdirSync, readFileSync, readlinkSync, type Stats } from 'node:fs'
import { basename, join } from 'node:path'
import { computeDigest, getFileStamp, tryStat } from '../file-stamps.ts'
import { isBuildDirectory, isCodeFile } from './detect-build-system.ts'
import type { EnvironmentSnapshot } from './environment.ts'

/** The state of every path outside the build tree that a project's build accessed. Each load checks it for changes. */
export interface InputSnapshot {
  files: FileState[]
  directories: DirectoryState[]
  /** The suffixes that the build files' glob patterns match, such as `.def`. A pattern with none ends with `*`. */
  globSuffixes: string[]
  environment: EnvironmentSnapshot
}

export interface FileState {
  path: string
  stamp?: string
  type: string
  /** Only if the build read the file. */
  digest?: string
}

/** If the directory's `stamp` is unchanged, the other fields need no comparison. */
export interface DirectoryState {
  path: string
  stamp?: string
  absentNames: string[]
  /** Package managers replace these by renaming, which changes the directory's stamp. */
  installedFiles: [name: string, version: string][]
  /** Only if the build listed the directory. */
  listingDigest?: string
}

export interface InputChange {
  path: string
  /** Whether the path is still a regular file with the same mode. */
  isContentOnly: boolean
}

const BUILD_DEFINITIONS = ['CMakeLists.txt', 'meson.build', 'Makefile.am']
const MAX_DIGESTED_BYTES = 32 * 1024 * 1024
/** Tests and editors' temporary files, which are created and deleted next to the sources. */
export const NON_INPUT_FILE: RegExp = /(^|\/)(\.?#[^/]*|\.memvet|node_modules)$|(~|\.sw[a-p]|\.[cm]?[jt]sx?|\.md)$/

export function getLinkStats(path: string): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false })
  } catch {
    // The build could not access the path either.
    return undefined
  }
}

export function describeType(path: string, stats: Stats | undefined): string {
  if (!stats) return 'absent'
  if (stats.isSymbolicLink()) return `link to ${readlinkSync(path)}`
  return stats.isDirectory() ? 'directory' : `mode ${stats.mode}`
}

/** Omits the inode, so that a cache that CI restores on another machine stays valid. */
export function describeVersion(stats: Stats | undefined): string {
  return stats?.isDirectory() ? 'directory' : `${stats?.size} ${stats?.mtimeMs}`
}

export function readIfPermitted(path: string): Buffer | undefined {
  try {
    return readFileSync(path)
  } catch {
    return undefined
  }
}

export function digestFile(path: string, stats: Stats): string {
  return stats.size > MAX_DIGESTED_BYTES ? getFileStamp(stats) : computeDigest(readIfPermitted(path) ?? '')
}

/** Build tools list a directory that has a build file for many reasons, so only its likely inputs count. */
export function listRelevantNames(directory: string, globSuffixes: string[]): string[] {
  try {
    const entries = readdirSync(directory, { withFileTypes: true })
    const matchesAnyName = globSuffixes.includes('*') || globSuffixes.includes(`${basename(directory)}/*`)
    const isNarrowed = !matchesAnyName && entries.some(({ name }) => BUILD_DEFINITIONS.includes(name))
    const relevant = entries.filter((entry) => {
      const { name } = entry
      if (/\.(o|lo|la|log)$/.test(name)) return false
      if (!name.startsWith('.') && globSuffixes.some((suffix) => name.endsWith(suffix))) return true
      if (name.startsWith('.') || NON_INPUT_FILE.test(name)) return false
      if (!entry.isFile()) return !isBuildDirectory(join(directory, name))
      return !isNarrowed || isCodeFile(name) || /\.(cmake|ac|am|in)$/.test(name)
    })
    return relevant.map(({ name }) => name).sort()
  } catch {
    return []
  }
}

export function* findChanges({ files, directories, globSuffixes }: InputSnapshot): Generator<InputChange> {
  for (const { path, stamp, type, digest } of files) {
    const stats = getLinkStats(path)
    if (getFileStamp(stats) === stamp) continue
    if (!stats || describeType(path, stats) !== type) yield { path, isContentOnly: false }
    else if (digest !== undefined && digestFile(path, stats) !== digest) yield { path, isContentOnly: true }
  }
  for (const { path, stamp, absentNames, installedFiles, listingDigest } of directories) {
    if (getFileStamp(tryStat(path)) === stamp) continue
    const getStats = (name: string): Stats | undefined => getLinkStats(`${path}/${name}`)
    const replaced = installedFiles.filter(([name, version]) => describeVersion(getStats(name)) !== version)
    for (const name of [...absentNames.filter(getStats), ...replaced.map(([name]) => name)])
      yield { path: join(path, name), isContentOnly: false }
    if (listingDigest !== undefined && computeDigest(listRelevantNames(path, globSuffixes).join('/')) !== listingDigest)
      yield { path, isContentOnly: false }
  }
}
