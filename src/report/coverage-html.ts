import { shortenPath } from '../findings/format-findings.ts'
import { formatCount } from '../text.ts'
import {
  type Coverage,
  type CoverageRatio,
  computeCoverageRatios,
  type FileCoverage,
  formatPercentage,
  hashSourceFile,
  summariseCoverage,
} from './coverage.ts'
import { readFrameSource } from './frame-source.ts'
import { findUnreachedHeapCalls, type HeapCall } from './heap-calls.ts'
import { escapeMarkup } from './markup.ts'

/** Renders the coverage section of the HTML report. */

const MAX_LINE_LENGTH = 300
const MAX_LISTED_CALL_COUNT = 500
/** A source listing is split into chunks, and the browser lays out only those near the viewport. */
const LINES_PER_CHUNK = 200

export const COVERAGE_STYLE = `
.shares td { white-space: nowrap; } .shares td:first-child, .calls td:last-child { white-space: normal; }
meter { width: 3rem; margin-right: .4rem; }
.listing { font: 13px/1.5 ui-monospace, monospace; border: 1px solid var(--line); border-radius: 6px; margin: .25rem 0; }
.listing > div { content-visibility: auto; contain-intrinsic-size: auto ${LINES_PER_CHUNK * 1.5}em; }
.listing p { margin: 0; padding-left: 17ch; text-indent: -17ch; white-space: pre-wrap; tab-size: 4; scroll-margin-top: 30vh; }
.listing i { color: var(--faint); font-style: normal; user-select: none; }
.listing b { font: 600 11px system-ui, sans-serif; margin-left: 1rem; white-space: nowrap; user-select: none; }
.missed { background: #f443; } .partial { background: #fb03; } .listing :target { outline: 2px solid var(--bad); outline-offset: -2px; }`

interface FileView {
  file: FileCoverage
  id: string
  name: string
  /** Absent if the file is missing on this machine, or has changed since it was measured. */
  lines?: string[]
  calls: HeapCall[]
}

function toFileView(file: FileCoverage, index: number, root: string): FileView {
  const text = readFrameSource({ file: file.path, line: 1 })
  const source = text !== undefined && hashSourceFile(file.path) === file.digest ? text : undefined
  return {
    file,
    id: `source-${index + 1}`,
    name: escapeMarkup(shortenPath(file.path, root)),
    lines: source?.replace(/\n$/, '').split('\n'),
    calls: source ? findUnreachedHeapCalls(source, file) : [],
  }
}

function renderRatioCell(ratio: CoverageRatio): string {
  if (ratio.total === 0) return '<td class="faint">none</td>'
  const meter = `<meter max="${ratio.total}" value="${ratio.covered}"></meter>`
  return `<td>${meter}${formatPercentage(ratio)} <span class="faint">${ratio.covered}/${ratio.total}</span></td>`
}

function renderFileTable(views: FileView[]): string {
  const rows = views.map(({ file, id, name, calls }) => {
    const cells = Object.values(computeCoverageRatios([file])).map(renderRatioCell)
    return `<tr><td><a href="#${id}">${name}</a></td>${cells.join('')}<td>${calls.length || ''}</td></tr>`
  })
  const head = '<tr><th>File</th><th>Lines</th><th>Branches</th><th>Functions</th><th>Heap calls missed</th></tr>'
  return `<table class="shares">${head}\n${rows.join('\n')}</table>`
}

function renderHeapCallTable(views: FileView[]): string {
  const rows = views.flatMap(({ id, name, lines = [], calls }) =>
    calls.map(({ line, kind }) => {
      const code = escapeMarkup(lines[line - 1]?.trim().slice(0, MAX_LINE_LENGTH))
      return `<tr><td><a href="#${id}-${line}">${name}:${line}</a></td><td>${kind}</td><td><code>${code}</code></td></tr>`
    }),
  )
  if (rows.length === 0) return ''
  const omittedCount = rows.length - MAX_LISTED_CALL_COUNT
  return `<details${rows.length <= 30 ? ' open' : ''}><summary>Allocations and frees that no test reached: ${rows.length}</summary>
<table class="calls">${rows.slice(0, MAX_LISTED_CALL_COUNT).join('\n')}</table>
${omittedCount > 0 ? `<p class="faint">The other ${omittedCount} are marked in the sources below.</p>` : ''}</details>`
}

