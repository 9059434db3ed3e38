import * as fs from 'node:fs'
import { basename, join } from 'node:path'
import { getWallTime } from '../clock.ts'
import { isSystemError } from '../errors.ts'
import { getPackageDigest } from '../package.ts'
import { createCacheUnusableError, getCacheRoot, isOwnedByUser } from './cache-root.ts'
import { computeDigest, getFileStamp, getStableStamp } from './file-stamps.ts'
import { isSnapshotCurrent, type LookupSnapshot, type PathLookups, takeLookupSnapshot } from './path-lookups.ts'

interface CachedInput {
  path: string
  /** If the stamp matches, the file is not read and hashed. */
  stamp?: string
  digest: string
}

interface CacheManifest<T> {
  directory: string
  /** File names and sizes. */
  outputs: [string, number][]
  inputs: CachedInput[]
  snapshot: LookupSnapshot
  data: T
}

export interface BuildDependencies {
  /** The files that the build read. */
  inputs: string[]
  /** The paths at which a new file would have changed the build. */
  lookups?: PathLookups
}

interface BuildResult<T> extends BuildDependencies {
  data: T
}

export interface CacheEntry<T> extends Required<BuildResult<T>> {
  directory: string
}

const DAY_MS = 24 * 60 * 60 * 1000
const ENTRY_NAME = /^[a-z]+-[\da-f]{32}\b/
const TREE_PREFIX = 'tree-'
const DISK_FULL_CODES = ['ENOSPC', 'EDQUOT', 'EFBIG']

/** The directory of a project's build tree, which is the only mutable kind of cache entry. */
export function getBuildTreeDirectory(digest: string): string {
  // Meson resolves links in the paths that it reports.
  return join(fs.realpathSync.native(getCacheRoot()), `${TREE_PREFIX}${digest}`)
}

export function isInBuildTree(path: string): boolean {
  return path.startsWith(getBuildTreeDirectory(''))
}

function getAgeMs(path: string): number {
  return getWallTime() - (fs.statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0)
}

/** A directory is hashed by its sorted entry names. */
function digestPath(path: string, stats: fs.Stats): string {
  return computeDigest(stats.isDirectory() ? fs.readdirSync(path).sort().join('/') : fs.readFileSync(path))
}

function isUnchanged({ path, stamp, digest }: CachedInput): boolean {
  const stats = fs.statSync(path)
  return getFileStamp(stats) === stamp || digestPath(path, stats) === digest
}

/**
 * The cache entry for one key. Each build writes to its own directory and then renames a manifest atomically, so
 * processes that build the same key concurrently never see each other's partially written files.
 */
export class CacheSlot<T> {
  readonly #root = getCacheRoot()
  readonly #name: string
  readonly #isCurrent: (data: T) => boolean

  /** `isCurrent` can invalidate an entry whose inputs are unchanged. */
  constructor(kind: string, key: unknown, isCurrent: (data: T) => boolean = () => true) {
    this.#isCurrent = isCurrent
    this.#name = `${kind}-${computeDigest(JSON.stringify([getPackageDigest(), key]))}`
  }

  get #manifestPath(): string {
    return join(this.#root, `${this.#name}.json`)
  }

  async getOrBuild(build: (directory: string) => Promise<BuildResult<T>>): Promise<CacheEntry<T>> {
    const cached = this.read()
    if (cached) return cached
    const { directory, startTime } = this.#beginBuild()
    try {
      return this.#publishEntry(directory, await build(directory), startTime)
    } catch (error) {
      throw this.#discardBuild(directory, error)
    }
  }

  getOrBuildSync(build: (directory: string) => BuildResult<T>): CacheEntry<T> {
    const cached = this.read()
    if (cached) return cached
    const { directory, startTime } = this.#beginBuild()
    try {
      return this.#publishEntry(directory, build(directory), startTime)
    } catch (error) {
      throw this.#discardBuild(directory, error)
    }
  }

