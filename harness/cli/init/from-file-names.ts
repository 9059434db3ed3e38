import { basename, dirname } from 'node:path'
import type { LoadOptions } from '../../../src/entries/basics.ts'
import type { BuildStrategy } from './build-strategy.ts'
import {
  definesMain,
  findNonGeneratedFiles,
  findSkipReason,
  formatTruncatedList,
  getStem,
  parseIncludes,
  readCodeWithoutComments,
  SOURCE_GLOB,
  stripConditionalBlocks,
} from './classify-files.ts'
import { inferIncludeDirs } from './include-dirs.ts'

/** The fallback strategy: the library consists of every source file that no heuristic excludes. */

const OTHER_PLATFORM_HEADER = /^(windows|winsock2?|io|direct|conio)\.h$|^(mach|CoreFoundation)\//i

/** Returns the macro that enables the definitions in a single-header library. */
export function findImplementationMacro(header: string): string | undefined {
  const code = readCodeWithoutComments(header)
  const conditionLines = [...code.matchAll(/^[ \t]*#[ \t]*(?:ifdef[ \t]+\w+|if\b.*)/gm)].map(([line]) => line)
  const names = conditionLines.flatMap((line) => line.match(/\b\w+_(?:IMPLEMENTATION|IMPLEMENT|IMPL|DEFINE)\b/g) ?? [])
  const isUserDefined = (name: string): boolean => !new RegExp(`^#[ \\t]*define[ \\t]+${name}\\b`, 'm').test(code)
  return names.find((name) => name.endsWith('_IMPLEMENTATION')) ?? names.find(isUserDefined)
}

function partitionSources(): { selected: string[]; skipped: Map<string, string[]> } {
  const allSources = findNonGeneratedFiles(SOURCE_GLOB)
  const candidates = allSources.filter((source) => !findSkipReason(source))
  const includes = new Map(candidates.map((source) => [source, parseIncludes(readCodeWithoutComments(source))]))
  const getIncludedSources = (source: string): string[] =>
    (includes.get(source) ?? []).map(({ name }) => basename(name)).filter((name) => name.endsWith('.c'))
  const isAmalgamation = (source: string): boolean =>
    getIncludedSources(source).length > Math.max(2, candidates.length / 2)
  const includedSourceNames = new Set(
    candidates.filter((source) => !isAmalgamation(source)).flatMap(getIncludedSources),
  )
  const findExclusionReason = (source: string): string | undefined => {
    if (!includes.has(source)) return findSkipReason(source)
    if (definesMain(source)) return 'programs'
    if (isAmalgamation(source) || includedSourceNames.has(basename(source))) return 'the same code as other sources'
    const unconditionalIncludes = parseIncludes(stripConditionalBlocks(readCodeWithoutComments(source)))
    return unconditionalIncludes.some(({ name, isQuoted }) => !isQuoted && OTHER_PLATFORM_HEADER.test(name))
      ? 'for another platform'
      : undefined
  }
  const selected: string[] = []
  const skipped = new Map<string, string[]>()
  for (const source of allSources) {
    const reason = findExclusionReason(source)
    if (reason) skipped.set(reason, [...(skipped.get(reason) ?? []), source])
    else selected.push(source)
  }
  return { selected, skipped }
}

export function createHeuristicStrategy(): BuildStrategy {
  const { selected, skipped } = partitionSources()
  const getOptionCandidates = (header: string): LoadOptions[] => {
    const toLoadOptions = (sources: string[]): LoadOptions => ({
      sources,
      includeDirs: inferIncludeDirs([header, ...sources]),
    })
    const sameStemSources = selected.filter((source) => getStem(source) === getStem(header))
    const sameDirectorySources = selected.filter((source) => dirname(source) === dirname(header))
    // With no sources, `detectProject` defines the header's implementation macro.
    if (sameStemSources.length === 0 && findImplementationMacro(header))
      return [toLoadOptions([]), toLoadOptions(selected)]
    return [selected, ...[sameDirectorySources, sameStemSources].filter((sources) => sources.length > 0)].map(
      toLoadOptions,
    )
  }
  const remarks = [...skipped].map(([reason, sources]) => `Left out as ${reason}: ${formatTruncatedList(sources)}.`)
  return { origin: "by a guess from its files' names and #include lines", names: [], remarks, getOptionCandidates }
}
