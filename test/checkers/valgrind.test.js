import { chmodSync } from 'node:fs'
import { join } from 'node:path'
import { check, load } from 'memvet'
import { afterEach, describe, expect, test, vi } from 'vitest'
import {
  createCOptions,
  createDirectory,
  fixtures,
  openC,
  openLibrary,
  runCli,
  runCompiler,
  runScript,
} from '../helpers/index.js'

const OVERRUN = 'void overrun(void) { char *p = malloc(1); p[1] = 0; free(p); }'

afterEach(() => vi.unstubAllEnvs())

describe('Valgrind versions and configurations', () => {
  function fakeValgrind(text) {
    const directory = createDirectory({ valgrind: `#!/bin/sh\n${text}\n` })
    chmodSync(join(directory, 'valgrind'), 0o755)
    vi.stubEnv('MEMVET_VALGRIND', join(directory, 'valgrind'))
  }

  test.each([
    [
      'lacks libc’s debug symbols',
      `cat '${join(fixtures, 'valgrind/3.19-no-libc-debuginfo.stderr.txt')}' >&2; exit 1`,
      /install libc6-dbg/,
    ],
    ['ends without a word', 'exit 0', /nothing was checked/],
    ['only runs the program', 'until [ -x "$1" ]; do shift; done; exec "$@"', /not watching the heap/],
  ])('a Valgrind that %s is an error with its cause', async (_, text, message) => {
    fakeValgrind(text)
    await expect(load(createCOptions(OVERRUN))).rejects.toMatchObject({
      code: 'CHECKER_FAILED',
      message: expect.stringMatching(message),
    })
  })

  test('VALGRIND_OPTS and .valgrindrc cannot disable checks', async () => {
    const HOME = createDirectory({
      '.valgrindrc': '--undef-value-errors=no\n',
      'all.supp': '{\nall\nMemcheck:Addr1\nfun:*\n}\n',
    })
    const options = JSON.stringify(createCOptions(`${OVERRUN} int unset(void) { int x; return x; }`))
    const text = `import { check, load } from 'memvet'\nconst lib = await load(${options})\nconsole.log(check(lib.overrun).length, check(lib.unset).length)`
    expect(
      (await runScript(text, { env: { HOME, VALGRIND_OPTS: `--tool=none --suppressions=${HOME}/all.supp` } })).all,
    ).toBe('1 1')
  })

  test('valgrindArgs pass through, unless memvet needs the flag or Valgrind rejects it', async () => {
    const lib = await openC('int unset(void) { int x; return x; }', { valgrindArgs: ['--track-origins=no'] })
    expect(JSON.stringify(check(lib.unset))).toMatch(/^(?!.*created by).*uninitialised/)
    await expect(load(createCOptions('', { valgrindArgs: ['--leak-check=no'] }))).rejects.toThrow(
      /cannot hold --leak-check=no/,
    )
    await expect(load(createCOptions('', { valgrindArgs: ['--nonsense'] }))).rejects.toThrow(
      /Valgrind refused an option[\s\S]*--nonsense/,
    )
  })

  test('a huge descriptor limit is lowered for Valgrind alone', async () => {
    const lib = await openLibrary({ header: '<sys/resource.h>' })
    const limit = {}
    lib.getrlimit(lib.RLIMIT_NOFILE, limit)
    expect(limit.rlim_cur).toBeLessThanOrEqual(65_536)
  })

  test("clang's DWARF 5 yields line numbers, or is reported with a hint", async () => {
    const directory = createDirectory({
      'a.c': `#include <stdlib.h>\n${OVERRUN}`,
      'b.c': '#include <stdio.h>\nint other(FILE *f) { return fgetc(f); }',
    })
    runCompiler(directory, ['-gdwarf-5', '-shared', '-fPIC', 'a.c', 'b.c', '-o', 'a.so'], 'clang')
    const options = JSON.stringify({ code: 'void overrun(void);', library: join(directory, 'a.so') })
    expect(
      (await runScript(`import { load } from 'memvet'\nconst lib = await load(${options})\nlib.overrun()`)).stderr,
    ).toMatch(/-gdwarf-4|overrun .*a\.c:2/)
  })

  test.runIf(process.arch === 'x64')('reports AVX-512 with a hint, and distinguishes it from a trap', async () => {
    const lib = await openC(
      'void wide(void) { __asm__(".byte 0x62, 0xf1, 0x7d, 0x48, 0xef, 0xc0"); } void trap(void) { __builtin_trap(); }',
    )
    expect(check(lib.wide)).toMatchObject([{ signal: 'SIGILL', message: expect.stringContaining('-mno-avx512f') }])
    expect(check(lib.trap)).toMatchObject([{ signal: 'SIGILL', message: expect.not.stringContaining('AVX') }])
  })
})

describe('without origins, a finding says how to get one', () => {
  const UNSET = 'int unset(void) { int *p = malloc(4), x = *p ? 1 : 2; free(p); return x; }'
  const tells = ({ message, related }) => [related.length, message.includes('origins: true')]

  test.each([
    [true, [1, false]],
    [false, [0, true]],
  ])('in a library with origins: %s', async (origins, expected) => {
    const lib = await openC(UNSET, { origins })
    expect(check(lib.unset).map(tells)).toEqual([expected])
  })

  test.each([
    ['run', '--no-origins', '-f', 'json', '--', './main'],
    ['test', '--no-origins', '-f', 'json', './main'],
  ])('in memvet %s', async (...args) => {
    const directory = createDirectory({
      'main.c': `#include <stdlib.h>\n${UNSET}\nint main(void) { return !unset(); }`,
    })
    runCompiler(directory, ['-g', '-w', 'main.c', '-o', 'main'])
    expect(JSON.parse((await runCli(directory, args)).stdout).findings.map(tells)).toEqual([[0, true]])
  })
})
