import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { execa } from 'execa'
import { beforeAll, describe, expect, test } from 'vitest'
import { readReports } from '../../src/report/read-reports.ts'
import { createDirectory, fixtures, listKinds, readText, runCli, runCompiler, writeFiles } from '../helpers/index.js'

const FILTER = { leakKinds: ['definite', 'descriptor'], suppressions: [] }
const projectDirectory = createDirectory({
  'faults.c': readText(fixtures, 'valgrind/faults.c'),
  'kinds.cpp': `#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#include <valgrind/memcheck.h>
#include <vector>
static void lose() { strdup("x"); }
static void lose_vector() { new std::vector<int>(3); }
int main() {
  char *freed = strdup("gone"); free(freed); fputs(freed, stdout);
  free(new int);
  free(malloc(-1));
  free(realloc(malloc(8), 0));
  free(memalign(3, 8));
  free(aligned_alloc(16, 0));
  VALGRIND_MEMPOOL_FREE(&freed, freed);
  VALGRIND_CHECK_MEM_IS_ADDRESSABLE(freed, 1);
  if (!fork()) { char *p = (char *)malloc(1); p[1] = 0; free(p); _exit(0); }
  wait(NULL);
  lose(); lose_vector();
}
`,
  'race.c': `#include <pthread.h>
int n, usleep(unsigned);
static void *bump(void *p) { usleep(200000); n++; return p; }
int main(void) { pthread_t t; pthread_create(&t, 0, bump, 0); n++; return pthread_join(t, 0); }
`,
})
runCompiler(projectDirectory, ['-g', '-w', 'faults.c', '-o', 'faults'])
runCompiler(projectDirectory, ['-g', '-w', 'kinds.cpp', '-o', 'kinds'], 'g++')
runCompiler(projectDirectory, ['-g', 'race.c', '-pthread', '-o', 'race'])

function runValgrind(...args) {
  return execa(process.env.MEMVET_VALGRIND || 'valgrind', args, { cwd: projectDirectory, reject: false, all: true })
}

async function runReport(...files) {
  const { exitCode, stdout } = await runCli(projectDirectory, ['report', '--format', 'json', ...files])
  return { exitCode, ...JSON.parse(stdout) }
}

function parseLog(content, filter = FILTER) {
  return readReports([join(createDirectory({ log: content }), 'log')], filter)
}

/** A text log omits the object of a frame that has a line number. */
function summarizeFindings({ findings }) {
  const lines = findings.map((finding) =>
    JSON.stringify(finding, (key, value) => (key === 'object' ? undefined : value)),
  )
  return lines.sort().map((line) => JSON.parse(line))
}

describe('text logs yield the same findings as XML', () => {
  test.each([
    ['faults mixed', ['-v', '--time-stamp=yes'], true],
    ['faults crash', ['-q'], false],
    ['kinds', ['--fullpath-after='], true],
    ['kinds', ['-q', '-s'], true],
  ])('%s with %j', async (command, flags, complete) => {
    const logs = createDirectory()
    const common = ['--leak-check=full', '--track-origins=yes', ...`./${command}`.split(' ')]
    const [{ all }] = await Promise.all([
      runValgrind(...flags, ...common),
      runValgrind('--xml=yes', `--xml-file=${logs}/%p.xml`, ...common),
    ])
    writeFiles(projectDirectory, { 'text.log': all })
    const [text, xml] = await Promise.all([
      runReport('text.log'),
      runReport(...readdirSync(logs).map((name) => join(logs, name))),
    ])
    expect(summarizeFindings(text)).toEqual(summarizeFindings(xml))
    expect([text.exitCode, text.complete, xml.unchecked]).toEqual([1, complete, undefined])
  })
})

