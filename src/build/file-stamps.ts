import { createHash } from 'node:crypto'
import { realpathSync, type Stats, statSync } from 'node:fs'
import { basename, dirname, isAbsolute, join, resolve } from 'node:path'

/** Digests and `stat` stamps, which detect whether a file or directory has changed. */

/** The timestamp precision of some file systems. A more recent file could change again with the same stamp. */
const TIMESTAMP_GRANULARITY_MS = 2000

export function computeDigest(content: string | Buffer): string {
  return createHash('sha256').update(content).digest('hex').slice(0, 32)
}

export function getFileStamp(stats: Stats | undefined): string {
  return stats ? [stats.dev, stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join() : 'absent'
}

/** Returns undefined if the file changed too recently before `startTime` for its stamp to be reliable. */
export function getStableStamp(stats: Stats | undefined, startTime: number): string | undefined {
  return !stats || stats.ctimeMs < startTime - TIMESTAMP_GRANULARITY_MS ? getFileStamp(stats) : undefined
}

/** Returns undefined if `path` is missing or inaccessible. */
export function tryStat(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false })
  } catch {
    return undefined
  }
}

export function isFile(path: string): boolean {
  return tryStat(path)?.isFile() === true
}

export function tryRealPath(path: string): string | undefined {
  try {
    return realpathSync.native(path)
  } catch {
    return undefined
  }
}

/** Like `resolve`, but resolves `symlink/..` as the kernel does. */
export function resolvePhysicalPath(base: string, path: string): string {
  if (!path.includes('..')) return resolve(base, path)
  const absolutePath = isAbsolute(path) ? path : `${base}/${path}`
  const directory = tryRealPath(dirname(absolutePath))
  return directory ? join(directory, basename(absolutePath)) : resolve(absolutePath)
}
