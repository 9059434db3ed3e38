import { ReportBuilder } from '../../report/report-builder.ts'
import { readTimelines } from '../cases/read-timelines.ts'
import { listImages } from '../run-directory.ts'
import { DEFAULT_WAIT_MS, describeLeakedProcesses } from '../run-program.ts'
import type { ProgramExitStatus } from '../subreaper.ts'
import { attributeFindings } from './attribute-findings.ts'
import { explainIgnoredLeaks, explainNeverRun, explainUndetectedCases } from './explain-missing-cases.ts'
import type { TestLaunch } from './launch.ts'
import type { TestOutcome } from './outcome.ts'
import type { TestOutput } from './output.ts'
import type { RegisteredTest } from './registered-test.ts'
import type { TestOptions } from './test-options.ts'
import {
  ReportEntryFactory,
  type TestReportEntry,
  type TestResult,
  toEntries,
  UNCERTAIN_REPEAT_REASON,
} from './test-result.ts'
import { describeUncheckedPrograms } from './unchecked-programs.ts'

export interface TestTermination {
  exitStatus: ProgramExitStatus
  durationMs: number
  /** The timeout, if it expired. */
  expiredTimeoutMs?: number
}

interface TestRunData extends TestTermination {
  directory: string
  output: TestOutput
  outcome: TestOutcome
  expectsFailure: boolean
}

/** A test needs an entry of its own only if it has no cases, or if something went wrong outside them. */
function addTestLevelEntry(entries: TestReportEntry[], testEntry: TestReportEntry): void {
  if (entries.length > 0 && testEntry.state === 'passed' && testEntry.findings.length === 0) return
  // CMake can register each case as a test, under the case's own name.
  const sameNameEntry = entries.find(({ name }) => name === testEntry.name)
  if (!sameNameEntry) return void entries.push(testEntry)
  sameNameEntry.findings.push(...testEntry.findings)
  if (testEntry.state !== 'passed' && sameNameEntry.state !== 'failed')
    Object.assign(sameNameEntry, { state: testEntry.state, message: testEntry.message, output: testEntry.output })
}

export async function evaluateTest(
  test: RegisteredTest,
  launch: TestLaunch,
  runData: TestRunData,
  options: TestOptions,
): Promise<TestResult> {
  const { directory, output, exitStatus, durationMs, expiredTimeoutMs, outcome, expectsFailure } = runData
  const { base, filter, cases: globs = [], wait = DEFAULT_WAIT_MS } = options
  const reportBuilder = new ReportBuilder(filter)
  const images = listImages(directory)
  const timelines = readTimelines(images, reportBuilder, filter)
  const uncheckedPrograms = describeUncheckedPrograms(directory, images, launch.directPrograms)
  if (exitStatus.leakedProcessCount > 0)
    reportBuilder.addIncompleteReason(describeLeakedProcesses(exitStatus.leakedProcessCount, wait))

  const { attributed, topLevelTimelines } = attributeFindings({ timelines, outcome, expectsFailure, expiredTimeoutMs })
  const entryFactory = new ReportEntryFactory(test, base, launch.programs[0])
  const entries = toEntries(attributed, { entryFactory, output, durationMs, filter })
  const uncertain = entries.filter(({ message }) => message === UNCERTAIN_REPEAT_REASON)
  const testEntry = entries.pop() as TestReportEntry

  const args = launch.directPrograms.length > 0 ? launch.command.slice(1) : undefined
  const isEarlyExitExpected = outcome.state === 'skipped' || (outcome.state === 'passed' && expectsFailure)
  const neverRun = await explainNeverRun(isEarlyExitExpected ? [] : topLevelTimelines, {
    args,
    cwd: test.cwd,
    env: launch.env,
    globs,
  })
  for (const caseName of neverRun.names)
    entries.push(entryFactory.createEntry({ caseName, state: 'not-run', message: 'the program stopped before it' }))

  const uncheckedReasons = [
    ...uncheckedPrograms,
    ...explainIgnoredLeaks(topLevelTimelines, globs, outcome),
    ...(reportBuilder.buildReport().unchecked ?? []),
  ]
  if (uncheckedReasons.length > 0 && testEntry.state === 'passed')
    Object.assign(testEntry, { state: 'unchecked', message: uncheckedReasons.join('\n') })
  addTestLevelEntry(entries, testEntry)
  const incompleteReasons = [...uncheckedReasons, ...neverRun.incompleteReasons].map((reason) =>
    test.isStandalone ? reason : `${test.name}: ${reason}`,
  )
  incompleteReasons.push(...uncertain.map(({ name }) => `${name}: ${UNCERTAIN_REPEAT_REASON}`))
  const notes = explainUndetectedCases(topLevelTimelines, globs, testEntry.findings.length > 0)
  return {
    test,
    hasPassed: outcome.state === 'passed',
    wasChecked: timelines.length > 0,
    entries,
    incompleteReasons,
    notes,
  }
}
