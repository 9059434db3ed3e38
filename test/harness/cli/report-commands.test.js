import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { execa } from 'execa'
import { SaxesParser } from 'saxes'
import { describe, expect, test } from 'vitest'
import { createDirectory, fixtures, listKinds, readText, runCli, runCompiler, writeFiles } from '../../helpers/index.js'

const getSamplePath = (name) => join(fixtures, 'valgrind', name)
const directory = createDirectory({ 'smash.c': readText(getSamplePath('smash.c')) })
runCompiler(directory, ['-g', '-w', getSamplePath('faults.c'), '-o', 'faults'])
runCompiler(directory, ['-g', '-w', 'smash.c', '-o', 'smash'])

async function runCliForJson(args, options) {
  const { exitCode, stdout, stderr } = await runCli(directory, [args[0], '--format', 'json', ...args.slice(1)], options)
  return { exitCode, stderr, ...JSON.parse(stdout) }
}

describe('run', () => {
  test('findings give status 1, though the program returned 0', async () => {
    const { exitCode, findings, complete } = await runCliForJson(['run', '--', './faults', 'mixed'])
    expect([exitCode, complete, listKinds(findings)]).toEqual([
      1,
      true,
      ['invalid-write', 'invalid-read', 'invalid-free', 'uninitialised', 'uninitialised', 'leak'],
    ])
  })

  test("a clean program keeps its stdin, stdout and status, and its tools' leaks are not attributed to it", async () => {
    const result = await runCli(directory, ['run', '--', 'sh', '-c', 'sort; exit 7'], { input: 'b\na\n' })
    expect(result).toMatchObject({ exitCode: 7, stdout: 'a\nb', stderr: 'memvet: checked by memcheck, no findings' })
  })

  test('child processes are checked, and with a machine format their output goes to stderr', async () => {
    const { findings, stderr } = await runCliForJson(['run', '--', 'sh', '-c', 'echo said; ./faults crash; true'])
    expect([listKinds(findings), stderr]).toEqual([['invalid-read', 'crash'], expect.stringContaining('said')])
  })

  test('a bug that kills Valgrind is still reported', async () => {
    const { exitCode, findings } = await runCliForJson(['run', '--', './smash'])
    expect([exitCode, findings[0].kind]).toEqual([1, 'invalid-write'])
  })

  test('a missing program, or a Valgrind that checks nothing, is status 2', async () => {
    expect(await runCli(directory, ['run', '--', 'faults'])).toMatchObject({
      exitCode: 2,
      stderr: expect.stringContaining('Write it as ./faults'),
    })
    expect((await runCli(directory, ['run', '--', './faults'], { env: { MEMVET_VALGRIND: 'true' } })).exitCode).toBe(2)
  })
})

