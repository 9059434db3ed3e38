import { join } from 'node:path'
import { expect, test } from 'vitest'
import { renderFlameGraph } from '../../src/report/flame-graph.ts'
import { mergeReports, parseReport } from '../../src/report/report.ts'
import { createDirectory, fixtures, readText, runCli } from '../helpers/index.js'

const parseBars = (page) =>
  [...page.matchAll(/width:([\d.]+)%"><span[^>]*>([^<]*)/g)].map(([, width, name]) => [name, +width])
const createReport = (peak) => ({ version: 1, checker: 'memcheck', complete: true, findings: [], peak })

test("hunt's JSON has the peak, and the page that is made of it has a bar for each function", async () => {
  const directory = createDirectory()
  const header = join(fixtures, 'budgets/heap.h')
  const script =
    'give_back(take(9)); const kept = take(1000); const more = resize(null, 3000); [kept, more].map((block) => give_back(block))'
  await runCli(directory, ['hunt', header, '--rounds', '4', '-e', script, '-o', 'hunt.json'])
  expect(JSON.parse(readText(directory, 'hunt.json')).peak).toMatchObject({ bytes: 4000, blocks: 2 })
  await runCli(directory, ['report', 'hunt.json', '-o', 'hunt.html'])
  expect(parseBars(readText(directory, 'hunt.html'))).toEqual([
    ['all', 100],
    ['resize', 75],
    ['take', 25],
  ])
})

test('a bar is drawn above its caller, and names are escaped', () => {
  const stack = (name) => [{ function: name }, { function: 'main' }]
  const sites = [
    { bytes: 30, blocks: 1, stack: stack('"><script>') },
    { bytes: 10, blocks: 1, stack: stack('small') },
  ]
  const page = renderFlameGraph({ bytes: 40, blocks: 2, sites })
  expect(parseBars(page).map(([, width]) => width)).toEqual([100, 100, 75, 25])
  expect(page).not.toContain('<script>')
  expect(renderFlameGraph({ bytes: 0, blocks: 0, sites: [] })).toBe('')
})

test('merging keeps the highest peak, and a corrupt peak is rejected', () => {
  const reports = [5, 9, 7].map((bytes) => createReport({ bytes, blocks: 1, sites: [] }))
  expect(mergeReports([createReport(), ...reports]).peak.bytes).toBe(9)
  const damaged = JSON.stringify(createReport({ bytes: '<b>', blocks: 1, sites: [] }))
  expect(() => parseReport(damaged, 'a.json')).toThrow('its "peak" lacks')
})
