import { isMemoryChecker } from '../checkers/descriptors.ts'
import { getErrorMessage, MemvetError } from '../errors.ts'
import type { Bug } from '../findings/bugs.ts'
import { FINDING_KINDS, type Finding, isError } from '../findings/finding.ts'
import { shortenPath } from '../findings/format-findings.ts'
import { isSuppressionUsage, mergeSuppressionUsage, type SuppressionUsage } from '../findings/suppression-usage.ts'
import { isObject } from '../options.ts'
import { formatCount } from '../text.ts'
import { type Coverage, isCoverage, mergeCoverage } from './coverage.ts'
import { type HeapPeak, isHeapPeak, selectHighestPeak } from './heap-peak.ts'
import { formatTestTitle, isReportedTest, type ReportedTest, summariseTests } from './reported-tests.ts'
import { findMergeIncompleteReasons, isShard, type Shard } from './shards.ts'

export interface ReportedFinding extends Finding {
  test?: { file: string; name: string }
}

/** The JSON report, from which every other format is generated. */
export interface Report {
  version: 1
  /** The checker's name. Several names are joined with `+`. */
  checker: string
  /** False if any code was not checked. An empty `findings` then does not mean that the run was clean. */
  complete: boolean
  /** The known reasons why the report is incomplete, one sentence each. */
  unchecked?: string[]
  /** Informational messages that do not make the report incomplete. */
  notes?: string[]
  /** The project's own C tests and their cases, if they were run. */
  tests?: ReportedTest[]
  /** The number of C calls that were checked, if known. */
  calls?: number
  /** Present if the report covers one shard of a run. `complete` then applies to that shard only. */
  shard?: Shard
  /** Present if a filter selected only some of the tests. */
  filtered?: true
  /** Each entry of the suppression files that applied. */
  suppressions?: SuppressionUsage[]
  /** The coverage of the C code, if it was measured. */
  coverage?: Coverage
  /** From `memvet hunt`: the heap at its peak. */
  peak?: HeapPeak
  findings: ReportedFinding[]
}

export function getTestTitles(bug: Bug<ReportedFinding> & { consequences?: Bug<ReportedFinding>[] }): string[] {
  const occurrences = [bug, ...(bug.consequences ?? [])].flatMap((member) => member.occurrences)
  return [...new Set(occurrences.flatMap(({ test }) => (test ? formatTestTitle(test) : [])))]
}

/** Whether the report has an error finding or a failed C test. */
export function hasFailed({ findings, tests = [] }: Report): boolean {
  return findings.some(isError) || tests.some(({ state }) => state === 'failed')
}

/** Returns one line that states what was checked, and counts the findings by kind. */
export function summariseReport({ checker, complete, calls, tests, findings, suppressions = [] }: Report): string {
  const suppressedCount = suppressions.reduce((sum, { matchCount }) => sum + matchCount, 0)
  const errors = findings.filter(isError)
  const kinds = FINDING_KINDS.map(
    (kind) => [kind, errors.filter((finding) => finding.kind === kind).length] as const,
  ).filter(([, findingCount]) => findingCount > 0)
  const checkers = checker.split('+').filter(isMemoryChecker).join('+')
  if (!isMemoryChecker(checker)) return `nothing was checked (checker: '${checker}')`
  if (calls === 0 && !tests && findings.length === 0) return 'no C call was made, so nothing was checked'
  const parts = [
    tests && summariseTests(tests),
    calls === undefined ? `checked by ${checker}` : `${formatCount(calls, 'call')} checked by ${checkers}`,
    errors.length > 0
      ? `${formatCount(errors.length, 'finding')} (${kinds.map(([kind, findingCount]) => `${findingCount} ${kind}`).join(', ')})`
      : 'no findings',
    findings.length > errors.length && formatCount(findings.length - errors.length, 'warning'),
    suppressedCount > 0 && `${suppressedCount} suppressed`,
    !complete && 'incomplete: some code was not checked',
  ]
  return parts.filter(Boolean).join(', ')
}

/** Returns a message for each entry that matched nothing, or none for a partial run, which is inconclusive. */
export function describeUnusedSuppressions({ complete, shard, filtered, suppressions = [] }: Report): string[] {
  if (!complete || shard || filtered) return []
  return suppressions
    .filter(({ matchCount }) => matchCount === 0)
    .map(({ name, file, line }) => `the suppression "${name}" at ${shortenPath(file)}:${line} matched nothing.`)
}

