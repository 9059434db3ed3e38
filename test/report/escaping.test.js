import { expect, test } from 'vitest'
import { FORMATS } from '../../src/report/formats.ts'
import { createDirectory, runCli } from '../helpers/index.js'

const TEXT = '::a\n  ::error::b\r::c ##[error]d ##vso[task.complete] {0} {x} \\[l](target)'
const stack = [{ function: TEXT, file: 'a.c', line: 1 }]
const finding = {
  kind: 'fd-leak',
  severity: 'error',
  message: TEXT,
  stack,
  related: [{ message: TEXT, stack }],
  test: { file: TEXT, name: TEXT },
  suppression: '{\n::error::name\nMemvet:FdLeak\nfun:f\n}',
}
const report = { version: 1, checker: TEXT, complete: false, unchecked: [TEXT], findings: [finding] }
const directory = createDirectory({ 'r.json': JSON.stringify(report), 'a.c': '::f(); // ##[error]\n' })

test.each([
  ...FORMATS.map((format) => [['report', 'r.json', '--format', format]]),
  [['suppress', 'r.json']],
  [['report', 'missing\n::error::x']],
])("no text starts a CI runner's command in %j", async (args) => {
  expect((await runCli(directory, args)).all).not.toMatch(/^\s*::|##(vso)?\[/m)
})

test('JSON keeps the text as it is, and SARIF escapes its own syntax', async () => {
  const as = async (format) => JSON.parse((await runCli(directory, ['report', 'r.json', '--format', format])).stdout)
  expect(await as('json')).toEqual(report)
  expect((await as('sarif')).runs[0].results[0].message.text).toContain('{{0}} {{x}} \\\\\\[l\\](target)')
})