describe('report', () => {
  test('merges XML and JSON, and JSON round-trips unchanged', async () => {
    await runCli(directory, ['report', getSamplePath('3.28-mixed.xml'), '-o', 'mixed.json'])
    expect(JSON.parse((await runCli(directory, ['report', 'mixed.json', '-f', 'json'])).stdout)).toEqual(
      JSON.parse(readText(directory, 'mixed.json')),
    )
    expect(
      await runCliForJson(['report', 'mixed.json', getSamplePath('3.19-crash.xml'), getSamplePath('3.19-clean.xml')]),
    ).toMatchObject({
      exitCode: 1,
      complete: true,
      findings: { length: 8 },
    })
    expect((await runCli(directory, ['report', getSamplePath('3.19-clean.xml')])).exitCode).toBe(0)
  })

  test('reads UTF-16', async () => {
    writeFiles(directory, {
      'wide.xml': Buffer.from(`\ufeff${readText(getSamplePath('3.19-overlap.xml'))}`, 'utf16le'),
    })
    expect(listKinds((await runCliForJson(['report', 'wide.xml'])).findings)).toEqual(['overlap'])
  })

  test.each([
    ['cut-off XML', readText(getSamplePath('3.19-clean.xml')).slice(0, 700), /incomplete/],
    ['an empty file', '', /is empty/],
    ['other JSON', '{"a": 1}', /not a memvet report/],
    ['a later version', '{"version": 2, "checker": "memcheck", "findings": []}', /Upgrade memvet/],
    ["Valgrind's failure to read DWARF 5", readText(getSamplePath('3.19-clang-dwarf5.stderr.txt')), /-gdwarf-4/],
    ["Valgrind's failure to start", readText(getSamplePath('3.19-no-libc-debuginfo.stderr.txt')), /libc6-dbg/],
    ["Valgrind's own death", readText(getSamplePath('3.19-heap-smashed.stderr.txt')), /Valgrind itself died/],
  ])('%s is never clean', async (_, text, message) => {
    expect(await runCli(createDirectory({ input: text }), ['report', 'input'])).toMatchObject({
      exitCode: 2,
      all: expect.stringMatching(message),
    })
  })

  test('markup is escaped in every format, and the page renders it as text in a real browser', async () => {
    const evil = '<img src=x onerror="document.title=1">]]>&amp;\u001b[31m'
    const own = createDirectory({ 'a.c': `int x; // ${evil}\n` })
    const stack = [{ function: evil, file: join(own, 'a.c'), line: 1 }]
    const finding = {
      kind: 'leak',
      message: evil,
      stack,
      related: [{ message: evil, stack }],
      call: { name: 'f', args: [evil] },
      severity: 'error',
      suppression: evil,
      test: { file: evil, name: evil },
    }
    writeFiles(own, { 'r.json': JSON.stringify({ version: 1, checker: evil, complete: true, findings: [finding] }) })
    const as = async (format) => (await runCli(own, ['report', 'r.json', '--format', format])).stdout
    expect(await as('text')).not.toContain('\u001b')
    const tags = new Set()
    const parser = new SaxesParser()
    parser.on('opentag', ({ name }) => tags.add(name))
    parser.write(await as('junit')).close()
    expect([...tags]).toEqual(['testsuites', 'testsuite', 'testcase', 'failure'])
    expect(JSON.parse(await as('sarif')).runs[0].results[0].message.text).toContain('\\]\\]>')

    writeFiles(own, { 'r.html': await as('html') })
    const quiet = [
      '--disable-gpu',
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--disable-quic',
    ]
    const sandbox = process.getuid() === 0 ? ['--no-sandbox'] : []
    const { stdout } = await execa('chromium', [
      '--headless',
      ...quiet,
      ...sandbox,
      `--user-data-dir=${createDirectory()}`,
      '--dump-dom',
      pathToFileURL(join(own, 'r.html')).href,
    ])
    expect(stdout).toMatch(/<title>memvet report<\/title>[\s\S]*<mark>.*int x; \/\/ &lt;img src=x/)
    expect(stdout).not.toContain('<img')
  })
})

test('suppress writes a file that memvet and plain Valgrind accept, and drops nothing', async () => {
  const mine = '# Mine.\n{\n  kept\n  Memcheck:Cond\n  fun:elsewhere\n}'
  writeFiles(directory, { 'old.supp': mine })
  await runCli(directory, ['run', '-o', 'run.json', '--', './faults', 'mixed'])
  expect(
    (await runCli(directory, ['suppress', 'run.json', getSamplePath('3.19-crash.xml'), '-o', 'old.supp'])).exitCode,
  ).toBe(0)
  const written = readText(directory, 'old.supp')
  await runCli(directory, ['suppress', 'run.json', '-o', 'old.supp'])
  expect([written.startsWith(mine), readText(directory, 'old.supp')]).toEqual([true, written])
  const statuses = async (fault) => [
    (await runCli(directory, ['run', '--suppressions', 'old.supp', '--', './faults', fault])).exitCode,
    (
      await execa(
        'valgrind',
        ['--error-exitcode=1', '--leak-check=full', '--suppressions=old.supp', './faults', fault],
        { cwd: directory, reject: false },
      )
    ).exitCode,
  ]
  expect([await statuses('mixed'), await statuses('overlap')]).toEqual([
    [0, 0],
    [1, 1],
  ])
})