function mergeReportCoverage(reports: Report[]): Coverage | undefined {
  const parts = reports.flatMap(({ coverage }) => coverage ?? [])
  if (parts.length === 0) return undefined
  const merged = mergeCoverage(parts, process.cwd())
  if (parts.length < reports.length) merged.gaps.push('some of the merged reports were made without coverage.')
  return merged
}

export function mergeReports(reports: Report[]): Report {
  const hasCallCounts = reports.every(({ calls }) => calls !== undefined)
  const unchecked = [...new Set(reports.flatMap((report) => report.unchecked ?? []))]
  unchecked.push(...findMergeIncompleteReasons(reports))
  const suppressions = mergeSuppressionUsage(reports.flatMap((report) => report.suppressions ?? []))
  const notes = [...new Set(reports.flatMap((report) => report.notes ?? []))]
  const coverage = mergeReportCoverage(reports)
  const listsTests = reports.some(({ tests }) => tests)
  return {
    version: 1,
    checker: [...new Set(reports.flatMap(({ checker }) => checker.split('+')))].sort().join('+'),
    complete: reports.every(({ complete }) => complete) && unchecked.length === 0,
    ...(unchecked.length > 0 && { unchecked }),
    ...(notes.length > 0 && { notes }),
    ...(listsTests && { tests: reports.flatMap(({ tests = [] }) => tests) }),
    calls: hasCallCounts ? reports.reduce((sum, { calls = 0 }) => sum + calls, 0) : undefined,
    ...(reports.some(({ filtered }) => filtered) && { filtered: true }),
    ...(suppressions.length > 0 && { suppressions }),
    ...(coverage && { coverage }),
    ...selectHighestPeak(reports),
    findings: reports.flatMap(({ findings }) => findings),
  }
}

export function parseReport(text: string, path: string): Report {
  const createInvalidReportError = (reason: string): MemvetError =>
    new MemvetError('INVALID_REPORT', `${path} is not a memvet report: ${reason}.`)
  let report: unknown
  try {
    report = JSON.parse(text)
  } catch (error) {
    throw createInvalidReportError(getErrorMessage(error))
  }
  if (!isObject(report) || !Array.isArray(report.findings) || typeof report.checker !== 'string')
    throw createInvalidReportError('it has no "checker" and "findings"')
  if (report.version !== 1)
    throw createInvalidReportError(`its version is ${report.version}, and this memvet reads version 1. Upgrade memvet`)
  const isStack = (stack: unknown): boolean => Array.isArray(stack) && stack.every(isObject)
  const isEntry = (entry: unknown): entry is Record<string, unknown> =>
    isObject(entry) && typeof entry.message === 'string' && isStack(entry.stack)
  const invalidIndex = report.findings.findIndex(
    (finding) =>
      !(
        isEntry(finding) &&
        typeof finding.kind === 'string' &&
        /^(error|warning)$/.test(`${finding.severity}`) &&
        Array.isArray(finding.related) &&
        finding.related.every(isEntry)
      ),
  )
  if (invalidIndex >= 0)
    throw createInvalidReportError(`finding ${invalidIndex + 1} lacks its kind, message, severity or stacks`)
  for (const field of ['unchecked', 'notes']) {
    const messages = report[field] ?? []
    if (!Array.isArray(messages) || messages.some((message) => typeof message !== 'string'))
      throw createInvalidReportError(`its "${field}" is not an array of strings`)
  }
  const { tests = [], suppressions = [] } = report
  if (!Array.isArray(suppressions) || !suppressions.every(isSuppressionUsage))
    throw createInvalidReportError('its "suppressions" is not a list of entries with match counts')
  if (report.shard !== undefined && !isShard(report.shard))
    throw createInvalidReportError('its "shard" lacks its index or its count')
  if (!Array.isArray(tests) || !tests.every(isReportedTest))
    throw createInvalidReportError('its "tests" is not a list of tests')
  if (report.coverage !== undefined && !isCoverage(report.coverage))
    throw createInvalidReportError('its "coverage" is damaged')
  if (report.peak !== undefined && !isHeapPeak(report.peak))
    throw createInvalidReportError('its "peak" lacks its amounts or its sites')
  for (const finding of report.findings) restoreSummary(finding)
  return { ...(report as unknown as Report), complete: report.complete === true }
}

/** Derives `summary` for older reports that lack it. It is non-enumerable, so the report is written back unchanged. */
function restoreSummary(finding: Finding): void {
  if (typeof finding.summary === 'string' && finding.message.startsWith(finding.summary)) return
  const [value] = finding.message.split(/\. | \(Seen before|\.$/)
  Object.defineProperty(finding, 'summary', { value, enumerable: false })
}
