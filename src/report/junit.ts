import { findSourceFrame, isError } from '../findings/finding.ts'
import { describeFindings, describeFrame, formatHeadline } from '../findings/format-findings.ts'
import { escapeMarkup } from './markup.ts'
import { type Report, type ReportedFinding, summariseReport } from './report.ts'
import { formatTestTitle, type ReportedTest } from './reported-tests.ts'

interface JunitTestCase {
  name: string
  className: string
  durationMs?: number
  result?: { tag: 'failure' | 'error' | 'skipped'; type?: string; message: string; text: string }
  output?: string
  warnings?: string
}

function formatElement(tag: string, attributes: Record<string, unknown>, content: string): string {
  const definedAttributes = Object.entries(attributes).filter(([, value]) => value !== undefined)
  return `<${tag}${definedAttributes.map(([name, value]) => ` ${name}="${escapeMarkup(value)}"`).join('')}>${content}</${tag}>`
}

function formatCase({ name, className, durationMs, result, output, warnings }: JunitTestCase): string {
  const parts = [
    result && formatElement(result.tag, { type: result.type, message: result.message }, escapeMarkup(result.text)),
    output && formatElement('system-out', {}, escapeMarkup(output)),
    warnings && formatElement('system-err', {}, escapeMarkup(warnings)),
  ]
  const time = durationMs === undefined ? undefined : durationMs / 1000
  return `    ${formatElement('testcase', { classname: className, name, time }, parts.filter(Boolean).join(''))}`
}

function toCaseResult(findings: ReportedFinding[]): Pick<JunitTestCase, 'result' | 'warnings'> {
  const errors = findings.filter(isError)
  const [first] = errors
  return {
    result: first && {
      tag: 'failure',
      type: first.kind,
      message: formatHeadline(first),
      text: describeFindings(errors),
    },
    warnings: describeFindings(findings.filter((finding) => !isError(finding))),
  }
}

function createFindingCase(finding: ReportedFinding): JunitTestCase {
  const frame = findSourceFrame(finding)
  const description = `${finding.kind}${frame ? ` in ${describeFrame(frame)}` : ''}`
  const name = finding.test?.name ? `${finding.test.name}: ${description}` : description
  return { name, className: finding.test?.file ?? 'memvet', ...toCaseResult([finding]) }
}

const RESULT_TAG_BY_STATE = {
  passed: undefined,
  failed: 'failure',
  skipped: 'skipped',
  unchecked: 'error',
  'not-run': 'error',
} as const

function createListedCase(
  { file, name, state, duration, message = state, output }: ReportedTest,
  findings: ReportedFinding[],
): JunitTestCase {
  const { result, warnings } = toCaseResult(findings)
  const tag = RESULT_TAG_BY_STATE[state]
  return {
    name,
    className: file,
    durationMs: duration,
    output,
    warnings,
    result: result ?? (tag && { tag, message, text: '' }),
  }
}

function createRunCase(report: Report): JunitTestCase {
  const result = { tag: 'error', message: summariseReport(report), text: report.unchecked?.join('\n') ?? '' } as const
  return { name: 'memory was checked', className: 'memvet', result: report.complete ? undefined : result }
}

/** Emits a test case for each listed C test, one for each other finding, and one for the run itself. */
export function formatJunit(report: Report): string {
  const { tests = [] } = report
  const findingsByTest = new Map(tests.map((test) => [formatTestTitle(test), [] as ReportedFinding[]]))
  const unattributedFindings: ReportedFinding[] = []
  for (const finding of report.findings)
    ((finding.test && findingsByTest.get(formatTestTitle(finding.test))) || unattributedFindings).push(finding)
  const listedCases = tests.map((test) => createListedCase(test, findingsByTest.get(formatTestTitle(test)) ?? []))
  // The listed test cases already show that a complete run was checked.
  const runCases = tests.length > 0 && report.complete ? [] : [createRunCase(report)]
  const cases = [...listedCases, ...unattributedFindings.map(createFindingCase), ...runCases]
  const countByTag = (tag: string): number => cases.filter(({ result }) => result?.tag === tag).length
  const skipped = countByTag('skipped') > 0 ? ` skipped="${countByTag('skipped')}"` : ''
  const counts = `tests="${cases.length}" failures="${countByTag('failure')}" errors="${countByTag('error')}"${skipped}`
  const suite = [`  <testsuite name="memvet" ${counts}>`, ...cases.map(formatCase), '  </testsuite>']
  return ['<?xml version="1.0" encoding="UTF-8"?>', `<testsuites ${counts}>`, ...suite, '</testsuites>', ''].join('\n')
}
