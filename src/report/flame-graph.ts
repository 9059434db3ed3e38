import type { Frame } from '../findings/finding.ts'
import { describeFrame } from '../findings/format-findings.ts'
import { formatBytesInBlocks } from '../text.ts'
import type { HeapPeak, PeakSite } from './heap-peak.ts'
import { escapeMarkup } from './markup.ts'

/** A function on one call path, with the totals allocated by it and its callees. */
interface FlameNode {
  name: string
  bytes: number
  blocks: number
  /** The source locations in the function that led to those allocations. */
  locations: Set<string>
  callees: Map<string, FlameNode>
}

/** A node with a smaller fraction of the peak would be less than a pixel wide. */
const MIN_PEAK_FRACTION = 0.001
const MAX_TOOLTIP_LOCATION_COUNT = 5
const MAX_LISTED_SITE_COUNT = 10
const STYLE = `
.flame { font: 12px/20px ui-monospace, monospace; }
.flame div { display: flex; flex-flow: row wrap-reverse; align-content: flex-start; align-items: flex-start; min-width: 0; }
.flame div > div { flex: none; }
.flame span { flex: 0 0 100%; min-width: 0; height: 20px; text-indent: 4px; overflow: hidden; white-space: nowrap; text-overflow: ellipsis;
  color: #202124; box-shadow: inset -1px 1px Canvas; cursor: default; }
.flame span:hover { filter: brightness(.88); }
.stacks td { white-space: nowrap; }
.stacks td:last-child { width: 100%; white-space: normal; font: 13px/1.5 ui-monospace, monospace; }`

function createNode(name: string): FlameNode {
  return { name, bytes: 0, blocks: 0, locations: new Set(), callees: new Map() }
}

function addSite(root: FlameNode, { bytes, blocks, stack }: PeakSite): void {
  let node = root
  for (const frame of stack.toReversed()) {
    const name = String(frame.function ?? describeFrame(frame))
    const key = `${name} ${frame.file ?? frame.object}`
    const callee = node.callees.get(key) ?? createNode(name)
    node.callees.set(key, callee)
    node = callee
    node.bytes += bytes
    node.blocks += blocks
    node.locations.add(describeFrame(frame))
  }
}

/** Hashes `name` to a warm colour, so that a function has the same colour throughout the graph. */
function getColour(name: string): string {
  const hash = [...name].reduce((sum, character) => (sum * 31 + character.charCodeAt(0)) % 9973, 0)
  return `hsl(${10 + (hash % 40)} 90% ${68 + (hash % 11)}%)`
}

function formatPercentage(part: number, whole: number, digits: number): string {
  return `${((100 * part) / whole).toFixed(digits)}%`
}

function renderNode(node: FlameNode, callerBytes: number, peakBytes: number): string {
  const callees = [...node.callees.values()].filter(({ bytes }) => bytes >= MIN_PEAK_FRACTION * peakBytes)
  const renderedCallees = callees
    .sort((a, b) => b.bytes - a.bytes)
    .map((callee) => renderNode(callee, node.bytes, peakBytes))
  const locations = [...node.locations].slice(0, MAX_TOOLTIP_LOCATION_COUNT)
  const tooltip = [
    ...locations,
    `${formatBytesInBlocks(node)}, ${formatPercentage(node.bytes, peakBytes, 1)} of the peak`,
  ].join('\n')
  const label = `<span style="background:${getColour(node.name)}" title="${escapeMarkup(tooltip)}">${escapeMarkup(node.name)}</span>`
  // Rounded down, so that a full row never wraps.
  const width = Math.floor((1e5 * node.bytes) / callerBytes) / 1e3
  return `<div style="width:${width}%">${label}${renderedCallees.join('')}</div>`
}

function renderSiteRow({ bytes, blocks, stack }: PeakSite): string {
  const frames = stack.slice(0, 3).map((frame: Frame) => escapeMarkup(describeFrame(frame)))
  return `<tr><td>${bytes}</td><td>${blocks}</td><td>${frames.join(' ← ')}</td></tr>`
}

/** Renders the heap at its peak as HTML with no script. Returns '' if nothing was allocated. */
export function renderFlameGraph(peak: HeapPeak | undefined): string {
  if (!peak || peak.bytes <= 0) return ''
  const root = { ...createNode('all'), bytes: peak.bytes, blocks: peak.blocks }
  for (const site of peak.sites) addSite(root, site)
  const rows = peak.sites.slice(0, MAX_LISTED_SITE_COUNT).map(renderSiteRow)
  return `<section id="peak"><style>${STYLE}</style>
<h2>The heap at its peak: ${formatBytesInBlocks(peak)}</h2>
<p class="faint">Each bar is a function, above the one that called it, and as wide as the bytes that were allocated through it. Point at a bar to see its lines.</p>
<div class="flame" role="img" aria-label="Flame graph of the heap at its peak">${renderNode(root, peak.bytes, peak.bytes)}</div>
<details><summary>The largest stacks</summary><table class="stacks"><tr><th>Bytes</th><th>Blocks</th><th>Allocated by</th></tr>
${rows.join('\n')}</table></details></section>`
}
