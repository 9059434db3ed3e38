import { basename } from 'node:path'
import { createFindings } from '../../findings/create-findings.ts'
import { isError, isLeak } from '../../findings/finding.ts'
import { shortenPath } from '../../findings/format-findings.ts'
import { isLoaderOverread } from '../../findings/frames.ts'
import type { RawFinding } from '../../findings/raw-finding.ts'
import { findSuppression } from '../../findings/suppression-match.ts'
import type { ReportedFinding } from '../../report/report.ts'
import type { LogFilter } from '../../report/report-builder.ts'
import type { ReportedTest } from '../../report/reported-tests.ts'
import { removePreloadFrames } from '../helper-binaries.ts'
import type { AttributedOutcome } from './attribute-findings.ts'
import type { TestOutput } from './output.ts'
import type { RegisteredTest } from './registered-test.ts'

/** One entry of a report: a case, or the test itself. */
export interface TestReportEntry extends ReportedTest {
  /** Absent for the test itself. */
  caseName?: string
  findings: ReportedFinding[]
}

export interface TestResult {
  test: RegisteredTest
  /** Whether the test passed by its build system's rules, regardless of findings. */
  hasPassed: boolean
  /** Whether any of the project's code ran under the checker. */
  wasChecked: boolean
  entries: TestReportEntry[]
  /** Why parts of the test were not checked. */
  incompleteReasons: string[]
  notes: string[]
}

/** Creates a test's report entries, with their `file` and `name`. */
export class ReportEntryFactory {
  readonly #test: RegisteredTest
  readonly #file: string

  /** `program` is the project's program in the test's command, if there is one. */
  constructor(test: RegisteredTest, base: string, program?: string) {
    this.#test = test
    this.#file = shortenPath(test.isStandalone || !program ? test.origin : program, base) || basename(test.origin)
  }

  createEntry(fields: Omit<TestReportEntry, 'file' | 'name' | 'findings'>): TestReportEntry {
    const { name, isStandalone } = this.#test
    const { caseName = name } = fields
    // CMake can register each case as a test, under the case's own name.
    return {
      file: this.#file,
      name: isStandalone || caseName === name ? caseName : `${name} > ${caseName}`,
      ...fields,
      findings: [],
    }
  }
}

export interface ReportEntryContext {
  entryFactory: ReportEntryFactory
  output: TestOutput
  filter: LogFilter
  /** The duration of the whole test. */
  durationMs: number
}

export const UNCERTAIN_REPEAT_REASON =
  'it repeated an earlier error, and the program has too many distinct errors to tell whether that one is suppressed. Fix the other findings first.'
const SEVERITY_ORDER: AttributedOutcome['state'][] = ['failed', 'passed', 'skipped']

function stripPreloadFrames(rawFinding: RawFinding): RawFinding {
  const related = rawFinding.related.map((entry) => ({ ...entry, stack: removePreloadFrames(entry.stack) }))
  return { ...rawFinding, stack: removePreloadFrames(rawFinding.stack), related }
}

function getCaseDurationMs({ testCase }: AttributedOutcome): number {
  return testCase?.end ? (testCase.end.time - testCase.begin.time) / 1000 : 0
}

/** `iterations` are the runs of one case, as in a loop, or else the test itself. */
function toEntry(
  iterations: AttributedOutcome[],
  areLeaksUncertain: boolean,
  { entryFactory, output, filter, durationMs }: ReportEntryContext,
): TestReportEntry {
  const { state, message, testCase } = iterations.toSorted(
    (a, b) => SEVERITY_ORDER.indexOf(a.state) - SEVERITY_ORDER.indexOf(b.state),
  )[0] as AttributedOutcome
  const { suppressions, origins, leakKinds } = filter
  const isWarning = (rawFinding: RawFinding): boolean =>
    (areLeaksUncertain && isLeak(rawFinding)) || (rawFinding.leakKind === 'possible' && !leakKinds.includes('possible'))
  const rawFindings = iterations.flatMap((iteration) => iteration.findings).map(stripPreloadFrames)
  const findings = createFindings(rawFindings, { getCall: () => undefined, isWarning, suppressions, origins })
  const elapsedMs = testCase ? iterations.reduce((sum, iteration) => sum + getCaseDurationMs(iteration), 0) : durationMs
  const entry = entryFactory.createEntry({
    caseName: testCase?.name,
    state: findings.some(isError) ? 'failed' : state,
    duration: Math.round(elapsedMs),
    message,
    output: state === 'failed' ? output.readExcerpt(testCase) : undefined,
  })
  const isReportable = (repeat: RawFinding): boolean =>
    !isLoaderOverread(repeat) && !findSuppression(stripPreloadFrames(repeat), suppressions, {})
  if (entry.state !== 'failed' && iterations.some(({ uncertainRepeats }) => uncertainRepeats?.some(isReportable)))
    Object.assign(entry, { state: 'unchecked', message: UNCERTAIN_REPEAT_REASON })
  return {
    ...entry,
    findings: findings.map((finding) => ({ ...finding, test: { file: entry.file, name: entry.name } })),
  }
}

/** The last entry is the test-level one. */
export function toEntries(attributed: AttributedOutcome[], context: ReportEntryContext): TestReportEntry[] {
  const outcomesByName = Map.groupBy(attributed, ({ testCase }) => testCase?.name)
  // A hand-written main does not say which case failed, and that one may have skipped its clean-up.
  const hasUnattributedFailure = attributed.at(-1)?.state === 'failed' && attributed.at(-1)?.findings.length === 0
  return [...outcomesByName.values()].map((iterations) =>
    toEntry(iterations, hasUnattributedFailure && iterations[0]?.testCase?.framework === 'named', context),
  )
}

/** Creates the result of a test that was not started. */
export function createUnstartedResult(
  test: RegisteredTest,
  base: string,
  state: 'skipped' | 'not-run',
  message: string,
): TestResult {
  const entries = [new ReportEntryFactory(test, base).createEntry({ state, message })]
  const incompleteReasons = state === 'not-run' ? [`${test.name} did not run: ${message}`] : []
  return { test, hasPassed: false, wasChecked: false, entries, incompleteReasons, notes: [] }
}
