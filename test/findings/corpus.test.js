import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { CHECKERS, fixtures, openLibrary, readText } from '../helpers/index.js'

const sources = readdirSync(join(fixtures, 'corpus')).map((name) => join(fixtures, 'corpus', name))

const markedBugs = sources.flatMap((file) => {
  let current
  return readText(file)
    .split('\n')
    .flatMap((text, index) => {
      current = /^void bad_(\w+)/.exec(text)?.[1] ?? current
      const [, kind, extra] = / \/\/ ([\w-]+) ?(\w*)$/.exec(text) ?? []
      const only = CHECKERS.includes(extra) ? extra : undefined
      return kind ? { name: extra && !only ? extra : current, kind, only, file, line: index + 1 } : []
    })
})

test('every bug in the corpus is marked, and there are at least 40 for each checker', () => {
  const defined = sources.flatMap((file) => readText(file).match(/(?<=^void bad_)\w+/gm))
  expect(markedBugs.map(({ name }) => name).sort()).toEqual(defined.sort())
  for (const checker of CHECKERS)
    expect(markedBugs.filter(({ only = checker }) => only === checker).length).toBeGreaterThanOrEqual(40)
})

describe.each([
  ...CHECKERS.map((checker) => [checker, checker, true]),
  ['memcheck without origins', 'memcheck', false],
])('%s', async (_, checker, origins) => {
  const code = markedBugs.map(({ name }) => `void bad_${name}(void), good_${name}(void);`).join('\n')
  const lib = await openLibrary({ code, sources, checker, origins })

  test.each(markedBugs.filter(({ only = checker }) => only === checker))(
    '$name is detected twice, and the fixed version passes',
    ({ name, kind, file, line }) => {
      for (const _ of [1, 2]) {
        const findings = check(() => lib[`bad_${name}`]())
        const finding = findings.find((candidate) => candidate.kind === kind)
        expect(finding, JSON.stringify(findings)).toBeDefined()
        // AddressSanitizer does not record where a descriptor was opened.
        if (kind !== 'fd-leak' || checker !== 'asan') {
          expect(finding.stack.find((frame) => frame.file)).toMatchObject({ file, line })
          if (name !== 'recursion') expect(finding.call.name).toBe(`bad_${name}`)
        }
        expect(JSON.stringify(finding.stack)).not.toMatch(/memvet_|memvet-host/)
        expect(check(() => lib[`good_${name}`]())).toEqual([])
      }
    },
  )
})
