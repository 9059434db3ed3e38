import { existsSync } from 'node:fs'
import { basename, dirname, isAbsolute, join, normalize, resolve } from 'node:path'
import type { Frame } from './finding.ts'
import { findFilesByName, findRepositoryRoot, getProjectRoot, listAncestors, SOURCE_NAME } from './project-files.ts'
import { matchSource } from './source-match.ts'

/**
 * Debug information often names a file that does not exist: the path is relative to a build directory, a prefix map
 * changed it, or a text log kept only its base name. Another file is substituted only if there is evidence for it.
 */

/** Marks a relative path that must not be resolved against the working directory. */
const UNKNOWN_DIRECTORY_PREFIX = '.../'
const INSTALLED_OBJECT = /^\/(usr\/(?!local\/|src\/)|s?bin\/|lib)/
const MAX_CACHED_PATH_COUNT = 20_000

const resolvedPathCache = new Map<string, string>()

function splitPath(path: string): string[] {
  return normalize(path)
    .split('/')
    .filter((component) => !['', '.', '..'].includes(component))
}

function getCommonPrefixLength(first: string[], second: string[]): number {
  const mismatchIndex = first.findIndex((component, index) => component !== second[index])
  return mismatchIndex < 0 ? first.length : mismatchIndex
}

/** Returns the paths with the highest score. */
function filterByMaxScore(paths: string[], score: (path: string) => number): string[] {
  const maxScore = Math.max(...paths.map(score))
  return paths.filter((path) => score(path) === maxScore)
}

/** Returns the files with the same base name as `file`, in the project or near `object`. */
function listCandidatePaths(file: string, object: string | undefined): string[] {
  const components = splitPath(file)
  const suffixes = components.map((_, index) => components.slice(index).join('/'))
  const root = getProjectRoot()
  const findExistingUnder = (directories: string[]): string[] =>
    directories
      .flatMap((directory) => suffixes.map((suffix) => join(directory, suffix)))
      .filter((path) => existsSync(path))
  // A log from another machine may be from another project, so its paths must match from this project's root.
  if (object && !existsSync(object)) return findExistingUnder([...new Set([process.cwd(), root])])
  const baseDirectories = object ? [process.cwd(), dirname(object)] : [process.cwd()]
  const roots = [root, ...(object ? [findRepositoryRoot(dirname(object)) ?? root] : [])]
  const indexed = roots.flatMap((directory) => findFilesByName(basename(file), directory))
  const nearby = findExistingUnder(
    baseDirectories.flatMap((baseDirectory) => listAncestors(baseDirectory).slice(0, -1)),
  )
  return [...new Set([...nearby, ...indexed])]
}

function searchSourceFile(file: string, { function: name, line = 1, object }: Frame): string | undefined {
  const recorded = splitPath(file).reverse()
  const getCommonSuffixLength = (path: string): number => getCommonPrefixLength(recorded, splitPath(path).reverse())
  const scoreObjectProximity = (path: string): number =>
    getCommonPrefixLength(splitPath(dirname(path)), splitPath(dirname(object ?? '')))
  const candidates = listCandidatePaths(file, object)
  const matches = new Map(candidates.map((path) => [path, matchSource(path, name, line)]))

  const confirmed = candidates.filter((path) => matches.get(path) === 'yes')
  const scoreInProject = (path: string): number => Number(path.startsWith(`${getProjectRoot()}/`))
  const bestMatches = [getCommonSuffixLength, scoreObjectProximity, scoreInProject].reduce(filterByMaxScore, confirmed)
  if (bestMatches.length > 0) return bestMatches.length === 1 ? bestMatches[0] : undefined

  // No text confirms the function, so the path must match: in a directory too, or from the working directory.
  const [bestMatch, tiedMatch] = filterByMaxScore(candidates, getCommonSuffixLength)
  if (!bestMatch || tiedMatch) return undefined
  const isAsRecorded = bestMatch === resolve(file)
  // Inlining can attribute a line to another function, which is likelier than a same-named file near the object.
  const isLocalBuild = isAsRecorded && object?.startsWith(`${process.cwd()}/`)
  const match =
    isLocalBuild && candidates.length === 1 ? matchSource(bestMatch, undefined, line) : matches.get(bestMatch)
  return match === 'unknown' && (isAsRecorded || getCommonSuffixLength(bestMatch) > 1) ? bestMatch : undefined
}

function locateSourceFile(file: string, frame: Frame): string {
  if (isAbsolute(file) && existsSync(file)) return file
  const isSearchable = SOURCE_NAME.test(file) && !INSTALLED_OBJECT.test(frame.object ?? '') && file.length < 4096
  const found = isSearchable ? searchSourceFile(file, frame) : undefined
  if (found) return found
  return !isAbsolute(file) && existsSync(file) ? `${UNKNOWN_DIRECTORY_PREFIX}${file}` : file
}

/** Returns the path of a frame's file on this machine, or else the recorded path. */
export function resolveSourcePath(file: string, frame: Frame): string {
  const key = [process.cwd(), file, frame.line, frame.function, frame.object].join('\0')
  const path = resolvedPathCache.get(key) ?? locateSourceFile(file, frame)
  if (resolvedPathCache.size >= MAX_CACHED_PATH_COUNT) resolvedPathCache.clear()
  resolvedPathCache.set(key, path)
  return path
}
