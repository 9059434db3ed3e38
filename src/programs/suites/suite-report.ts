import type { Report } from '../../report/report.ts'
import type { ReportedTest } from '../../report/reported-tests.ts'
import { findSelectionIncompleteReasons, type Shard } from '../../report/shards.ts'
import { formatCount } from '../../text.ts'
import type { RegisteredTest } from './registered-test.ts'
import { createNameFilter, findUnmatchedPatterns } from './selection.ts'
import type { TestReportEntry, TestResult } from './test-result.ts'

const MAX_LISTED_TEST_COUNT = 5

export function toReportedTest({ caseName: _, findings: __, ...test }: TestReportEntry): ReportedTest {
  return test
}

function listCaseNames({ name, caseName }: TestReportEntry): string[] {
  return caseName === undefined ? [] : [name, caseName]
}

/** A selected case may be in a test whose cases are not all known, so such a test's failure is never dropped. */
function mayHaveUnknownCases({ entries, incompleteReasons }: TestResult): boolean {
  return (
    incompleteReasons.length > 0 ||
    entries.some(({ caseName, state }) => caseName === undefined && state !== 'passed' && state !== 'skipped')
  )
}

/**
 * Keeps all entries of `namedTests`, and of other tests only the cases that match. A test-level entry is kept with its
 * cases, since it may be the only record of a failure.
 */
export function filterCases(
  results: TestResult[],
  patterns: string[],
  namedTests: readonly RegisteredTest[],
): { results: TestResult[]; unmatchedPatterns: string[] } {
  const names = results.flatMap(({ entries }) => entries.flatMap(listCaseNames))
  const matches = createNameFilter(patterns, names)
  const isSelected = (entry: TestReportEntry): boolean => listCaseNames(entry).some(matches)
  const isNamed = ({ test }: TestResult): boolean =>
    namedTests.some(({ name, origin }) => name === test.name && origin === test.origin)
  const selectedResults = results.flatMap((result) => {
    if (isNamed(result)) return result
    if (!result.entries.some(isSelected) && !mayHaveUnknownCases(result)) return []
    return { ...result, entries: result.entries.filter((entry) => !entry.caseName || isSelected(entry)) }
  })
  return { results: selectedResults, unmatchedPatterns: findUnmatchedPatterns(patterns, names) }
}

function describeUncheckedTests(uncheckedResults: TestResult[]): string {
  const names = uncheckedResults.slice(0, MAX_LISTED_TEST_COUNT).map(({ test }) => test.name)
  const omittedSuffix = uncheckedResults.length > MAX_LISTED_TEST_COUNT ? ', …' : ''
  return `${formatCount(uncheckedResults.length, 'test')} ran none of the project's own programs, so there was nothing to check: ${names.join(', ')}${omittedSuffix}.`
}

export function collectNotes(results: TestResult[]): string[] {
  const notes = [...new Set(results.flatMap((result) => result.notes))]
  const uncheckedResults = results.filter(
    ({ hasPassed, wasChecked, incompleteReasons }) => hasPassed && !wasChecked && incompleteReasons.length === 0,
  )
  return uncheckedResults.length > 0 ? [...notes, describeUncheckedTests(uncheckedResults)] : notes
}

/** With a `shard`, the merge evaluates unmatched patterns and empty runs, since other shards may cover them. */
export function toReport(results: TestResult[], unmatchedPatterns: string[], shard: Shard | undefined): Report {
  const entries = results.flatMap((result) => result.entries)
  const unchecked = [...new Set(results.flatMap(({ incompleteReasons }) => incompleteReasons))]
  const notes = collectNotes(results)
  const checkedNothing = unchecked.length === 0 && !results.some(({ wasChecked }) => wasChecked)
  const selection = {
    ...(unmatchedPatterns.length > 0 && { unmatchedPatterns }),
    ...(checkedNothing && { checkedNothing }),
  }
  if (!shard || shard.count === 1) unchecked.push(...findSelectionIncompleteReasons([selection]))
  return {
    version: 1,
    checker: 'memcheck',
    complete: unchecked.length === 0,
    ...(unchecked.length > 0 && { unchecked }),
    ...(notes.length > 0 && { notes }),
    ...(shard && { shard: { ...shard, ...selection } }),
    tests: entries.map(toReportedTest),
    findings: entries.flatMap(({ findings }) => findings),
  }
}
