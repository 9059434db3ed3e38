import { readdirSync } from 'node:fs'
import { basename, dirname, isAbsolute, join, relative, resolve } from 'node:path'
import { getBuildTreeDirectory, isInBuildTree } from '../build/cache.ts'
import { isSystemFile } from '../build/coverage-detection.ts'
import { isFile, resolvePhysicalPath, tryRealPath, tryStat } from '../build/file-stamps.ts'
import { listAncestors } from '../findings/project-files.ts'
import { toList } from '../options.ts'
import { packageRoot } from '../package.ts'

/** Which of the user's files a name in the notes stands for. */

/** The names that memvet and the compiler give to code that has no file. */
const GENERATED_SOURCE_NAME = /(^|\/)(memvet-(shim|addresses)|<.*>)$/

/** A project is built from a copy, in a directory of its tree that the original's whole path follows. */
function toOriginalPath(path: string): string {
  if (!isInBuildTree(path)) return path
  // The path may go through a link that stands for a directory with an unsafe name.
  const realPath = join(tryRealPath(dirname(path)) ?? dirname(path), basename(path))
  if (!isInBuildTree(realPath)) return realPath
  const original = `/${realPath.slice(getBuildTreeDirectory('').length).split('/').slice(2).join('/')}`
  return isFile(original) ? original : path
}

/** The cache may be a directory that the project is in too. */
function isInCacheEntry(path: string): boolean {
  return /^[a-z]+-[\da-f]{32}\b/.test(relative(dirname(getBuildTreeDirectory('')), path))
}

function isUserFile(path: string): boolean {
  return !isSystemFile(path) && !isInCacheEntry(path) && !path.startsWith(join(packageRoot, 'include/'))
}

/** Whether it is memvet's code, the system's, or what a project's build generated. */
export function isExternalSource(source: string): boolean {
  return GENERATED_SOURCE_NAME.test(source) || (isAbsolute(source) && !isUserFile(toOriginalPath(resolve(source))))
}

/**
 * `directory` is where the compiler ran. clang does not say, and a build may have been moved, so the source is also looked
 * for from the unit's object upwards.
 */
export function findSource(source: string, directory: string | undefined, gcdaPath: string): string | undefined {
  const isBuiltByMemvet = !isUserFile(gcdaPath) && !isInBuildTree(gcdaPath)
  const ancestorDirectories = isBuiltByMemvet ? [] : listAncestors(dirname(gcdaPath))
  const sourcePath = [...toList(directory), ...ancestorDirectories, process.cwd()]
    .map((baseDirectory) => resolvePhysicalPath(baseDirectory, source))
    .find(isFile)
  return sourcePath && tryRealPath(toOriginalPath(sourcePath))
}

/** Whether the user has changed the source since they built it. memvet keeps its own builds up to date. */
export function isNewerThanBuild(path: string, gcnoPath: string): boolean {
  const [sourceMtime, gcnoMtime] = [path, gcnoPath].map((file) => tryStat(file)?.mtimeMs)
  return isUserFile(gcnoPath) && sourceMtime !== undefined && gcnoMtime !== undefined && sourceMtime > gcnoMtime
}

/** The C files in the directories of the measured ones that are not among them. */
export function findUnbuiltSiblings(measuredPaths: string[]): string[] {
  const measuredSet = new Set(measuredPaths)
  const directories = new Set(measuredPaths.filter((path) => path.endsWith('.c')).map((path) => dirname(path)))
  const paths = [...directories].flatMap((directory) => readdirSync(directory).map((name) => join(directory, name)))
  return paths.filter((path) => path.endsWith('.c') && isFile(path) && !measuredSet.has(tryRealPath(path) ?? path))
}
