import { groupBugs } from '../findings/bugs.ts'
import { findSourceFrame } from '../findings/finding.ts'
import { describeFindings, shortenPath, toPrintable } from '../findings/format-findings.ts'
import { getTestTitles, type Report } from './report.ts'
import { filterNativeFailures, formatTestTitle } from './reported-tests.ts'

function escapeData(text: string): string {
  return toPrintable(text).replace(/[%\r\n]/g, encodeURIComponent)
}

function formatWorkflowCommand(level: string, properties: Record<string, unknown>, message: string): string {
  const definedProperties = Object.entries(properties).filter(([, value]) => value !== undefined)
  const propertyTexts = definedProperties.map(
    ([name, value]) => `${name}=${escapeData(String(value)).replace(/[:,]/g, encodeURIComponent)}`,
  )
  return `::${level} ${propertyTexts.join()}::${escapeData(message)}\n`
}

/** Formats GitHub workflow commands that annotate each bug's C line. Paths are relative to `workspace`. */
export function formatAnnotations(report: Report, workspace: string): string {
  const bugs = groupBugs(report.findings).map((bug) => {
    const { file, line } = findSourceFrame(bug.finding) ?? {}
    const properties = {
      file: file && shortenPath(file, workspace),
      line,
      title: getTestTitles(bug)[0] ?? bug.finding.kind,
    }
    return formatWorkflowCommand(bug.finding.severity, properties, describeFindings([bug.finding]))
  })
  const failures = filterNativeFailures(report.tests).map((test) =>
    formatWorkflowCommand('error', { title: formatTestTitle(test) }, `${test.message}\n${test.output ?? ''}`),
  )
  return [...bugs, ...failures].join('')
}
