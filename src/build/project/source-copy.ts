import * as fs from 'node:fs'
import { basename, dirname, join, relative } from 'node:path'
import { getWallTime } from '../../clock.ts'
import { isSystemError } from '../../errors.ts'
import { isInBuildTree } from '../cache.ts'
import { computeDigest, getFileStamp, getStableStamp, isFile, tryRealPath } from '../file-stamps.ts'
import { isBuildDirectory } from './detect-build-system.ts'
import { UPPER_LAYER_NAME } from './sandbox.ts'

/**
 * Copies a project's files into the sandbox's upper layer. A changed file is copied again, so the build tool sees a
 * new mtime even if the original's has decreased. The sandbox reads uncopied files from their original paths.
 */

/** The state of each copied entry, by the original's path. */
export type CopyManifest = Record<string, { stamp?: string; digest: string }>

/** Placeholder digests for entries that are not regular files. */
const DIRECTORY_DIGEST = 'directory'
const LINK_DIGEST_PREFIX = 'link to '
/** A larger file is assumed to be data, which builds only read. */
const MAX_COPIED_FILE_BYTES = 32 * 1024 * 1024
/** File timestamps lag behind the clock by up to this interval. */
const CLOCK_TICK_MS = 10
const UNCOPIED_DIRECTORIES = ['node_modules', '.git']
/** Artifacts of an earlier in-source build, which this build would mistake for its own. */
const IN_SOURCE_ARTIFACT =
  /^(CMakeCache\.txt|CMakeFiles|config\.(status|cache|log)|autom4te\.cache|\.libs|\.deps)$|\.l[oa]$/

function readDirectoryEntries(directory: string): fs.Dirent[] {
  try {
    return fs.readdirSync(directory, { withFileTypes: true })
  } catch (error) {
    // If the build needs this directory, the build reports the error.
    if (isSystemError(error) && error.code === 'EACCES') return []
    throw error
  }
}

function isInSourceArtifact(path: string): boolean {
  const isAutomakeOutput = /\.[oa]$/.test(path) && isFile(join(dirname(path), 'Makefile.in'))
  return isAutomakeOutput || IN_SOURCE_ARTIFACT.test(basename(path))
}

/** Updates the copy of `directory` in `treeDirectory`. Returns the new manifest. */
export function syncSourceCopy(
  directory: string,
  treeDirectory: string,
  previousManifest?: CopyManifest,
): CopyManifest {
  const root = join(treeDirectory, UPPER_LAYER_NAME)
  const manifest: CopyManifest = {}
  const excludedPaths: string[] = []
  const linkTargets = new Map<string, string>()
  const startTime = getWallTime()
  // A build can replace a directory of the copy with a link to the user's files.
  const isInCopy = (path: string): boolean => tryRealPath(dirname(root + path)) === dirname(root + path)
  const replaceEntry = (path: string, record: CopyManifest[string], write: (copyPath: string) => void): void => {
    manifest[path] = record
    if (previousManifest?.[path]?.digest === record.digest || !isInCopy(path)) return
    fs.rmSync(root + path, { recursive: true, force: true })
    write(root + path)
  }
  const copyFile = (path: string, stats: fs.Stats): void => {
    const previousRecord = previousManifest?.[path]
    if (previousRecord?.stamp === getFileStamp(stats)) {
      manifest[path] = previousRecord
      return
    }
    const content = fs.readFileSync(path)
    const record = { stamp: getStableStamp(stats, startTime), digest: `${stats.mode} ${computeDigest(content)}` }
    replaceEntry(path, record, (copyPath) => {
      fs.writeFileSync(copyPath, content, { mode: stats.mode | 0o200 })
      // Make uses these timestamps to decide whether a generated file that is shipped with the project is outdated.
      if (!previousManifest)
        fs.utimesSync(copyPath, stats.atime, Math.min(stats.mtimeMs, startTime - CLOCK_TICK_MS) / 1000)
    })
  }
  const copyEntry = (path: string): void => {
    const stats = fs.lstatSync(path)
    if (isInSourceArtifact(path) || (stats.isDirectory() && (isBuildDirectory(path) || isInBuildTree(path))))
      excludedPaths.push(path)
    else if (stats.isSymbolicLink()) linkTargets.set(path, fs.readlinkSync(path))
    else if (stats.isFile() && stats.size <= MAX_COPIED_FILE_BYTES) copyFile(path, stats)
    else if (stats.isDirectory() && !UNCOPIED_DIRECTORIES.includes(basename(path))) {
      replaceEntry(path, { digest: DIRECTORY_DIGEST }, (copyPath) => fs.mkdirSync(copyPath))
      copyDirectory(path)
    }
  }
  const copyDirectory = (from: string): void => {
    for (const { name } of readDirectoryEntries(from)) {
      const path = join(from, name)
      try {
        copyEntry(path)
      } catch (error) {
        // Editors and test runners delete their temporary files, and another user's file may be unreadable.
        if (!isSystemError(error) || error.path !== path || !['ENOENT', 'EACCES'].includes(error.code)) throw error
      }
    }
  }

  if (!previousManifest) createRootDirectory(directory, root)
  copyDirectory(directory)
  for (const [path, target] of linkTargets) {
    // Programs outside the sandbox must find generated files through the link too.
    const copiedTarget = manifest[target] ? root + target : target
    replaceEntry(path, { digest: LINK_DIGEST_PREFIX + copiedTarget }, (copyPath) =>
      fs.symlinkSync(copiedTarget, copyPath),
    )
  }
  for (const path of Object.keys(previousManifest ?? {}))
    if (!manifest[path] && isInCopy(path)) fs.rmSync(root + path, { recursive: true, force: true })
  fs.writeFileSync(join(treeDirectory, 'excluded'), excludedPaths.map((path) => `${path}\0`).join(''))
  return manifest
}

/** If `directory` is named through a symbolic link, its real path leads to the same copy. */
function createRootDirectory(directory: string, root: string): void {
  fs.mkdirSync(root + directory, { recursive: true })
  const realPath = fs.realpathSync.native(directory)
  if (fs.existsSync(root + realPath)) return
  fs.mkdirSync(root + dirname(realPath), { recursive: true })
  fs.symlinkSync(relative(dirname(realPath), directory), root + realPath)
}