describe('a text log', () => {
  test('gives no file to a frame whose file is unknown', () => {
    const lines = [
      'Invalid read of size 1',
      '   at 0x109150: get_header (???:7)',
      '   by 0x109190: main (page.c:11)',
      '',
      'ERROR SUMMARY: 1 errors from 1 contexts (suppressed: 0 from 0)',
    ]
    const directory = createDirectory({ 'page.log': lines.map((line) => `==410== ${line}\n`).join('') })
    const { findings } = readReports([join(directory, 'page.log')], { leakKinds: [], suppressions: [] })
    expect(findings[0].stack).toEqual([{ function: 'get_header' }, { function: 'main', file: 'page.c', line: 11 }])
  })

  let mixed
  let clean
  beforeAll(async () => {
    const runs = await Promise.all(['mixed', 'clean'].map((name) => runValgrind('--leak-check=full', './faults', name)))
    ;[mixed, clean] = runs.map(({ all }) => `${all}\n`)
  })
  const interleave = (text) => text.replace(/^==\d+==(.*)$/gm, '$&\n==7==$1')

  test.each([
    ['CRLF', (text) => text.replaceAll('\n', '\r\n')],
    ['no-break spaces', (text) => text.replaceAll(' ', '\u00a0')],
    ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['UTF-16, big-endian with no mark', (text) => Buffer.from(text, 'utf16le').swap16()],
    ["CTest's and a CI service's prefixes", (text) => text.replace(/^/gm, '2026-01-02T03:04:05.678Z 12: ')],
    ["a program's output", (text) => `{"a": 1}\n${text.replaceAll('\n', '\n==== said ====\n\nunfinished')}`],
    ["a program's endless line", (text) => 'x'.repeat(3 << 20) + text],
  ])('parses identically with %s', (_, change) => {
    expect(parseLog(change(mixed))).toEqual(parseLog(mixed))
    expect(parseLog(change(clean))).toMatchObject({ complete: true, findings: [] })
  })

  test('separates interleaved processes', () => {
    const { findings } = parseLog(mixed)
    expect(parseLog(interleave(mixed))).toMatchObject({ complete: true, findings: [...findings, ...findings] })
  })

  test('is incomplete wherever it is truncated', () => {
    for (let end = 100; end < mixed.indexOf('contexts'); end += 97)
      expect(parseLog(mixed.slice(0, end)).complete).toBe(false)
  })

  test('is incomplete if it counts errors that it does not list', async () => {
    const lacksError = mixed.replace(/Invalid write of size 4/, 'Some new error')
    expect(parseLog(lacksError).unchecked).toEqual([expect.stringMatching(/counted 6 distinct errors, but .* 5/)])
    const { all } = await runValgrind('./faults', 'mixed')
    expect(parseLog(all)).toMatchObject({ complete: false, unchecked: [expect.stringContaining('--leak-check=full')] })
    expect(listKinds(parseLog(all).findings)).toContain('leak')
  })

  test("an empty log among CTest's preserves the other logs' findings, and is not clean", async () => {
    writeFiles(projectDirectory, {
      'MemoryChecker.1.log': '',
      'MemoryChecker.2.log': mixed,
      'MemoryChecker.3.log': clean,
    })
    expect(await runReport('MemoryChecker.1.log', 'MemoryChecker.2.log')).toMatchObject({
      exitCode: 1,
      complete: false,
    })
    expect((await runReport('MemoryChecker.1.log', 'MemoryChecker.3.log')).exitCode).toBe(2)
  })
})

describe('XML', () => {
  const whole = readText(fixtures, 'valgrind/3.19-mixed.xml')
  const around = (errors) => whole.replace('<error>', () => `${errors}<error>`)
  const error = (name) => `<error><kind>InvalidRead</kind><stack><frame><fn>${name}</fn></frame></stack></error>`

  test.each([
    ['an error that is counted and missing', whole.replace(/<error>[\s\S]*?<\/error>/, ''), /counted 5/],
    ['a hole', whole.replace(/<error>[\s\S]*?<stack>/, error('f')), /damaged/],
    ['one huge error', around(error('f'.repeat(5 << 20))), /4 MiB/],
    ['too many errors', around(Array.from({ length: 25_000 }, (_, n) => error(`f${n}`)).join('')), /more distinct/],
    ['a tool that checks nothing', whole.replace('<protocoltool>memcheck', '<protocoltool>none'), /checks no memory/],
  ])('with %s is incomplete', (_, xml, reason) => {
    expect(parseLog(xml)).toMatchObject({ complete: false, unchecked: [expect.stringMatching(reason)] })
  })

  test('repeated errors do not count towards the size limit', () => {
    expect(parseLog(around(error('f').repeat(25_000)))).toMatchObject({ complete: true, findings: { length: 7 } })
  })
})

describe('suppress writes entries that the tool applies', () => {
  test.each([
    ['helgrind', 'race', ['--xml=yes', '--xml-file=in.log']],
    ['helgrind', 'race', ['--log-file=in.log']],
    ['drd', 'race', ['--xml=yes', '--xml-file=in.log']],
    ['drd', 'race', ['-q', '--log-file=in.log']],
    ['memcheck', 'kinds', ['--log-file=in.log']],
  ])('%s on %s with %j', async (tool, program, flags) => {
    const check = [`--tool=${tool}`, ...(tool === 'memcheck' ? ['--leak-check=full'] : []), '--error-exitcode=9']
    expect((await runValgrind(...check, ...flags, `./${program}`)).exitCode).toBe(9)
    writeFiles(projectDirectory, { 'out.supp': (await runCli(projectDirectory, ['suppress', 'in.log'])).stdout })
    expect(await runValgrind(...check, '-q', '--suppressions=out.supp', `./${program}`)).toMatchObject({
      exitCode: 0,
      stderr: '',
    })
  })
})
