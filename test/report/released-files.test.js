import { join } from 'node:path'
import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { createDirectory, fixtures, openLibrary, readText, runCli } from '../helpers/index.js'

const getReleasedPath = (name) => join(fixtures, 'released', name)
const report = readText(getReleasedPath('report.json'))

test('a released report round-trips unchanged', async () => {
  const { stdout, exitCode } = await runCli(createDirectory(), [
    'report',
    getReleasedPath('report.json'),
    '--format',
    'json',
  ])
  expect([exitCode, JSON.parse(stdout)]).toEqual([1, JSON.parse(report)])
})

test('its SARIF fingerprints are the released ones', async () => {
  const directory = createDirectory({ 'old.c': readText(getReleasedPath('old.c')), '.git': '' })
  const input = join(createDirectory({ 'r.json': report.replaceAll('/home/dev/project', directory) }), 'r.json')
  const { results } = JSON.parse((await runCli(directory, ['report', input, '--format', 'sarif'])).stdout).runs[0]
  expect(results.map(({ partialFingerprints }) => partialFingerprints.primaryLocationLineHash)).toEqual([
    '4ed42c4c9d200baf:1',
    '035d8253d71e57ae:1',
    'a3adbb4e8b8de426:1',
    '97d459f66bea61d3:1',
    '2122aaacc514458c:1',
    'c0f4d8fce9ac4c4f:1',
    '2b149495ffb991ff:1',
    'eecf6c2a25955a63:1',
    '53877c77ad6b9e65:1',
  ])
})

test('a released suppression file is parsed completely, and has every entry of that report', async () => {
  const directory = createDirectory({ 'all.supp': readText(getReleasedPath('all.supp')) })
  const { stderr } = await runCli(directory, ['suppress', getReleasedPath('report.json'), '-o', 'all.supp'])
  expect(stderr).toContain('added 0 to all.supp, which now has 9')
})

test('the released suppressions still match their bugs', async () => {
  const options = { header: getReleasedPath('old.c'), suppressions: getReleasedPath('all.supp') }
  const lib = await openLibrary(options)
  check(() => lib.keep(() => {}))
  const sanitised = await openLibrary({ ...options, checker: 'asan' })
  const bodies = [
    lib.overrun,
    lib.lose,
    lib.leave_open,
    lib.call_kept,
    () => sanitised.add(2 ** 31 - 1, 1),
    sanitised.measure,
  ]
  expect(bodies.flatMap((body) => check(body))).toEqual([])
})

test("a released report's hint still follows the call that it names", async () => {
  const { stdout } = await runCli(createDirectory(), ['report', getReleasedPath('report.json')])
  expect(stdout).toMatch(/after its scope had ended, during call_kept\(\)\. To let it outlive/)
})

describe('the files of e3ac67e', () => {
  const getPath = (name) => getReleasedPath(join('e3ac67e', name))
  const readJson = (name) => JSON.parse(readText(getPath(name)))

  test("a sweep's report round-trips unchanged", async () => {
    const { stdout, exitCode } = await runCli(createDirectory(), ['report', getPath('hunt.json'), '--format', 'json'])
    expect([exitCode, JSON.parse(stdout)]).toEqual([1, readJson('hunt.json')])
  })

  test('its shards merge into a complete report', async () => {
    const names = ['shard-1.json', 'shard-2.json']
    const { stdout } = await runCli(createDirectory(), ['report', ...names.map(getPath), '--format', 'json'])
    const shards = names.map(readJson)
    expect(JSON.parse(stdout)).toMatchObject({
      complete: true,
      tests: shards.flatMap(({ tests }) => tests),
      findings: shards.flatMap(({ findings }) => findings),
    })
  })

  test('its entry for a finding of a sweep matches with and without an injected failure', async () => {
    const args = [getPath('record.h'), '--suppressions', getPath('hunt.supp'), '-e', 'record_free(record_new())']
    const results = [
      await runCli(createDirectory(), ['hunt', ...args]),
      await runCli(createDirectory(), ['eval', '-DREGRESSION', ...args]),
    ]
    for (const { exitCode, all } of results)
      expect([exitCode, all]).toEqual([0, expect.stringMatching(/\d+ suppressed/)])
  })

  test('a new entry made from its report needs an injected failure, unless the file has the older entry', async () => {
    const directory = createDirectory({ 'old.supp': readText(getPath('hunt.supp')) })
    expect((await runCli(directory, ['suppress', getPath('hunt.json')])).stdout).toContain('MemcheckInjected:Leak')
    expect((await runCli(directory, ['suppress', getPath('hunt.json'), '-o', 'old.supp'])).stderr).toContain('added 0')
  })
})
