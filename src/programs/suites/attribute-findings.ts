import { isLeak } from '../../findings/finding.ts'
import type { RawFinding } from '../../findings/raw-finding.ts'
import type { AttributionScope, ObservedCase } from '../cases/attribution-scope.ts'
import type { ProcessTimeline } from '../cases/timeline.ts'
import type { TestOutcome } from './outcome.ts'

/** Attributes each finding to a case or to its test, and drops the leaks and crashes that are expected. */

export interface AttributedOutcome extends TestOutcome, AttributionScope {
  /** Absent for the test itself, which owns everything outside its cases. */
  testCase?: ObservedCase
}

export interface CompletedTestRun {
  timelines: ProcessTimeline[]
  outcome: TestOutcome
  /** The test passes if its cases fail. */
  expectsFailure: boolean
  /** The timeout, if it expired. */
  expiredTimeoutMs?: number
}

function wasOpenAt({ begin, end }: ObservedCase, time: number): boolean {
  return begin.time <= time && (!end || time <= end.time)
}

/** The outermost case that started a process, by a fork or through any number of other programs. */
function findEnclosingCase(
  { startEvent }: ProcessTimeline,
  timelinesByPid: Map<number, ProcessTimeline[]>,
): ObservedCase | undefined {
  const ancestors = startEvent?.ancestors.flatMap((pid) => timelinesByPid.get(pid) ?? []) ?? []
  const openCases = ancestors.flatMap(({ cases }) =>
    cases.filter((testCase) => wasOpenAt(testCase, startEvent?.time ?? 0)),
  )
  return openCases.sort((a, b) => a.begin.time - b.begin.time)[0]
}

function createTimeoutFinding(expiredTimeoutMs: number, timelines: ProcessTimeline[]): RawFinding {
  const advice = 'If this is no endless loop or deadlock, raise --timeout-scale or --timeout.'
  const stack = timelines.findLast(({ signal }) => signal)?.signal?.stack ?? []
  return {
    kind: 'timeout',
    what: `timed out after ${expiredTimeoutMs} ms`,
    advice,
    stack,
    related: [],
    rule: 'Memvet:Timeout',
  }
}

function createExitFinding(): RawFinding {
  const what = 'the program exited in the middle of this case'
  return { kind: 'exit', what, stack: [], related: [], rule: 'Memvet:Exit' }
}

function getCaseOutcome(
  { verdict, framework }: ObservedCase,
  timeline: ProcessTimeline,
  { outcome, expectsFailure }: CompletedTestRun,
): TestOutcome {
  if (verdict === 'skipped' || (!verdict && outcome.state === 'skipped')) return { state: 'skipped' }
  // If a hand-written case does not return, only the program's exit status says whether the case passed.
  const isImplicitPass = outcome.state === 'passed' && (expectsFailure || (framework === 'named' && !timeline.signal))
  if (verdict === 'passed' || verdict === 'tolerated' || isImplicitPass) return { state: 'passed' }
  if (verdict) return { state: 'failed', message: 'it failed' }
  const termination = timeline.signal ? `was ended by ${timeline.signal.name}` : 'ended'
  return { state: 'failed', message: `the program ${termination} during it` }
}

/** A death test passes by crashing a process of its own, and a script may expect an abort. */
function findUnexpectedCrashes(
  timelines: ProcessTimeline[],
  { state, testCase }: Omit<AttributedOutcome, keyof AttributionScope>,
): RawFinding[] {
  const isExpected = ({ signal }: RawFinding): boolean =>
    state !== 'failed' && (signal === 'SIGABRT' || (signal !== undefined && testCase?.end !== undefined))
  return timelines.flatMap(({ crash }) => (crash && !isExpected(crash) ? crash : []))
}

/** A case that failed or skipped never reached its clean-up, so its leaks are ignored. Other leaks are reported. */
function shouldIgnoreLeaks(testCase: ObservedCase, timeline: ProcessTimeline, run: CompletedTestRun): boolean {
  if (testCase.verdict === 'passed') return false
  // A named case has no verdict of its own. If it did not return, the program's status says whether it failed.
  const hasPassed = run.outcome.state === 'passed' && !run.expectsFailure && !timeline.signal
  return testCase.framework !== 'named' || !hasPassed
}

