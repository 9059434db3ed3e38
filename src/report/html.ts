import type { Bug } from '../findings/bugs.ts'
import { type Cause, groupCauses } from '../findings/causes.ts'
import { type Frame, findSourceFrame, isError } from '../findings/finding.ts'
import { describeCall, describeFrame, findConsequenceFrame, getConsequenceLabel } from '../findings/format-findings.ts'
import { type FoldedFrames, findPrimaryFrame, foldStack, isFoldedFrames } from '../findings/stack-folding.ts'
import { formatCount } from '../text.ts'
import { COVERAGE_STYLE, renderCoverageHeadline, renderCoverageSection } from './coverage-html.ts'
import { renderFlameGraph } from './flame-graph.ts'
import { readFrameSource } from './frame-source.ts'
import { renderGrowthChart } from './growth-chart.ts'
import { escapeMarkup } from './markup.ts'
import {
  describeUnusedSuppressions,
  getTestTitles,
  hasFailed,
  type Report,
  type ReportedFinding,
  summariseReport,
} from './report.ts'
import { filterNativeFailures, formatTestTitle, type ReportedTest } from './reported-tests.ts'

const CONTEXT_LINES = 3
const STYLE = `
:root { color-scheme: light dark; --bad: light-dark(#b3261e, #ff8a80); --good: light-dark(#1b6e32, #81c995);
  --warn: light-dark(#8a5a00, #fdd663); --faint: light-dark(#5f6368, #9aa0a6); --line: light-dark(#dadce0, #3c4043); }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
section { content-visibility: auto; contain-intrinsic-size: auto 25rem; border: 1px solid var(--line); border-radius: 8px; padding: 0 1rem 1rem; margin: 1rem 0; }
table { border-collapse: collapse; width: 100%; } th { text-align: left; } a { color: inherit; }
th, td { border-bottom: 1px solid var(--line); padding: .2rem .75rem .2rem 0; vertical-align: top; }
th, td:nth-child(-n+2) { white-space: nowrap; } details details, .consequence > :not(summary) { margin-left: 1rem; }
h2 { font-size: 1.05rem; } h3 { font-size: .95rem; margin: 1rem 0 .25rem; }
pre, code, ol { font: 13px/1.5 ui-monospace, monospace; }
pre { background: #8881; border-radius: 6px; padding: .5rem; margin: .25rem 0; overflow-x: auto; }
mark { display: inline-block; min-width: 100%; background: #f443; color: inherit; }
ol, .legend { list-style: none; padding: 0; margin: 0; }
.error { color: var(--bad); } .warning { color: var(--warn); } .clean { color: var(--good); } .faint { color: var(--faint); }
summary { cursor: pointer; margin-top: .5rem; }
svg line { stroke: var(--line); } svg text { fill: var(--faint); font-size: 12px; } polyline { fill: none; stroke-width: 2.5; }`

function renderExcerpt(frame: Frame): string {
  const lines = readFrameSource(frame)?.split('\n')
  if (!lines) return ''
  const firstIndex = Math.max(0, (frame.line as number) - 1 - CONTEXT_LINES)
  const rows = lines.slice(firstIndex, (frame.line as number) + CONTEXT_LINES).map((text, index) => {
    const row = `<span class="faint">${String(firstIndex + index + 1).padStart(5)}</span>  ${escapeMarkup(text.slice(0, 300))}`
    return firstIndex + index + 1 === frame.line ? `<mark>${row}</mark>` : row
  })
  return `<pre>${rows.join('\n')}</pre>`
}

function renderStack(stack: Frame[]): string {
  const primaryFrame = findPrimaryFrame(stack)
  const renderEntry = (entry: Frame | FoldedFrames): string => {
    if (isFoldedFrames(entry))
      return `<li class="faint"><details><summary>${entry.label}</summary><ol>${entry.frames.map(renderEntry).join('')}</ol></details></li>`
    const code = entry === primaryFrame ? renderExcerpt(entry) : ''
    return `<li${entry.file ? '' : ' class="faint"'}>${escapeMarkup(describeFrame(entry))}${code}</li>`
  }
  return `<ol>${foldStack(stack).map(renderEntry).join('')}</ol>`
}

function renderKindLabel(finding: ReportedFinding): string {
  return `<span class="${isError(finding) ? 'error' : 'warning'}">${escapeMarkup(finding.kind)}</span>`
}

