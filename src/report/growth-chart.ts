import { type Finding, findSourceFrame } from '../findings/finding.ts'
import { describeFrame } from '../findings/format-findings.ts'
import { escapeMarkup } from './markup.ts'

const [WIDTH, HEIGHT, LEFT, BOTTOM, MARGIN] = [720, 280, 80, 44, 16]
const COLOURS = ['#d55e00', '#0072b2', '#009e73', '#cc79a7', '#e69f00', '#56b4e9']

/** Renders live bytes by iteration, with one line for each growing site. Returns '' if no site grows. */
export function renderGrowthChart(findings: Finding[]): string {
  const sites = findings.flatMap((finding) => (finding.growth ? { finding, ...finding.growth } : []))
  if (sites.length === 0) return ''
  const samples = sites.flatMap((site) => site.samples)
  const [maxIteration, maxBytes] = [
    Math.max(1, ...samples.map(({ round }) => round)),
    Math.max(1, ...samples.map(({ bytes }) => bytes)),
  ]
  const toX = (round: number): number => Math.round(LEFT + (round / maxIteration) * (WIDTH - LEFT - MARGIN))
  const toY = (bytes: number): number => Math.round(HEIGHT - BOTTOM - (bytes / maxBytes) * (HEIGHT - BOTTOM - MARGIN))
  const getColour = (index: number): string => COLOURS[index % COLOURS.length] as string
  const grid = [0, 0.25, 0.5, 0.75, 1].map(
    (
      fraction,
    ) => `<line x1="${toX(0)}" x2="${toX(maxIteration)}" y1="${toY(fraction * maxBytes)}" y2="${toY(fraction * maxBytes)}"/>
<text x="${LEFT - 8}" y="${toY(fraction * maxBytes) + 4}" text-anchor="end">${Math.round(fraction * maxBytes)}</text>
<text x="${toX(fraction * maxIteration)}" y="${toY(0) + 18}" text-anchor="middle">${Math.round(fraction * maxIteration)}</text>`,
  )
  const lines = sites.map(
    (site, index) =>
      `<polyline stroke="${getColour(index)}" points="${site.samples.map(({ round, bytes }) => `${toX(round)},${toY(bytes)}`).join(' ')}"/>`,
  )
  const legend = sites.map(({ finding, bytesPerRound }, index) => {
    const name = describeFrame(findSourceFrame(finding) ?? finding.stack[0] ?? {})
    return `<li><span style="color:${getColour(index)}">■</span> ${escapeMarkup(`${name}: ${bytesPerRound} bytes a round`)}</li>`
  })
  return `<section><h2>Live bytes by round and site</h2>
<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="Live bytes by round and site">${grid.join('')}${lines.join('')}
<text x="${toX(maxIteration / 2)}" y="${HEIGHT - 4}" text-anchor="middle">round</text><text x="0" y="${toY(maxBytes) + 4}">bytes</text></svg>
<ul class="legend">${legend.join('')}</ul></section>`
}
