import { basename, isAbsolute } from 'node:path'
import { isFile, isInBuildTree, readSource } from '../../../src/entries/builds.ts'
import { type BuildStrategy, normalizeLibraryName } from './build-strategy.ts'
import {
  findFiles,
  findNonGeneratedFiles,
  findSkipReason,
  getStem,
  isConsumerCode,
  isVendored,
  parseIncludes,
  readCodeWithoutComments,
  SOURCE_GLOB,
  toRelativePath,
} from './classify-files.ts'

/** Ranks a project's headers by how likely each is to be its public header. */

export interface HeaderCandidate {
  /** A value for the `header` option. A header that the build generates is in angle brackets. */
  header: string
  file: string
  /** Whether the user named the header, or its name matches the project's. */
  isNamed: boolean
  /** The criteria that raised the header's score, as text for the user. */
  rankingReasons: string[]
}

const INTERNAL_HEADER_PATH =
  /(^|[/_.-])(internal|private|priv|impl|int|p|config|conf|compat|port|export|version)([/_.-]|$)/i
/** A sample of this size is enough to find the most included header. */
const MAX_SAMPLED_FILE_COUNT = 300

/** Maps each header name to how often `files` include it, normalised so that the maximum is 1. */
function computeIncludeFrequencies(files: string[], names: Set<string>): Map<string, number> {
  const counts = new Map<string, number>()
  for (const file of files.slice(0, MAX_SAMPLED_FILE_COUNT)) {
    const included = parseIncludes(readSource(file)).map(({ name }) => basename(name))
    for (const name of included.filter((includedName) => names.has(includedName)))
      counts.set(name, (counts.get(name) ?? 0) + 1)
  }
  const maxCount = Math.max(...counts.values())
  return new Map([...counts].map(([name, count]) => [name, count / maxCount]))
}

function findGeneratedHeaders(installed: string[], sourceHeaders: string[]): string[] {
  const isGenerated = (path: string): boolean => isInBuildTree(path) && path.endsWith('.h') && isFile(path)
  // Some builds only copy a source header to the directory that they install it from.
  return installed.filter(
    (path) => isGenerated(path) && !sourceHeaders.some((header) => basename(header) === basename(path)),
  )
}

function isInstalled(file: string, installed: string[]): boolean {
  return installed.some((path) =>
    isInBuildTree(path) ? basename(path) === basename(file) : `${file}/`.startsWith(`${toRelativePath(path)}/`),
  )
}

export function rankHeaders({
  names,
  installedHeaders = [],
}: Pick<BuildStrategy, 'names' | 'installedHeaders'>): HeaderCandidate[] {
  const sourceHeaders = findNonGeneratedFiles('**/*.h').filter(
    (header) => !findSkipReason(header) || isInstalled(header, installedHeaders),
  )
  const files = [...sourceHeaders, ...findGeneratedHeaders(installedHeaders, sourceHeaders)]
  const fileNames = new Set(files.map((file) => basename(file)))
  const sources = findFiles(SOURCE_GLOB)
  const consumerFrequencies = computeIncludeFrequencies(
    [...findFiles('[Rr][Ee][Aa][Dd][Mm][Ee]*'), ...sources.filter(isConsumerCode)],
    fileNames,
  )
  const overallFrequencies = computeIncludeFrequencies(sources, fileNames)
  const projectNames = [...names, basename(process.cwd())].map(normalizeLibraryName).filter(Boolean)
  const scored = files.map((file) => {
    const name = normalizeLibraryName(getStem(file))
    const consumerFrequency = consumerFrequencies.get(basename(file)) ?? 0
    const isNamed = projectNames.includes(name)
    const hasSimilarName =
      name.length > 2 && projectNames.some((other) => other.startsWith(name) || other.endsWith(name))
    const criteria: [points: number, reason?: string][] = [
      [10 * Number(isInstalled(file, installedHeaders)), 'the build installs it'],
      [isNamed ? 8 : 3 * Number(hasSimilarName), 'it is named like the project'],
      [2 * Number(/(^|\/)(include|public)\//.test(file) && !isAbsolute(file)), 'it is in the include directory'],
      [4 * consumerFrequency, consumerFrequency === 1 ? 'the tests and examples include it most' : undefined],
      [1.5 * (overallFrequencies.get(basename(file)) ?? 0)],
      [Number(sources.some((source) => getStem(source) === getStem(file))), 'a source has its name'],
      [-6 * Number(INTERNAL_HEADER_PATH.test(isAbsolute(file) ? basename(file) : file) && !isNamed)],
      [-8 * Number(!isAbsolute(file) && isVendored(file))],
      [Math.min(readCodeWithoutComments(file).split(');').length, 100) / 100],
    ]
    const header = isAbsolute(file) ? `<${/.*\/include\/(.+)/.exec(file)?.[1] ?? basename(file)}>` : file
    const rankingReasons = criteria.flatMap(([points, reason]) => (points > 0 && reason ? reason : []))
    return { header, file, isNamed, rankingReasons, score: criteria.reduce((sum, [points]) => sum + points, 0) }
  })
  return scored.sort((a, b) => b.score - a.score)
}

/** Returns the headers that include `file` and seem to declare the constructor that it lacks, like Lua's lauxlib.h. */
export function findConstructorHeaders({ file }: HeaderCandidate, ranked: HeaderCandidate[]): HeaderCandidate[] {
  return ranked.filter((other) => {
    const code = readCodeWithoutComments(other.file)
    const includesCandidate = parseIncludes(code).some(({ name }) => basename(name) === basename(file))
    return includesCandidate && /(new|create)\w*\)?\s*\(\s*void\s*\)/i.test(code)
  })
}