function renderFindingDetails({ call, stack, related, suppression }: ReportedFinding): string {
  return [
    call ? `<p>Call: <code>${escapeMarkup(describeCall(call))}</code></p>` : '',
    renderStack(stack),
    ...related.map((entry) => `<h3>${escapeMarkup(entry.message)}</h3>${renderStack(entry.stack)}`),
    suppression ? `<details><summary>Suppression</summary><pre>${escapeMarkup(suppression)}</pre></details>` : '',
  ].join('\n')
}

function renderConsequences(cause: Cause<ReportedFinding>): string {
  const renderConsequence = ({ finding }: Bug<ReportedFinding>): string => {
    const frame = findConsequenceFrame(cause, finding)
    const title = `${finding.summary ?? finding.message}${frame ? `, at ${describeFrame(frame)}` : ''}`
    return `<details class="consequence"><summary>${renderKindLabel(finding)} ${escapeMarkup(title)}</summary>${renderFindingDetails(finding)}</details>`
  }
  return cause.consequences.length > 0
    ? `<h3>${getConsequenceLabel(cause)}</h3>${cause.consequences.map(renderConsequence).join('\n')}`
    : ''
}

function renderTestList(tests: string[]): string {
  if (tests.length === 0) return ''
  const items = tests.map((test) => `<li>${escapeMarkup(test)}</li>`).join('')
  return `<details${tests.length <= 3 ? ' open' : ''}><summary>In ${formatCount(tests.length, 'test')}</summary><ul>${items}</ul></details>`
}

function renderBugSection(cause: Cause<ReportedFinding>, index: number): string {
  return `<section id="bug-${index + 1}">
<h2>${renderKindLabel(cause.finding)} ${escapeMarkup(cause.finding.message)}</h2>
${renderFindingDetails(cause.finding)}
${renderConsequences(cause)}
${renderTestList(getTestTitles(cause))}
</section>`
}

function renderFailureSection(test: ReportedTest): string {
  return `<section>
<h2><span class="error">failed</span> ${escapeMarkup(`${formatTestTitle(test)}: ${test.message}`)}</h2>
<pre>${escapeMarkup(test.output ?? '')}</pre>
</section>`
}

function renderBugIndex(causes: Cause<ReportedFinding>[]): string {
  if (causes.length === 0) return ''
  const rows = causes.map((cause, index) => {
    const { finding } = cause
    const frame = findPrimaryFrame(finding.stack) ?? findSourceFrame(finding) ?? finding.stack[0]
    const link = `<a href="#bug-${index + 1}">${escapeMarkup(finding.summary ?? finding.message)}</a>`
    const cells = [
      index + 1,
      renderKindLabel(finding),
      link,
      frame ? escapeMarkup(describeFrame(frame)) : '',
      getTestTitles(cause).length || '',
    ]
    return `<tr>${cells.map((cell) => `<td>${cell}</td>`).join('')}</tr>`
  })
  const head = '<tr><th>Bug</th><th>Kind</th><th>What happened</th><th>Where</th><th>Tests</th></tr>'
  return `<nav aria-label="Bugs"><table>${head}\n${rows.join('\n')}</table></nav>`
}

/** Formats `report` as one HTML page that needs no script and no network access. */
export function formatHtml(report: Report): string {
  const statusClass = hasFailed(report) ? 'error' : report.complete ? 'clean' : 'warning'
  const reasons = [...(report.unchecked ?? []), ...(report.notes ?? []), ...describeUnusedSuppressions(report)].map(
    (reason) => `<p class="warning">${escapeMarkup(reason)}</p>`,
  )
  const causes = groupCauses(report.findings)
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>memvet report</title>
<style>${STYLE}${report.coverage ? COVERAGE_STYLE : ''}</style>
</head>
<body>
<h1>memvet report</h1>
<p class="${statusClass}">${escapeMarkup(summariseReport(report))}</p>
${reasons.join('\n')}${report.coverage ? renderCoverageHeadline(report.coverage) : ''}
${renderBugIndex(causes)}
${renderGrowthChart(report.findings)}
${renderFlameGraph(report.peak)}
${[...causes.map(renderBugSection), ...filterNativeFailures(report.tests).map(renderFailureSection)].join('\n')}${report.coverage ? renderCoverageSection(report.coverage) : ''}
</body>
</html>
`
}