  read(): CacheEntry<T> | undefined {
    try {
      if (!isOwnedByUser(fs.lstatSync(this.#manifestPath))) return undefined
      const manifest = JSON.parse(fs.readFileSync(this.#manifestPath, 'utf8')) as CacheManifest<T>
      const { outputs, inputs, snapshot, data } = manifest
      const directory = join(this.#root, manifest.directory)
      if (!isOwnedByUser(fs.lstatSync(directory))) return undefined
      if (!outputs.every(([file, size]) => fs.statSync(join(directory, file)).size === size)) return undefined
      if (!inputs.every(isUnchanged) || !isSnapshotCurrent(snapshot) || !this.#isCurrent(data)) return undefined
      if (getAgeMs(directory) > DAY_MS)
        for (const path of [directory, this.#manifestPath])
          fs.utimesSync(path, getWallTime() / 1000, getWallTime() / 1000)
      const lookups = { directories: snapshot.directoryDigests.map(({ path }) => path), names: snapshot.names }
      return { directory, inputs: inputs.map(({ path }) => path), lookups, data }
    } catch {
      // A missing or corrupt entry is rebuilt.
      return undefined
    }
  }

  #beginBuild(): { directory: string; startTime: number } {
    try {
      this.#pruneEntries()
      const directory = fs.mkdtempSync(join(this.#root, `${this.#name}-`))
      return { directory, startTime: fs.statSync(directory).ctimeMs }
    } catch (error) {
      throw isSystemError(error) ? createCacheUnusableError(error.message) : error
    }
  }

  /** Removes a failed build, and returns the error to throw for it. */
  #discardBuild(directory: string, error: unknown): unknown {
    fs.rmSync(directory, { recursive: true, force: true })
    if (!isSystemError(error)) return error
    const isInCache = DISK_FULL_CODES.includes(error.code) || error.path?.startsWith(`${this.#root}/`)
    return isInCache ? createCacheUnusableError(`${error.message}, in ${this.#root}`) : error
  }

  #publishEntry(directory: string, built: BuildResult<T>, startTime: number): CacheEntry<T> {
    const { data, lookups: { directories = [], names = [] } = {} } = built
    // Other cache entries are immutable, and the key contains their paths.
    const isOutside = (path: string): boolean => !path.startsWith(`${this.#root}/`) || isInBuildTree(path)
    const paths = [...new Set(built.inputs)].filter((path) => isOutside(path) && fs.existsSync(path))
    const entry = { directory, inputs: paths, lookups: { directories: directories.filter(isOutside), names }, data }
    const inputs: CachedInput[] = []
    for (const path of paths) {
      const digest = digestPath(path, fs.statSync(path))
      const stats = fs.statSync(path)
      // The input was modified during the build, so the output may be stale and is not cached.
      if (stats.ctimeMs > startTime) return entry
      inputs.push({ path, digest, stamp: getStableStamp(stats, startTime) })
    }
    const snapshot = takeLookupSnapshot(entry.lookups, startTime)
    if (!snapshot) return entry
    const outputs = fs
      .readdirSync(directory)
      .map((file): [string, number] => [file, fs.statSync(join(directory, file)).size])
    const manifest: CacheManifest<T> = { directory: basename(directory), outputs, inputs, snapshot, data }
    const temporaryPath = join(directory, 'manifest.draft')
    fs.writeFileSync(temporaryPath, JSON.stringify(manifest), { mode: 0o600 })
    fs.renameSync(temporaryPath, this.#manifestPath)
    return entry
  }

  /** Once a day, removes the entries that nothing has used for two weeks. */
  #pruneEntries(): void {
    const marker = join(this.#root, 'memvet-pruned')
    if (getAgeMs(marker) < DAY_MS) return
    fs.writeFileSync(marker, '')
    for (const name of fs.readdirSync(this.#root).filter((file) => ENTRY_NAME.test(file))) {
      const path = join(this.#root, name)
      const stats = fs.lstatSync(path, { throwIfNoEntry: false })
      if (stats && isOwnedByUser(stats) && getAgeMs(path) > 14 * DAY_MS)
        fs.rmSync(path, { recursive: true, force: true })
    }
  }
}
