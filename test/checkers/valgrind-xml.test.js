import * as fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { parseXmlReport } from '../../src/report/read-reports.ts'
import { fixtures, listKinds, readText } from '../helpers/index.js'

const readSample = (name) => readText(fixtures, 'valgrind', name)
const parseReport = (xml) => parseXmlReport(xml, { leakKinds: ['definite', 'descriptor'], suppressions: [] })
const MIXED = [
  ['invalid-write', 7],
  ['invalid-read', 8],
  ['invalid-free', 9],
  ['uninitialised', 10],
  ['uninitialised', 11],
  ['leak', 13],
]

describe("Valgrind's XML", () => {
  test.each([
    ...['3.19', '3.28'].flatMap((version) => [
      [`${version}-clean`, []],
      [`${version}-mixed`, MIXED],
      [`${version}-overlap`, [['overlap', 12]]],
      [
        `${version}-crash`,
        [
          ['invalid-read', 16],
          ['crash', 16],
        ],
      ],
    ]),
    ['3.19-newer-kinds', []],
    [
      '3.28-newer-kinds',
      [
        ['other', 14],
        ['other', 15],
        ['fd-leak', 15],
      ],
    ],
    ['3.19-avx512', [['crash', 1]]],
    ['3.19-heap-smashed', [['invalid-write', 3]]],
  ])('%s', (name, expected) => {
    const { findings, complete } = parseReport(readSample(`${name}.xml`))
    expect(findings.map(({ kind, stack }) => [kind, stack.find(({ file }) => file).line])).toEqual(expected)
    expect(complete).toBe(name !== '3.19-heap-smashed')
  })

  test('parses the fields of findings', () => {
    expect(parseReport(readSample('3.28-mixed.xml')).findings.at(-1)).toMatchObject({
      bytes: 40,
      blocks: 1,
      stack: [{ function: 'lose_list', file: '/home/dev/project/faults.c' }, {}],
    })
    expect(parseReport(readSample('3.19-avx512.xml')).findings[0]).toMatchObject({
      signal: 'SIGILL',
      message: expect.stringContaining('AVX-512'),
    })
    expect(
      listKinds(parseReport(readSample('3.19-overlap.xml').replace('<kind>Overlap', '<kind>constructor')).findings),
    ).toEqual(['other'])
  })

  test('keeps findings that precede corrupt data, and a truncated file is never complete', async () => {
    const xml = readSample('3.28-mixed.xml')
    const property = fc.property(
      fc.nat(xml.indexOf('</valgrindoutput>')),
      fc.constantFrom('', '\0\0', '<', '&', '</nope>', '<still_reachable>'),
      (at, junk) => {
        const whole = Math.min(xml.slice(0, at).split('</error>').length - 1, 5)
        const cut = parseReport(xml.slice(0, at) + junk)
        for (const { findings } of [cut, parseReport(xml.slice(0, at) + junk + xml.slice(at))])
          expect(listKinds(findings).slice(0, whole)).toEqual(MIXED.slice(0, whole).map(([kind]) => kind))
        expect(cut.complete).toBe(false)
      },
    )
    await fc.assert(property, { seed: 3, numRuns: 200 })
  })
})
