import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { execa } from 'execa'
import { describe, expect, test } from 'vitest'
import { splitShellWords } from '../../src/split-flags.ts'
import { createDirectory, readText, runCli } from '../helpers/index.js'
import { BOX, createProject, IMPORTS, LINE, runVitest } from '../helpers/project.js'
import { buildProgram, runValgrind, stripHeaderComment } from './programs.js'

/** Runs the commands in a reproducer's header comment, and returns the last command's output. */
async function runHeaderCommands(cwd, name) {
  const lines = /To build it and run it:\n((?: \* {3}.*\n)+)/.exec(readText(cwd, name))[1].trim().split('\n')
  const [building, running] = lines.map((line) => splitShellWords(line.replace(/^ ?\*/, '')))
  await execa(building[0], building.slice(1), { cwd })
  return (await execa('env', running, { cwd, reject: false })).stderr
}

describe.concurrent('the command line', () => {
  test('eval shrinks the calls to those that the finding needs, and its commands reproduce it', async ({ expect }) => {
    const cwd = createDirectory(BOX)
    const script = `const other = box_new(1), b = box_new(2)
      for (let i = 0; i < 9; i++) box_set(other, box_get(b))
      box_free(other); box_free(b); box_get(b)`
    const { exitCode, stderr } = await runCli(cwd, ['eval', 'box.h', '--repro', 'out/bug.c', '-e', script])
    expect(exitCode).toBe(1)
    expect(stderr).toContain('Wrote out/bug.c, with 3 calls. Confirmed: Valgrind shows the finding.')
    expect(readText(cwd, 'out/bug.c')).toContain('box_1 = box_new(2);\n  box_free(box_1);\n  box_get(box_1);')
    expect(await runHeaderCommands(cwd, 'out/bug.c')).toMatch(/Invalid read.*\n.*box_get/)
  })

  test("a C file's static functions, under AddressSanitizer, with its definitions", async ({ expect }) => {
    const source = `static int table[SIZE];
      static int at(const char *why, int index) { int *p = table; return why ? p[index] : 0; }
      int main(void) { return at("", 0); }\n`
    const cwd = createDirectory({ 'tool.c': source })
    const args = ['eval', 'tool.c', '-D', 'SIZE=4', '--checker', 'asan', '--repro', 'bug.c', '-e', 'at("*/ ??/", 4)']
    expect((await runCli(cwd, args)).stderr).toContain('Confirmed: AddressSanitizer shows the finding.')
    expect(await runHeaderCommands(cwd, 'bug.c')).toContain('global-buffer-overflow')
    await buildProgram(join(cwd, 'bug.c'), [])
  })

  test('with no finding, even with no checker, the file has all the calls', async ({ expect }) => {
    const script = 'const b = box_new(1); for (const _ of [1, 2]) box_get(b); box_free(b)'
    const { stderr } = await runCli(createDirectory(BOX), [
      'eval',
      'box.h',
      '--checker',
      'none',
      '--repro',
      'all.c',
      '-e',
      script,
    ])
    expect(stderr).toMatch(/Wrote all.c, with 4 calls. Confirmed: it is clean under Valgrind.$/)
  })

  test('under AddressSanitizer, the access that led to a crash is confirmed', async ({ expect }) => {
    const args = ['eval', 'box.h', '--checker', 'asan', '--repro', 'bug.c', '-e', 'box_get(null)']
    expect((await runCli(createDirectory(BOX), args)).stderr).toContain(
      'Confirmed: AddressSanitizer shows the finding.',
    )
  })

  test('a leak is not confirmed by a program that lacks the mock which led to it', async ({ expect }) => {
    const cwd = createDirectory({
      'make.c': `#include <stdlib.h>
        static int fill(void) { return 1; }
        void *make(void) { void *block = malloc(8); return fill() ? block : NULL; }\n`,
    })
    const { stderr } = await runCli(cwd, [
      'eval',
      'make.c',
      '--repro',
      'bug.c',
      '-e',
      '$.mock("fill", () => 0); make()',
    ])
    expect(stderr).toContain('Not confirmed: it leaks from the same place')
  })

  test.for([
    ['a mock', ['eval', '-e', '$.mock("fopen", () => null); peek()'], 'calls of fopen() went to a mock'],
    ['failed I/O', ['hunt', '--fail', 'fopen', '-e', 'peek()'], 'Call 1 of fopen() was made to fail'],
  ])('%s cannot be replayed, and the file and the output say so', async ([, args, reason], { expect }) => {
    const cwd = createDirectory({
      'peek.c': `#include <stdio.h>
        #include <stdlib.h>
        void peek(void) { char *line = malloc(80); FILE *file = fopen("peek.c", "r"); if (file) fclose(file), free(line); }\n`,
    })
    const { stderr } = await runCli(cwd, [...args, 'peek.c', '--repro', 'bug.c'])
    for (const text of [stderr, readText(cwd, 'bug.c')]) {
      expect(text).toContain('Not confirmed')
      expect(text).toContain(reason)
    }
  })

  test('hunt writes a program for each bug', async ({ expect }) => {
    const cwd = createDirectory({
      'two.h': 'void careless(void);\nvoid hoard(void);\n',
      'two.c': `#include <stdlib.h>
        void careless(void) { char *a = malloc(1), *b = malloc(2); if (!a) free(b); else if (b) free(a), free(b); }
        void hoard(void) { static void **all; void **one = malloc(64); if (one) *one = all, all = one; }\n`,
    })
    const { stderr } = await runCli(cwd, [
      'hunt',
      'two.h',
      '--rounds',
      '8',
      '--repro',
      'bug.c',
      '-e',
      'hoard(); careless()',
    ])
    expect(stderr.match(/Wrote .*/g)).toEqual(
      ['bug.c', 'bug-2.c'].map((name) => `Wrote ${name}, with 1 call. Confirmed: Valgrind shows the finding.`),
    )
    expect(readText(cwd, 'bug.c')).toContain('round++) replay();')
    expect(await runHeaderCommands(cwd, 'bug-2.c')).toMatch(
      /1 bytes in 1 blocks are definitely lost(.*\n){3}.*careless/,
    )
  })

  test('the REPL writes the latest finding, and goes on', async ({ expect }) => {
    const cwd = createDirectory(BOX)
    const lines = [
      'let b = box_new(1)',
      '.repro leak.c',
      'box_free(b)',
      '.repro clean.c',
      'overrun()',
      '.repro',
      '.repro box.c',
    ]
    const { stdout } = await runCli(cwd, ['repl', 'box.h'], { input: `${lines.join('\n')}\n` })
    expect(stdout).toContain('Wrote leak.c, with 1 call. Confirmed: Valgrind shows the finding.')
    expect(stdout).toContain('Wrote clean.c, with 2 calls. Confirmed: it is clean under Valgrind.')
    expect(stdout).toContain('static void replay(void) {\n  overrun();\n}')
    expect(stdout).toContain("box.c exists and is not a reproducer of memvet's")
  })

  test('a file that is not a reproducer is never overwritten', async ({ expect }) => {
    const cwd = createDirectory(BOX)
    for (const [path, cause] of [
      ['box.c', 'is not a reproducer'],
      ['box.h', 'must end in .c'],
    ]) {
      const { exitCode, stderr } = await runCli(cwd, ['eval', '--repro', path, 'box.h', '-e', 'overrun()'])
      expect([exitCode, stderr]).toEqual([2, expect.stringContaining(cause)])
      expect(readText(cwd, path)).toBe(BOX[path])
    }
  })
})

