import * as fs from 'node:fs'
import { homedir, tmpdir } from 'node:os'
import { isAbsolute, join, resolve } from 'node:path'
import { getErrorMessage, MemvetError } from '../errors.ts'
import { warnOnce } from '../warnings.ts'

/** Selects the cache directory. Its contents are executed, so no other user may have write access to it. */

const ROOT_UID = 0
const S_ISVTX = 0o1000
const S_IWGRP = 0o020
const S_IWOTH = 0o002

export function isOwnedByUser(stats: fs.Stats): boolean {
  return stats.uid === process.geteuid?.()
}

export function createCacheUnusableError(reason: string): MemvetError {
  return new MemvetError(
    'CACHE_UNUSABLE',
    `The build cache cannot be used: ${reason}. Set MEMVET_CACHE to a directory that you own, that has free disk space, and that you can write to and run programs from.`,
  )
}

export function getCacheRoot(): string {
  const configuredPath = process.env.MEMVET_CACHE
  if (!configuredPath) return getDefaultRoot()
  let directory: string | undefined
  try {
    directory = prepareCacheRoot(resolve(configuredPath))
  } catch (error) {
    throw createCacheUnusableError(getErrorMessage(error))
  }
  if (directory) return directory
  const fallbackRoot = getDefaultRoot()
  warnOnce(
    `Another user could replace what is built in ${configuredPath}, so the cache is in ${fallbackRoot}. Set MEMVET_CACHE to a directory that you own, or to one that root owns with mode 1777.`,
  )
  return fallbackRoot
}

function getDefaultRoot(): string {
  const reasons: string[] = []
  for (const candidate of getDefaultRootCandidates()) {
    try {
      const directory = prepareCacheRoot(candidate)
      if (directory) return directory
      reasons.push(`another user could change ${candidate}`)
    } catch (error) {
      reasons.push(getErrorMessage(error))
    }
  }
  throw createCacheUnusableError(reasons.join('; '))
}

function getDefaultRootCandidates(): string[] {
  const temporary = resolve(tmpdir(), `memvet-cache-${process.geteuid?.()}`)
  const home = getHomeDirectory()
  const cacheHome = process.env.XDG_CACHE_HOME || (home && join(home, '.cache'))
  return cacheHome ? [resolve(cacheHome, 'memvet'), temporary] : [temporary]
}

/** A container's user may have neither `HOME` nor an account. */
export function getHomeDirectory(): string | undefined {
  try {
    const home = homedir()
    return isAbsolute(home) ? home : undefined
  } catch {
    return undefined
  }
}

/** Returns this user's cache root in `directory`, or undefined if other users could modify any location there. */
function prepareCacheRoot(directory: string): string | undefined {
  fs.mkdirSync(directory, { recursive: true, mode: 0o700 })
  const privateDirectory = ensurePrivateDirectory(directory)
  if (!privateDirectory) return undefined
  fs.accessSync(privateDirectory, fs.constants.W_OK)
  requireExecutableMount(privateDirectory)
  return privateDirectory
}

function ensurePrivateDirectory(directory: string): string | undefined {
  const linkStats = fs.lstatSync(directory)
  // The owner of a symlink can retarget it.
  if (!isOwnedByUser(linkStats) && linkStats.uid !== ROOT_UID) return undefined
  const stats = fs.statSync(directory)
  if (isPrivate(stats)) return directory
  const canOthersRename = isWritableByOthers(stats) && (stats.mode & S_ISVTX) === 0
  if (canOthersRename || (!isOwnedByUser(stats) && stats.uid !== ROOT_UID)) return undefined
  const privateDirectory = join(directory, `user-${process.geteuid?.()}`)
  fs.mkdirSync(privateDirectory, { recursive: true, mode: 0o700 })
  return isPrivate(fs.lstatSync(privateDirectory)) ? privateDirectory : undefined
}

function isPrivate(stats: fs.Stats): boolean {
  return stats.isDirectory() && isOwnedByUser(stats) && !isWritableByOthers(stats)
}

function isWritableByOthers({ mode, uid, gid }: fs.Stats): boolean {
  // With user private groups, the usual umask makes directories group-writable.
  const isPersonalGroup = gid === uid
  return (mode & S_IWOTH) !== 0 || ((mode & S_IWGRP) !== 0 && !isPersonalGroup)
}

/** On a `noexec` mount, `access(X_OK)` fails even for a file with execute permission. */
function requireExecutableMount(directory: string): void {
  const probe = join(directory, 'memvet-probe')
  const canExecute = (): boolean => {
    try {
      fs.accessSync(probe, fs.constants.X_OK)
      return true
    } catch {
      return false
    }
  }
  if (canExecute()) return
  fs.writeFileSync(probe, '')
  fs.chmodSync(probe, 0o700)
  if (!canExecute()) throw new Error(`${directory} is on a file system that is mounted noexec`)
}
