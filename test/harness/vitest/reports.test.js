import { execaSync } from 'execa'
import { SaxesParser } from 'saxes'
import { expect, test } from 'vitest'
import { createDirectory, readText, runNode, writeFiles } from '../../helpers/index.js'
import { BOX, createConfigFile, createProject, IMPORTS, LINE, runVitest, vitestPath } from '../../helpers/project.js'

const REPORTS = "report: { json: 'out/r.json', sarif: 'out/r.sarif', html: 'out/r.html' }"
const MARKUP = '<script>alert(1)</script> & ]]> "q"'
const TESTS = {
  'a.test.js': `${IMPORTS}describe('suite', () => { test(${JSON.stringify(MARKUP)}, () => overrun()) })\ntest('clean', () => box_free(box_new(1)))`,
  'b.test.js': `${IMPORTS}test('leaks', () => { box_new(1) })\ntest('overruns', () => overrun())`,
}
const readReports = (directory) => ['json', 'sarif', 'html'].map((format) => readText(directory, `out/r.${format}`))

test('JSON, SARIF and HTML, from a project in a subdirectory of its repository', async () => {
  const files = { 'package.json': '{ "type": "module" }', ...BOX, ...createConfigFile(REPORTS), ...TESTS }
  const repository = createDirectory(
    Object.fromEntries(Object.entries(files).map(([name, text]) => [`my lib/${name}`, text])),
  )
  execaSync('git', ['init', '--quiet'], { cwd: repository })
  const directory = `${repository}/my lib`
  await runVitest(directory)
  const [json, sarif, html] = readReports(directory)
  expect(JSON.parse(json)).toMatchObject({
    version: 1,
    checker: 'memcheck',
    complete: true,
    findings: [
      { kind: 'invalid-write', test: { file: 'a.test.js', name: `suite > ${MARKUP}` } },
      { kind: 'leak', bytes: 4, test: { file: 'b.test.js', name: 'leaks' } },
      { kind: 'invalid-write' },
    ],
  })
  const { results } = JSON.parse(sarif).runs[0]
  expect(
    results.map(({ ruleId, locations: [{ physicalLocation: at }] }) => [
      ruleId,
      at.artifactLocation.uri,
      at.region.startLine,
    ]),
  ).toEqual([
    ['invalid-write', 'my%20lib/box.c', LINE.overrun],
    ['leak', 'my%20lib/box.c', LINE.allocation],
  ])
  expect(html).toContain('p[4] = 1;')
  expect(html).not.toMatch(/<script|https?:/)

  writeFiles(directory, { 'box.c': `\n\n${BOX['box.c']}` })
  await runVitest(directory)
  const moved = JSON.parse(readReports(directory)[1]).runs[0].results
  expect(moved.map((result) => result.partialFingerprints)).toEqual(results.map((result) => result.partialFingerprints))
  expect(moved[0].locations[0].physicalLocation.region.startLine).toBe(LINE.overrun + 2)
})

test("findings appear in vitest's junit and github-actions reporters, also for load()", async () => {
  const loads =
    "import { test } from 'vitest'\nimport { load } from 'memvet'\ntest('loads', async () => (await load({ header: 'other.h', sources: 'other.c' })).overrun())"
  const directory = createProject({
    'a.test.js': TESTS['a.test.js'],
    'c.test.js': loads,
    'other.h': BOX['box.h'],
    'other.c': BOX['box.c'],
  })
  const { stdout } = await runNode(directory, [vitestPath, 'run', '--reporter=github-actions'])
  expect(
    stdout
      .match(/^::error file=[^,]*/gm)
      .map((line) => line.replace(/.*\//, ''))
      .sort(),
  ).toEqual(['box.c', 'other.c'])
  expect(stdout).toContain(`line=${LINE.overrun},`)
  const junit = (
    await runNode(directory, [vitestPath, 'run', '--reporter=junit', '--outputFile=junit.xml']).then(() =>
      readText(directory, 'junit.xml'),
    )
  ).trim()
  new SaxesParser().write(junit).close()
  expect(junit).toMatch(/<failure message="invalid write[\s\S]*box\.c:18[\s\S]*The block was allocated/)
})

test('merged shards produce the same reports as one run', async () => {
  const directory = createProject(TESTS, REPORTS)
  await runVitest(directory)
  const whole = readReports(directory)
  for (const shard of ['1/2', '2/2'])
    await runNode(directory, [vitestPath, 'run', `--shard=${shard}`, '--reporter=blob'])
  expect(readReports(directory)).not.toEqual(whole)
  const { all, exitCode } = await runNode(directory, [
    vitestPath,
    '--merge-reports',
    '--reporter=default',
    '--reporter=github-actions',
  ])
  expect(readReports(directory)).toEqual(whole)
  expect([exitCode, all]).toEqual([1, expect.stringMatching(/::error file=.*box\.c/)])
})
