import { basename, delimiter, dirname, join } from 'node:path'
import { computeDigest, getFileStamp, getStableStamp, tryRealPath, tryStat } from '../file-stamps.ts'
import type { BuildTree } from './build-tree.ts'
import { isCodeFile } from './detect-build-system.ts'
import { takeEnvironmentSnapshot } from './environment.ts'
import {
  type DirectoryState,
  describeType,
  describeVersion,
  digestFile,
  type FileState,
  getLinkStats,
  type InputSnapshot,
  listRelevantNames,
  NON_INPUT_FILE,
  readIfPermitted,
} from './input-snapshot.ts'
import { OTHER_ROLE, type PathAccess } from './sandbox.ts'
import type { CopyManifest } from './source-copy.ts'
import { HELPERS_DIRECTORY } from './tools.ts'

/** Turns a build's access log into an `InputSnapshot`. */

export interface FinishedBuild {
  tree: BuildTree
  accesses: Map<string, PathAccess>
  copyManifest: CopyManifest
  startTime: number
  /** The sources of the project's libraries, which the build does not run. */
  librarySources: string[]
  previous?: InputSnapshot
}

/** Marks a path that changed during the build. It equals no later state. */
const UNSTABLE = 'unstable'
/** The tools' own modules and shared objects. There are thousands. */
const INSTALLED_FILE = /^\/(usr\/)?(lib\w*|share|s?bin)\/|\/(lib\/python3[^/]*|share\/cmake-[\d.]+)\//
const CMAKE_FILE = /\/CMakeLists\.txt$|\.cmake$/
const MAX_SCRIPT_BYTES = 4 * 1024 * 1024
const EXPLICIT_VARIABLE = /\b(?:getenv|environ(?:\.get)?|printenv|ENV|process\.env)[\s.([{'"]+(\w+)/g
const COMPUTED_VARIABLE = /\bENV[\s{]+\w*\$|\b(?:getenv|environ(?:\.get)?)[([]\s*[^\s'"]/
/** Captures the name of the pattern's directory, unless that is a variable or is omitted. */
const GLOB_WITHOUT_SUFFIX = /(?:(?<![$\w.-])([\w-][\w.-]*\/)|\S\/|(?:GLOB.*|\bin|wildcard)[\s"])[\w-]*\*\.?["'\s;)$]/g
const DIRECTORY_LISTING_CALL =
  /\b(listdir|scandir|iterdir|readdir|os\.walk)\b|(^|[(`']|COMMAND |shell )\s*(find|ls)\b(?!_)/m
const METADATA_QUERY = /\bfile\s*\(\s*(SIZE|TIMESTAMP)\b|\bfs\.size\(/i

function isInstalledFile(path: string, { isExecuted }: PathAccess, { project }: BuildTree): boolean {
  return INSTALLED_FILE.test(path) && !isExecuted && !/\.(a|h|pc)$/.test(path) && !path.startsWith(`${project.dir}/`)
}

/** The text of each build file and script that the build read, and of each source that may be a generator's. */
function* readScripts({ tree, accesses, librarySources }: FinishedBuild): Generator<[path: string, text: string]> {
  const libraryPaths = new Set(librarySources)
  for (const [path, access] of accesses) {
    const isScript = access.contentRoles.includes(OTHER_ROLE) && !isCodeFile(path)
    const mayBeGenerator = access.contentRoles !== '' && /\.(c|cc|cpp)$/.test(path) && !libraryPaths.has(path)
    if (!(isScript || mayBeGenerator) || (INSTALLED_FILE.test(path) && !CMAKE_FILE.test(path))) continue
    const file = access.isWritten ? tree.copyRoot + path : path
    const stats = tryStat(file)
    const content = stats?.isFile() && stats.size <= MAX_SCRIPT_BYTES ? readIfPermitted(file) : undefined
    if (content && !content.includes(0)) yield [path, content.toString('latin1')]
  }
}

function scanScripts(build: FinishedBuild): { names: Set<string>; globSuffixes: string[]; queriesMetadata: boolean } {
  const names = new Set(build.tree.project.args.join(' ').match(/(?<=\$[({]?)\w+|(?<=ENV\{)\w+/g))
  const globSuffixes = new Set<string>()
  let queriesMetadata = false
  for (const [path, text] of readScripts(build)) {
    const addMatches = (set: Set<string>, pattern: RegExp): void => {
      for (const [, match] of text.matchAll(pattern)) set.add(match as string)
    }
    addMatches(names, EXPLICIT_VARIABLE)
    if (INSTALLED_FILE.test(path) || isCodeFile(path)) continue
    // In CMake, ${NAME} is not an environment variable.
    addMatches(names, CMAKE_FILE.test(path) ? /(?:\$\(?|[$\\]\$\{)(\w+)/g : /\$[({]?(\w+)/g)
    if (COMPUTED_VARIABLE.test(text)) addMatches(names, /(\w+)/g)
    addMatches(globSuffixes, /\*[\w-]*(\.\w+)/g)
    queriesMetadata ||= METADATA_QUERY.test(text)
    // A generated script, such as configure, has such patterns for its own temporary files.
    if (build.accesses.get(path)?.isWritten) continue
    for (const [, directory = ''] of text.matchAll(GLOB_WITHOUT_SUFFIX)) globSuffixes.add(`${directory}*`)
    if (DIRECTORY_LISTING_CALL.test(text)) globSuffixes.add('*')
  }
  return { names, globSuffixes: [...globSuffixes], queriesMetadata }
}

function findProgramNames(accesses: Map<string, PathAccess>): Set<string> {
  const searchDirectories = new Set((process.env.PATH ?? '').split(delimiter).map(tryRealPath))
  return new Set(
    [...accesses.keys()].filter((path) => searchDirectories.has(dirname(path))).map((path) => basename(path)),
  )
}

export function takeInputSnapshot(build: FinishedBuild): InputSnapshot {
  const { tree, accesses, copyManifest, startTime, previous } = build
  const { names, globSuffixes, queriesMetadata } = scanScripts(build)
  const previousFiles = new Map(previous?.files.map((file) => [file.path, file]))
  const files: FileState[] = []
  const directories = new Map<string, DirectoryState>()
  const getDirectory = (path: string): DirectoryState =>
    directories.getOrInsertComputed(path, () => {
      return { path, stamp: getStableStamp(tryStat(path), startTime), absentNames: [], installedFiles: [] }
    })
  const isNew = (path: string): boolean => (getLinkStats(path)?.birthtimeMs ?? 0) > startTime
  const isSeenOnlyByGlob = (path: string): boolean =>
    NON_INPUT_FILE.test(path) && accesses.get(dirname(path))?.isListed === true

  for (const [path, access] of accesses) {
    // The tree's key covers memvet's own files.
    if (path.startsWith(HELPERS_DIRECTORY)) continue
    const stats = getLinkStats(path)
    if (access.isListed) {
      const directory = getDirectory(path)
      const entries = listRelevantNames(path, globSuffixes)
      const hasNewEntry = directory.stamp === undefined && entries.some((name) => isNew(join(path, name)))
      directory.listingDigest = hasNewEntry ? UNSTABLE : computeDigest(entries.join('/'))
    }
    const isRead = access.contentRoles !== '' || (queriesMetadata && copyManifest[path] !== undefined)
    if (!stats) {
      if (copyManifest[path]) files.push({ path, type: UNSTABLE })
      else getDirectory(dirname(path)).absentNames.push(basename(path))
    } else if (isInstalledFile(path, access, tree)) {
      getDirectory(dirname(path)).installedFiles.push([basename(path), describeVersion(stats)])
    } else if (isRead && stats.isFile()) {
      const previousFile = previousFiles.get(path)
      const previousDigest = previousFile?.stamp === getFileStamp(stats) ? previousFile.digest : undefined
      const digest = stats.ctimeMs > startTime ? UNSTABLE : (previousDigest ?? digestFile(path, stats))
      files.push({ path, stamp: getStableStamp(stats, startTime), type: describeType(path, stats), digest })
    } else if (!isSeenOnlyByGlob(path)) {
      const type = isNew(path) ? UNSTABLE : describeType(path, stats)
      files.push({ path, stamp: getStableStamp(stats, startTime), type })
    }
  }
  const environment = takeEnvironmentSnapshot(names, findProgramNames(accesses))
  return { files, directories: [...directories.values()], globSuffixes, environment }
}
