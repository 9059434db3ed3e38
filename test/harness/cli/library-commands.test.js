import { describe, expect, test, vi } from 'vitest'
import { createDirectory, listKinds, readText, runCli, writeFiles } from '../../helpers/index.js'
import { BOX } from '../../helpers/project.js'

const directory = createDirectory(BOX)
const runBoxCommand = (command, ...args) => runCli(directory, [command, 'box.h', 'box.c', ...args])

test('every command has help with an example, and a usage error is status 2', async () => {
  const listed = (await runCli(directory, ['--help'])).stdout.match(/(?<=^ {2})(?!help|memvet)[a-z]+(?= )/gm)
  expect(listed).toEqual(expect.arrayContaining(['eval', 'test', 'doctor']))
  for (const command of listed) {
    expect(await runCli(directory, [command, '--help'])).toMatchObject({
      exitCode: 0,
      stdout: expect.stringContaining(`Example:\n  memvet ${command}`),
    })
  }
  for (const args of [[], ['nonsense'], ['eval', 'box.h'], ['report', 'x', '--format', 'pdf']])
    expect((await runCli(directory, args)).exitCode).toBe(2)
})

describe('eval', () => {
  test('prints the value and the findings', async () => {
    const { exitCode, stdout } = await runBoxCommand('eval', '-e', 'box_get(box_new(41)) + 1')
    expect([exitCode, stdout]).toEqual([
      1,
      expect.stringMatching(/^42\nleak: leaked 4 bytes.*\n ❯ box_new box\.c:8\n[\s\S]*> +8 \| {3}box \*b = malloc/),
    ])
  })

  test('is clean for clean code, and finds the source beside a header, or the header beside a source', async () => {
    for (const input of ['box.h', 'box.c']) {
      const result = await runCli(directory, [
        'eval',
        input,
        '-e',
        'const b = box_new(BOX_LIMIT), n = await box_get(b); box_free(b); return n',
      ])
      expect(result).toMatchObject({ exitCode: 0, stdout: '3\nmemvet: 3 calls checked by memcheck, no findings' })
    }
  })

  test('with a machine format on stdout, all other output goes to stderr', async () => {
    const { stdout, stderr } = await runBoxCommand(
      'eval',
      '--format',
      'json',
      '-e',
      'console.log("js"), say("c"), overrun()',
    )
    expect([listKinds(JSON.parse(stdout).findings), stderr]).toEqual([
      ['invalid-write'],
      expect.stringMatching(/^js\nc\n/),
    ])
  })

  test('colour follows the terminal and NO_COLOR', async () => {
    const coloured = async (env) =>
      (await runCli(directory, ['eval', 'box.h', '-e', 'overrun()'], { env })).stdout.includes('\u001b[')
    expect(
      await Promise.all([{ NO_COLOR: '' }, { NO_COLOR: '', FORCE_COLOR: '1' }, { FORCE_COLOR: '1' }].map(coloured)),
    ).toEqual([false, true, false])
  })

  test.each([
    [['-e', 'nope()'], /ReferenceError/],
    [['-e', '('], /does not parse/],
    [['-e', 'box_new(1)', '--checker', 'none'], /nothing was checked/],
    [['-e', '1', 'gone.so'], /gone\.so does not exist/],
  ])('%j exits with status 2 and an error message', async (args, message) => {
    expect(await runBoxCommand('eval', ...args)).toMatchObject({ exitCode: 2, all: expect.stringMatching(message) })
  })
})

test('repl shows findings after their lines, survives a crash, and reloads', async () => {
  const own = createDirectory(BOX)
  const child = runCli(own, ['repl', 'box.h'], { buffer: false })
  let output = ''
  child.stdout.on('data', (chunk) => (output += chunk))
  const type = async (line, expected) => {
    output = ''
    child.stdin.write(`${line}\n`)
    await vi.waitFor(() => expect(output).toMatch(expected), 30_000)
  }
  await type('const b = box_new(7)', /memvet> memvet> $/)
  await type('overrun()', /invalid-write: .*\n ❯ overrun box\.c:18/)
  await type('crash()', /crashed with SIGABRT[\s\S]*memvet> $/)
  await type('box_get(b)', /7\nmemvet> $/)
  await type("$.new('int[]', [1, 2])", /^Pointer<int \*> 0x\w+ → \[ 1, 2 \]\nmemvet> $/)
  await type('.leaks', /leaked 4 bytes.*box_new[\s\S]*memvet> $/)
  await type('box_free(b)', /memvet> $/)
  await type('.leaks', /No leaks/)
  await type('.doc box_new', /box \*box_new\(int value\);\nMakes a box\./)
  writeFiles(own, { 'box.h': BOX['box.h'].replace('LIMIT 3', 'LIMIT 99') })
  await type('.reload\nBOX_LIMIT', /Reloaded[\s\S]*99/)
  child.stdin.end()
  expect((await child).exitCode).toBe(1)
})

describe('hunt', () => {
  const source = `#include <stdlib.h>
static void **journal;
void work(int buggy) {
  void **entry = malloc(200);
  void *first = malloc(30);
  void *second = malloc(1);
  if (entry && buggy) *entry = journal, journal = entry;
  else free(entry);
  if (second || !buggy) free(first);
  if (!buggy) free(second);
}
__attribute__((destructor)) static void tidy(void) { for (void **next; journal; journal = next) next = *journal, free(journal); }`
  const own = createDirectory({
    'work.c': source,
    'module.mjs': 'export default (lib) => lib.work(1)',
    'plain.js': 'work(0)',
  })

  test('reports the sites of all three searches, largest first, and plots the growth', async () => {
    const { exitCode, stdout } = await runCli(own, ['hunt', 'work.c', 'module.mjs', '-o', 'hunt.html'])
    expect([exitCode, stdout]).toEqual([
      1,
      expect.stringMatching(
        /largest first:\n +200 bytes .*work\.c:4, more each round\n +30 bytes .*when allocation 3 fails\n +1 byte .*in each run$/,
      ),
    ])
    expect(readText(own, 'hunt.html')).toMatch(/<polyline[\s\S]*200 bytes a round/)
  })

  test('passes the fixed version', async () => {
    expect(await runCli(own, ['hunt', 'work.c', 'plain.js'])).toMatchObject({
      exitCode: 0,
      stderr: expect.stringContaining('3 allocations; each was failed'),
    })
  })
})

test('doctor detects a deliberate leak, or prints a hint', async () => {
  expect(await runCli(directory, ['doctor'])).toMatchObject({
    exitCode: 0,
    stdout: expect.stringContaining('caught by memcheck (42 bytes'),
  })
  expect(await runCli(directory, ['doctor'], { env: { MEMVET_VALGRIND: '/nowhere' } })).toMatchObject({
    exitCode: 2,
    stdout: expect.stringContaining('apt-get install valgrind'),
  })
})
