import { styleText } from 'node:util'
import { isMemoryChecker } from '../checkers/descriptors.ts'
import type { Bug } from '../findings/bugs.ts'
import { type Cause, groupCauses } from '../findings/causes.ts'
import { type Finding, type Frame, findSourceFrame, isError } from '../findings/finding.ts'
import {
  describeConsequences,
  describeFrame,
  formatHeadline,
  getConsequenceLabel,
  toPrintable,
} from '../findings/format-findings.ts'
import { findPrimaryFrame } from '../findings/stack-folding.ts'
import { formatCount } from '../text.ts'
import { summariseCoverage } from './coverage.ts'
import { formatStackWithExcerpt } from './excerpt.ts'
import {
  describeUnusedSuppressions,
  getTestTitles,
  hasFailed,
  type Report,
  type ReportedFinding,
  summariseReport,
} from './report.ts'
import { filterNativeFailures, formatTestTitle } from './reported-tests.ts'

const STYLES = ['bold', 'dim', 'red', 'green', 'yellow', 'cyan'] as const
type Styles = Record<(typeof STYLES)[number], (text: string) => string>
type Colours = Styles & { isColorSupported: boolean }

const MAX_LISTED_TEST_COUNT = 3

export function createColours(stream: { isTTY?: boolean } | undefined): Colours {
  const { NO_COLOR, FORCE_COLOR, TERM } = process.env
  const enabled =
    stream !== undefined && !NO_COLOR && (FORCE_COLOR ? FORCE_COLOR !== '0' : stream.isTTY === true && TERM !== 'dumb')
  const styles = STYLES.map((style) => [
    style,
    (text: string) => (enabled ? styleText(style, text, { validateStream: false }) : text),
  ])
  return { ...(Object.fromEntries(styles) as Styles), isColorSupported: enabled }
}

export function formatFinding(finding: Finding, colours: Colours): string {
  const formatStack = (frames: Frame[]): string[] =>
    formatStackWithExcerpt(frames, (text, frame) => (frame?.file ? colours.cyan(text) : colours.dim(text)))
  const label = isError(finding)
    ? colours.red(colours.bold(toPrintable(finding.kind)))
    : colours.yellow(colours.bold('warning'))
  const related = finding.related.flatMap((entry) => [toPrintable(entry.message), ...formatStack(entry.stack)])
  return [`${label}: ${formatHeadline(finding)}`, ...formatStack(finding.stack), ...related].join('\n')
}

function describeOccurrences(bug: Bug<ReportedFinding>): string[] {
  const tests = getTestTitles(bug).map(toPrintable)
  const occurrenceCount = bug.occurrences.length
  if (tests.length === 0) return occurrenceCount > 1 ? [`met ${occurrenceCount} times`] : []
  const omittedSuffix = tests.length > MAX_LISTED_TEST_COUNT ? `, and ${tests.length - MAX_LISTED_TEST_COUNT} more` : ''
  const context = `in ${formatCount(tests.length, 'test')}: ${tests.slice(0, MAX_LISTED_TEST_COUNT).join(', ')}${omittedSuffix}`
  // A memory leak's message counts its blocks, but a descriptor leak's message names only the first descriptor.
  return [
    bug.finding.kind === 'fd-leak' && occurrenceCount > tests.length
      ? `met ${occurrenceCount} times ${context}`
      : context,
  ]
}

function formatUncheckedLines(report: Report, colours: Colours): string[] {
  const { unchecked = [], notes = [] } = report
  return [
    ...[...notes, ...describeUnusedSuppressions(report)].map((note) => `${colours.dim('note')}: ${toPrintable(note)}`),
    ...unchecked.map((reason) => `${colours.yellow('not checked')}: ${toPrintable(reason)}`),
  ]
}

function formatCoverageLines({ coverage }: Report, colours: Colours): string[] {
  if (!coverage) return []
  return [
    `${colours.bold('coverage')}: ${summariseCoverage(coverage)}`,
    ...coverage.gaps.map((reason) => `${colours.yellow('not measured')}: ${toPrintable(reason)}`),
  ]
}

/** Formats the C tests that failed independently of the checker, each with its output. */
export function formatFailures({ tests }: Report, colours: Colours): string[] {
  return filterNativeFailures(tests).map((test) => {
    const heading = `${colours.red(colours.bold('failed'))}: ${toPrintable(`${formatTestTitle(test)}: ${test.message}`)}`
    const lines = test.output?.trim() ? toPrintable(test.output.trimEnd()).split('\n') : []
    return [heading, ...lines.map((line) => `   ${line}`)].join('\n')
  })
}

export function formatSummaryLine(report: Report, colours: Colours): string {
  const isChecked = report.complete && isMemoryChecker(report.checker) && report.calls !== 0
  const colour = hasFailed(report) ? colours.red : isChecked ? colours.green : colours.yellow
  return `${colours.bold('memvet')}: ${colour(toPrintable(summariseReport(report)))}`
}

function describeConsequenceCount({ finding, consequences }: Cause): string[] {
  if (consequences.length === 0) return []
  return [`with ${formatCount(consequences.length, finding.kind === 'leak' ? 'more route' : 'consequence')}`]
}

/** Formats each bug in two lines, for the end of a run whose failures were already printed in full. */
export function formatBriefReport(report: Report, colours: Colours): string {
  const bugs = groupCauses(report.findings).map((bug) => {
    const frame = findPrimaryFrame(bug.finding.stack) ?? findSourceFrame(bug.finding)
    const mark = isError(bug.finding) ? colours.red('✗') : colours.yellow('warning')
    const context = [
      ...(frame ? [colours.cyan(toPrintable(describeFrame(frame)))] : []),
      ...[...describeConsequenceCount(bug), ...describeOccurrences(bug)].map(colours.dim),
    ].join(', ')
    return ` ${mark} ${toPrintable(bug.finding.summary ?? bug.finding.message)}${context && `\n     ${context}`}`
  })
  const maxBugCount = 20
  return [
    formatSummaryLine(report, colours),
    ...bugs.slice(0, maxBugCount),
    ...(bugs.length > maxBugCount ? [` … and ${bugs.length - maxBugCount} more`] : []),
    ...[...formatUncheckedLines(report, colours), ...formatCoverageLines(report, colours)].map((line) => ` ${line}`),
  ].join('\n')
}

export function formatText(report: Report, colours: Colours): string {
  const bugs = groupCauses(report.findings).map((cause) => {
    const consequenceLines =
      cause.consequences.length > 0 ? [getConsequenceLabel(cause), ...describeConsequences(cause)] : []
    return [
      formatFinding(cause.finding, colours),
      ...consequenceLines,
      ...describeOccurrences(cause).map(colours.dim),
    ].join('\n')
  })
  const remarks = [...formatUncheckedLines(report, colours), ...formatCoverageLines(report, colours)]
  return `${[...formatFailures(report, colours), ...bugs, ...remarks, formatSummaryLine(report, colours)].join('\n\n')}\n`
}
