import { readFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { computeDigest, isFile } from '../build/file-stamps.ts'
import { shortenPath } from '../findings/format-findings.ts'
import { isObject } from '../options.ts'
import { formatCount } from '../text.ts'

/** The execution counts of one source file's lines, branches and functions. */
export interface FileCounts {
  /** By line number. A line with no code is absent. */
  lines: Record<number, number>
  /**
   * By line number: how often each of the line's branches was taken. Builds with different flags can give a line
   * different branches, so there is one list for each branch count.
   */
  branches: Record<number, number[][]>
  functions: { name: string; line: number; count: number }[]
}

export interface FileCoverage extends FileCounts {
  path: string
  /** The digest of the source text that the counts belong to. */
  digest: string
}

export interface Coverage {
  /** The working directory of the run. */
  root: string
  files: FileCoverage[]
  /** The C files in the same directories as `files` that belong to no measured library or program. */
  unbuilt: string[]
  /** The reasons why the coverage is incomplete, one sentence each. */
  gaps: string[]
}

export interface CoverageRatio {
  covered: number
  total: number
}

export type CoverageRatios = Record<'lines' | 'branches' | 'functions', CoverageRatio>

export function createEmptyCounts(): FileCounts {
  return { lines: {}, branches: {}, functions: [] }
}

export function addBranches({ branches }: FileCounts, line: number, branchCounts: number[]): void {
  const lists = branches[line] ?? []
  const sameLengthList = lists.find((list) => list.length === branchCounts.length)
  const sum = branchCounts.map((hitCount, index) => hitCount + (sameLengthList?.[index] ?? 0))
  branches[line] = [...lists.filter((list) => list !== sameLengthList), sum].sort((a, b) => a.length - b.length)
}

export function addCounts(total: FileCounts, addend: FileCounts): void {
  for (const [line, hitCount] of Object.entries(addend.lines)) total.lines[+line] = (total.lines[+line] ?? 0) + hitCount
  for (const [line, lists] of Object.entries(addend.branches))
    for (const branchCounts of lists) addBranches(total, +line, branchCounts)
  const byName = new Map<string, FileCounts['functions'][number]>()
  for (const { name, line, count } of [...total.functions, ...addend.functions]) {
    const existing = byName.get(name)
    byName.set(name, { name, line: Math.min(line, existing?.line ?? line), count: count + (existing?.count ?? 0) })
  }
  total.functions = [...byName.values()].sort((a, b) => a.line - b.line || (a.name < b.name ? -1 : 1))
}

export function hashSourceFile(path: string): string | undefined {
  try {
    return isFile(path) ? computeDigest(readFileSync(path)) : undefined
  } catch {
    return undefined
  }
}

/** A shard may have run in another checkout. Returns the same relative path under `root`, if that file exists. */
function relocatePath(path: string, originalRoot: string, root: string): string {
  const localPath = join(root, relative(originalRoot, path))
  return path.startsWith(`${originalRoot}/`) && isFile(localPath) ? localPath : path
}

/** Sums the counts of several runs. */
export function mergeCoverage(parts: Coverage[], root: string): Coverage {
  const files = new Map<string, FileCoverage>()
  const incompleteReasons = new Set(parts.flatMap((part) => part.gaps))
  for (const part of parts) {
    for (const file of part.files) {
      const relocatedPath = relocatePath(file.path, part.root, root)
      const path =
        relocatedPath !== file.path && hashSourceFile(relocatedPath) === file.digest ? relocatedPath : file.path
      const total = files.get(path) ?? { path, digest: file.digest, ...createEmptyCounts() }
      files.set(path, total)
      if (total.digest === file.digest) addCounts(total, file)
      else
        incompleteReasons.add(
          `${shortenPath(path, root)} differs between the merged runs, so only those with its first text count.`,
        )
    }
  }
  const unbuilt = new Set(parts.flatMap((part) => part.unbuilt.map((path) => relocatePath(path, part.root, root))))
  return {
    root,
    files: [...files.values()].sort((a, b) => (a.path < b.path ? -1 : 1)),
    unbuilt: [...unbuilt].filter((path) => !files.has(path)).sort(),
    gaps: [...incompleteReasons],
  }
}

export function computeCoverageRatios(files: FileCounts[]): CoverageRatios {
  const toRatio = (counts: number[]): CoverageRatio => ({
    covered: counts.filter(Boolean).length,
    total: counts.length,
  })
  return {
    lines: toRatio(files.flatMap(({ lines }) => Object.values(lines))),
    branches: toRatio(files.flatMap(({ branches }) => Object.values(branches).flat(2))),
    functions: toRatio(files.flatMap(({ functions }) => functions.map((entry) => entry.count))),
  }
}

/** As in gcov, a partial ratio is never rounded to 0% or 100%. */
export function formatPercentage({ covered, total }: CoverageRatio): string {
  if (covered === total || covered === 0) return covered === 0 ? '0%' : '100%'
  return `${Math.min(Math.max((100 * covered) / total, 0.1), 99.9).toFixed(1)}%`
}

export function summariseCoverage({ files, unbuilt }: Coverage): string {
  if (files.length === 0) return 'no C code was measured'
  const ratios = Object.entries(computeCoverageRatios(files)).filter(([, { total }]) => total > 0)
  const parts = ratios.map(([name, ratio]) => `${formatPercentage(ratio)} of ${name} (${ratio.covered}/${ratio.total})`)
  const unbuiltSuffix =
    unbuilt.length > 0 ? `; this leaves out ${formatCount(unbuilt.length, 'C file')} that no test builds` : ''
  return `${parts.join(', ')}${unbuiltSuffix}`
}

const isCount = (value: unknown): boolean => typeof value === 'number' && value >= 0 && Number.isInteger(value)
const isString = (value: unknown): boolean => typeof value === 'string'
const isArrayOf = (value: unknown, isValidItem: (item: unknown) => boolean): boolean =>
  Array.isArray(value) && value.every(isValidItem)
const isLineMap = (value: unknown, isValidItem: (item: unknown) => boolean): boolean =>
  isObject(value) && Object.entries(value).every(([line, item]) => /^[1-9]\d{0,9}$/.test(line) && isValidItem(item))

function isFileCoverage(file: unknown): boolean {
  if (!isObject(file) || !isString(file.path) || !isString(file.digest) || !isLineMap(file.lines, isCount)) return false
  return (
    isLineMap(file.branches, (lists) => isArrayOf(lists, (branchCounts) => isArrayOf(branchCounts, isCount))) &&
    isArrayOf(
      file.functions,
      (entry) => isObject(entry) && isString(entry.name) && isCount(entry.line) && isCount(entry.count),
    )
  )
}

export function isCoverage(value: unknown): value is Coverage {
  if (!isObject(value) || !isString(value.root)) return false
  return isArrayOf(value.files, isFileCoverage) && isArrayOf(value.unbuilt, isString) && isArrayOf(value.gaps, isString)
}