describe('the plugin', () => {
  const TESTS = `${IMPORTS}
    let shared
    beforeAll(() => { shared = box_new(7); box_new(8) && box_free(box_new(9)) })
    test('passes', () => box_set(shared, 1))
    test('leaks */', () => { box_new(box_get(shared)) })
    test('frees', () => { box_free(shared) })
    test('uses', () => { box_get(shared) })
    test('crashes', async () => { (await load({ code: 'int one(void) { return 1; }' })).one(); crash() })`

  function programs(directory) {
    const names = readdirSync(join(directory, 'bugs')).filter((name) => name.endsWith('.c'))
    return Object.fromEntries(names.map((name) => [name.split('-')[1], join(directory, 'bugs', name)]))
  }

  test("writes each failing test's calls, with the set-up and the earlier tests that it needs", async () => {
    const directory = createProject({ 'box.test.js': TESTS }, "report: { repro: 'bugs' }", 'hookTimeout: 60_000')
    const { output, failed } = await runVitest(directory)
    expect(failed).toEqual(['leaks */', 'uses', 'crashes'])
    const paths = programs(directory)
    expect(output.match(/Wrote bugs\/box-.* Confirmed: Valgrind shows the finding\.$/gm), output).toHaveLength(
      Object.keys(paths).length,
    )
    expect(output).toContain('Not replayed: the calls to other loaded libraries')
    expect(stripHeaderComment({ text: readText(paths.uses) })).toMatch(/box_free\(box_1\);\s+box_get\(box_1\);/)
    expect(stripHeaderComment({ text: readText(paths.uses) })).not.toContain('box_set')

    const { errors, stderr } = await runValgrind(
      await buildProgram(paths.leaks, [`-I${directory}`, join(directory, 'box.c')]),
    )
    expect(errors).toEqual([{ kind: 'leak', at: expect.arrayContaining([`box.c:${LINE.allocation}`, 'replay']) }])
    expect(stderr).toContain('definitely lost: 4 bytes in 1 blocks')
  })

  test('writes reproducers for isolated tests and for matchers', async () => {
    const tests = `${IMPORTS}
      let shared
      beforeAll(() => { shared = box_new(7) })
      afterAll(() => box_free(shared))
      test('frees', () => { box_free(shared) })
      test('sweeps', () => expect(() => { const b = box_new(box_get(shared)); box_get(b); box_free(b) }).toSurviveAllocationFailure())`
    const directory = createProject({ 'box.test.js': tests }, "isolate: true, report: { repro: 'bugs' }")
    const { output } = await runVitest(directory)
    expect(Object.keys(programs(directory))).toEqual(['sweeps'])
    expect(output).toContain('with 4 calls. Confirmed: Valgrind shows the finding.')
  })
})