/** Formats `hitCount` in at most seven characters. */
function abbreviateCount(hitCount: number): string {
  return hitCount < 1e7 ? String(hitCount) : hitCount.toExponential(1)
}

function renderSourceLine({ file, id }: FileView, text: string, line: number, calls: HeapCall[] = []): string {
  const hitCount = file.lines[line]
  const branches = file.branches[line]?.flat() ?? []
  const takenCount = branches.filter(Boolean).length
  const isPartial = Boolean(hitCount) && takenCount < branches.length
  const labels = [...new Set(calls.map(({ kind }) => `<b class="error">${kind} not reached</b>`))]
  if (isPartial) labels.push(`<b class="warning">${takenCount} of ${branches.length} branches</b>`)
  const classAttribute = hitCount === 0 ? ' class="missed"' : isPartial ? ' class="partial"' : ''
  const anchor = calls.length > 0 ? ` id="${id}-${line}"` : ''
  const gutter = `${String(line).padStart(6)} ${(hitCount === undefined ? '' : abbreviateCount(hitCount)).padStart(7)}   `
  return `<p${classAttribute}${anchor}><i>${gutter}</i>${escapeMarkup(text.slice(0, MAX_LINE_LENGTH))}${labels.join('')}</p>`
}

function renderSourceListing(view: FileView): string {
  const { id, name, lines, calls } = view
  if (!lines) return `<p id="${id}" class="faint">${name} is not on this machine as it was when it was measured.</p>`
  const callsByLine = new Map<number, HeapCall[]>()
  for (const call of calls) callsByLine.set(call.line, [...(callsByLine.get(call.line) ?? []), call])
  const rows = lines.map((text, index) => renderSourceLine(view, text, index + 1, callsByLine.get(index + 1)))
  const chunks: string[] = []
  for (let start = 0; start < rows.length; start += LINES_PER_CHUNK)
    chunks.push(`<div>${rows.slice(start, start + LINES_PER_CHUNK).join('\n')}</div>`)
  // A browser expands a <details> element when a link targets its content.
  return `<details><summary>${name}</summary><div class="listing" id="${id}">${chunks.join('\n')}</div></details>`
}

function renderUnbuiltList({ unbuilt, root }: Coverage): string {
  if (unbuilt.length === 0) return ''
  const items = unbuilt.map((path) => `<li>${escapeMarkup(shortenPath(path, root))}</li>`).join('')
  return `<details><summary>${formatCount(unbuilt.length, 'C file')} that no test builds</summary><ul>${items}</ul></details>`
}

export function renderCoverageHeadline(coverage: Coverage): string {
  const reasonParagraphs = coverage.gaps.map(
    (reason) => `\n<p class="warning">Not measured: ${escapeMarkup(reason)}</p>`,
  )
  return `\n<p><a href="#coverage">Coverage</a>: ${summariseCoverage(coverage)}</p>${reasonParagraphs.join('')}`
}

export function renderCoverageSection(coverage: Coverage): string {
  const views = coverage.files.map((file, index) => toFileView(file, index, coverage.root))
  if (views.length === 0) return ''
  return `
<h2 id="coverage">Coverage</h2>
<p class="faint">Only code that runs is checked.</p>
${renderFileTable(views)}
${renderUnbuiltList(coverage)}
${renderHeapCallTable(views)}
<h3>Sources, with how often each line ran</h3>
${views.map(renderSourceListing).join('\n')}`
}
