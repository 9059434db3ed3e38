import { readFunctionSymbols } from '../../binary/elf-program.ts'
import { isLeak } from '../../findings/finding.ts'
import { shortenPath } from '../../findings/format-findings.ts'
import type { RawFinding } from '../../findings/raw-finding.ts'
import { formatCount } from '../../text.ts'
import { findNeverRunCases, type ProgramInvocation } from '../cases/list-cases.ts'
import { findNamedCases } from '../cases/named-cases.ts'
import type { ProcessTimeline } from '../cases/timeline.ts'
import type { TestOutcome } from './outcome.ts'

/** Explains why cases are missing from a report: they never ran, or they could not be detected. */

const MAX_LISTED_CASE_COUNT = 10

function formatCaseList(names: string[]): string {
  const omittedSuffix = names.length > MAX_LISTED_CASE_COUNT ? `, and ${names.length - MAX_LISTED_CASE_COUNT} more` : ''
  return names.slice(0, MAX_LISTED_CASE_COUNT).join(', ') + omittedSuffix
}

function hasStoppedEarly({ openCase, cases, plannedCases, signal, crash }: ProcessTimeline): boolean {
  const hasCrashed = signal !== undefined || crash !== undefined
  // Check announces all of its cases at the start, and a filter may then select only some.
  const hasPendingCases = plannedCases.length > 0 && (hasCrashed || cases.at(-1)?.framework !== 'check')
  return openCase !== undefined || (hasCrashed && cases.length > 0) || hasPendingCases
}

/** The cases that never ran, with an incomplete reason for each process that left some unrun, or may have. */
export async function explainNeverRun(
  topLevelTimelines: ProcessTimeline[],
  invocation: ProgramInvocation,
): Promise<{ names: string[]; incompleteReasons: string[] }> {
  const result = { names: [] as string[], incompleteReasons: [] as string[] }
  for (const timeline of topLevelTimelines.filter(hasStoppedEarly)) {
    const names = await findNeverRunCases(timeline, invocation)
    const program = shortenPath(timeline.program)
    result.names.push(...names)
    if (names.length > 0)
      result.incompleteReasons.push(
        `${program} stopped early, and ${formatCount(names.length, 'case')} never ran: ${formatCaseList(names)}.`,
      )
    // cmocka announces one group at a time.
    if (timeline.openCase?.framework === 'cmocka')
      result.incompleteReasons.push(`${program} stopped within a group of cases, so any later group never ran.`)
  }
  return result
}

function describeMissingCases(program: string, globs: string[], hasFindings: boolean): string | undefined {
  if (readFunctionSymbols(program).length === 0)
    return 'is stripped, so its cases cannot be told apart, and the whole program is blamed. Build it with -g, and do not strip it.'
  if (globs.length > 0)
    return `ran no function that matches ${globs.join(' or ')}, so the whole program is blamed. If they were inlined, build it with -O0 or -fno-inline.`
  if (!hasFindings) return undefined
  return "uses no test framework that memvet knows, so the whole program is blamed. If it has test functions, name them with --cases 'test_*'."
}

/** The leaks of a skipped program with no cases are ignored, but they may belong to undetected cases that passed. */
export function explainIgnoredLeaks(
  topLevelTimelines: ProcessTimeline[],
  globs: string[],
  { state }: TestOutcome,
): string[] {
  if (state !== 'skipped' || topLevelTimelines.some(({ cases }) => cases.length > 0)) return []
  const isDefiniteLeak = (finding: RawFinding): boolean => isLeak(finding) && finding.leakKind !== 'possible'
  return topLevelTimelines
    .filter(({ outsideCases }) => outsideCases.findings.some(isDefiniteLeak))
    .flatMap(({ program }) => {
      const reason = describeMissingCases(program, globs, false)
      return reason ? `${shortenPath(program)} leaked and then skipped, perhaps in different cases. It ${reason}` : []
    })
}

/** Returns notes on the programs in which some or all cases could not be detected. */
export function explainUndetectedCases(
  topLevelTimelines: ProcessTimeline[],
  globs: string[],
  hasFindings: boolean,
): string[] {
  return [...new Set(topLevelTimelines.map(({ program }) => program))].flatMap((program) => {
    const runs = topLevelTimelines.filter((timeline) => timeline.program === program)
    const cases = runs.flatMap((timeline) => timeline.cases)
    if (cases.length === 0) {
      const reason = describeMissingCases(program, globs, hasFindings)
      return reason ? `${shortenPath(program)} ${reason}` : []
    }
    if (!hasFindings || runs.some(hasStoppedEarly) || !cases.some(({ framework }) => framework === 'named')) return []
    const unobservedNames = [...findNamedCases(program, globs).values()].filter(
      (name) => !cases.some((observedCase) => observedCase.name === name),
    )
    if (unobservedNames.length === 0) return []
    return `${shortenPath(program)} was not seen to run ${formatCaseList(unobservedNames)} as a case. If one was inlined, the whole program is blamed for it: build with -O0 or -fno-inline.`
  })
}