function removeLeaks(findings: RawFinding[]): RawFinding[] {
  return findings.filter((finding) => !isLeak(finding))
}

function collectUncertainRepeats(owners: AttributionScope[]): RawFinding[] {
  return owners.flatMap(({ uncertainRepeats = [] }) => uncertainRepeats)
}

/** A case may start a program that has cases of its own. */
function collectChildFindings({ outsideCases, cases }: ProcessTimeline): RawFinding[] {
  const areLeaksIgnored = ({ verdict }: ObservedCase): boolean => verdict !== undefined && verdict !== 'passed'
  const caseFindings = cases.flatMap((nested) =>
    areLeaksIgnored(nested) ? removeLeaks(nested.findings) : nested.findings,
  )
  return [...outsideCases.findings, ...caseFindings]
}

function attributeToCase(
  testCase: ObservedCase,
  timeline: ProcessTimeline,
  childTimelines: ProcessTimeline[],
  run: CompletedTestRun,
): AttributedOutcome {
  const outcome = { ...getCaseOutcome(testCase, timeline, run), testCase }
  const isUnfinished = !testCase.end
  const allFindings = [...testCase.findings, ...childTimelines.flatMap(collectChildFindings)]
  const findings = shouldIgnoreLeaks(testCase, timeline, run) ? removeLeaks(allFindings) : allFindings
  const crashCandidates = isUnfinished ? [timeline, ...childTimelines] : childTimelines
  findings.push(...findUnexpectedCrashes(crashCandidates, outcome))
  if (isUnfinished && run.expiredTimeoutMs !== undefined)
    findings.push(createTimeoutFinding(run.expiredTimeoutMs, crashCandidates))
  else if (
    isUnfinished &&
    outcome.state === 'failed' &&
    timeline.isFinished &&
    !timeline.signal &&
    testCase.framework !== 'named'
  )
    findings.push(createExitFinding())
  const owners = [testCase, ...childTimelines.flatMap(({ outsideCases, cases }) => [outsideCases, ...cases])]
  return { ...outcome, findings, uncertainRepeats: collectUncertainRepeats(owners) }
}

function attributeToTest(
  topLevelTimelines: ProcessTimeline[],
  cases: AttributedOutcome[],
  run: CompletedTestRun,
): AttributedOutcome {
  const { outcome, expiredTimeoutMs } = run
  // A case that fails or skips makes its whole test do so too.
  const isCausedByCase = outcome.state !== 'passed' && cases.some(({ state }) => state === outcome.state)
  const owners = topLevelTimelines.map((timeline) => timeline.outsideCases)
  const outside = owners.flatMap(({ findings }) => findings)
  // A test without cases is its own case.
  const findings = cases.length === 0 && outcome.state !== 'passed' ? removeLeaks(outside) : outside
  const betweenCases = topLevelTimelines.filter(({ openCase }) => !openCase)
  findings.push(...findUnexpectedCrashes(betweenCases, outcome))
  if (expiredTimeoutMs !== undefined && betweenCases.length === topLevelTimelines.length)
    findings.push(createTimeoutFinding(expiredTimeoutMs, topLevelTimelines))
  return {
    ...(isCausedByCase ? { state: 'passed' } : outcome),
    findings,
    uncertainRepeats: collectUncertainRepeats(owners),
  }
}

/** `attributed` has each case and then the test itself. `topLevelTimelines` are the processes that no case started. */
export function attributeFindings(run: CompletedTestRun): {
  attributed: AttributedOutcome[]
  topLevelTimelines: ProcessTimeline[]
} {
  const timelinesByPid = Map.groupBy(run.timelines, ({ pid }) => pid)
  const timelinesByCase = Map.groupBy(run.timelines, (timeline) => findEnclosingCase(timeline, timelinesByPid))
  const topLevelTimelines = timelinesByCase.get(undefined) ?? []
  const cases = topLevelTimelines.flatMap((timeline) =>
    timeline.cases
      .filter(({ verdict }) => verdict !== 'absent')
      .map((testCase) => attributeToCase(testCase, timeline, timelinesByCase.get(testCase) ?? [], run)),
  )
  return { attributed: [...cases, attributeToTest(topLevelTimelines, cases, run)], topLevelTimelines }
}
