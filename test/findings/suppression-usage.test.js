import { execa } from 'execa'
import { describe, expect, test } from 'vitest'
import { CHECKERS, createDirectory, fixtures, readText, runCli, runCompiler } from '../helpers/index.js'
import { createProject, IMPORTS, runVitest } from '../helpers/project.js'

const toEntry = (name, rule, frame) => `{\n  ${name}\n  ${rule}\n  ...\n  fun:${frame}\n}\n`
const listCounts = ({ suppressions }) => suppressions.map(({ name, matchCount }) => `${name} ${matchCount}`)
const RECORD = Object.fromEntries(
  ['record.c', 'record.h', 'record_test.c'].map((name) => [name, readText(fixtures, 'released/e3ac67e', name)]),
)

describe.each(CHECKERS)('under %s', (checker) => {
  test('an entry made from an injected failure matches only under injection', async () => {
    const directory = createDirectory(RECORD)
    const calls = ['record.h', '--checker', checker, '-e', 'record_free(record_new())']
    expect((await runCli(directory, ['hunt', ...calls, '-o', 'baseline.json'])).exitCode).toBe(1)
    await runCli(directory, ['suppress', 'baseline.json', '-o', 'baseline.supp'])
    expect(readText(directory, 'baseline.supp')).toContain(
      JSON.parse(readText(directory, 'baseline.json')).findings[0].suppression,
    )
    const getStatus = async (...args) =>
      (await runCli(directory, [...args, ...calls, '--suppressions=baseline.supp'])).exitCode
    expect([
      await getStatus('hunt'),
      await getStatus('eval', '-DREGRESSION'),
      await getStatus('hunt', '-DREGRESSION'),
    ]).toEqual([0, 1, 1])
  })

  test('so does one for a crash', async () => {
    const directory = createDirectory({
      'fill.c': '#include <stdlib.h>\nvoid fill(void) { char *volatile p = malloc(1); *p = 0; free(p); }',
    })
    const hunt = ['hunt', 'fill.c', '--checker', checker, '-e', 'fill()']
    expect((await runCli(directory, [...hunt, '-o', 'baseline.json'])).exitCode).toBe(1)
    await runCli(directory, ['suppress', 'baseline.json', '-o', 'baseline.supp'])
    const { exitCode, all } = await runCli(directory, [...hunt, '--suppressions=baseline.supp'])
    expect(exitCode, all).toBe(0)
  })
})

test('plain Valgrind accepts an entry that needs an injected failure, and does not apply it', async () => {
  const directory = createDirectory({ ...RECORD, 'x.supp': toEntry('injected', 'MemcheckInjected:Leak', 'record_new') })
  runCompiler(directory, ['-g', 'record_test.c', 'record.c', '-o', 'main'])
  const flags = ['--leak-check=full', '--error-exitcode=7', '--suppressions=x.supp', './main']
  expect((await execa('valgrind', flags, { cwd: directory, reject: false })).exitCode).toBe(7)
})

test('commands count what each entry matched, and only a whole run lists the unused ones', async () => {
  const suppressions = toEntry('known', 'Memcheck:Leak', 'record_new') + toEntry('stale', 'Memcheck:Leak', 'gone')
  const directory = createDirectory({ ...RECORD, 'x.supp': suppressions })
  for (const name of ['first', 'second']) runCompiler(directory, ['-g', 'record_test.c', 'record.c', '-o', name])
  const runWithSuppressions = async (command, output, ...args) => {
    const { exitCode, stderr } = await runCli(directory, [command, '--suppressions=x.supp', '-o', output, ...args])
    const unused = [...stderr.matchAll(/"(\w+)" at x\.supp:7 matched nothing/g)].map(([, name]) => name)
    return [
      exitCode,
      /\d+ suppressed/.exec(stderr)?.[0],
      ...listCounts(JSON.parse(readText(directory, output))),
      ...unused,
    ]
  }
  const both = ['./first', './second', '--cases', 'test_*']
  const once = [0, '1 suppressed', 'known 1', 'stale 0']
  const twice = [0, '2 suppressed', 'known 2', 'stale 0', 'stale']
  expect(await runWithSuppressions('run', 'r.json', './first')).toEqual([...once, 'stale'])
  expect(await runWithSuppressions('eval', 'r.json', 'record.h', '-e', 'void record_new()')).toEqual([...once, 'stale'])
  expect(await runWithSuppressions('test', 'r.json', ...both)).toEqual(twice)
  expect(await runWithSuppressions('test', 'r.json', ...both, '--filter', 'first')).toEqual(once)
  for (const index of [1, 2])
    expect(await runWithSuppressions('test', `${index}.json`, ...both, '--shard', `${index}/2`)).toEqual(once)
  expect(await runWithSuppressions('report', 'r.json', '1.json', '2.json')).toEqual(twice)
})

test.each([
  [['--isolate'], 2, true],
  [['--no-isolate', '--maxWorkers=1'], 2, true],
  [['a.test.js'], 1, false],
  [['-t', 'leaks'], 2, false],
])('vitest %j counts %i matches over its files', async (args, matchCount, isWhole) => {
  const text = `${IMPORTS}test('leaks', () => void box_new(1))`
  const suppressions = toEntry('known', 'Memcheck:Leak', 'box_new') + toEntry('stale', 'Memcheck:Leak', 'gone')
  const directory = createProject(
    { 'a.test.js': text, 'b.test.js': text, 'x.supp': suppressions },
    "suppressions: 'x.supp', report: { json: 'report.json' }",
  )
  const { exitCode, output } = await runVitest(directory, args)
  expect([exitCode, output]).toEqual([0, expect.stringContaining(`no findings, ${matchCount} suppressed`)])
  expect(listCounts(JSON.parse(readText(directory, 'report.json')))).toEqual([`known ${matchCount}`, 'stale 0'])
  expect(output.includes('"stale" at x.supp:7 matched nothing')).toBe(isWhole)
})
