import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { check, load } from 'memvet'
import { describe, expect, test, vi } from 'vitest'
import {
  CHECKERS,
  captureError,
  createCOptions,
  createDirectory,
  findProcessesByCommandLine,
  getSourceLine,
  listKinds,
  openC,
  runNode,
  runScript,
} from '../helpers/index.js'

const CODE = `
#include <assert.h>
#include <pthread.h>
#include <signal.h>
#include <unistd.h>
int *make(int value) { int *p = malloc(sizeof *p); *p = value; return p; }
int get(int *p) { return *p; }
void drop(int *p) { free(p); }
void segfault(void) { *(volatile int *)0 = 1; }
void fail_assert(int x) { assert(x == 0); }
int recurse(int n) { return recurse(n + 1) + 1; }
void leave(int status) { exit(status); }
void leave_now(void) { _exit(4); }
void spin(void) { for (volatile int i = 0;; i = 1); }
void deadlock(void) { static pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER; pthread_mutex_lock(&m); pthread_mutex_lock(&m); }
void spin_deaf(void) { sigset_t all; sigfillset(&all); sigprocmask(SIG_BLOCK, &all, NULL); spin(); }
void call_forever(void (*f)(void)) { for (;;) f(); }
void overrun(void) { char *p = malloc(1); p[1] = 0; free(p); }
void overrun_then_abort(void) { overrun(); abort(); }
void smash(void) { char *p = malloc(16); for (int i = 0; i < 100000; i++) p[i] = 0x7f; free(p); free(malloc(5000)); }
static void *idle(void *unused) { pause(); return unused; }
void start_thread(void) { pthread_t t; pthread_create(&t, NULL, idle, NULL); }
void invert(unsigned char *bytes, size_t size) { bytes[0] ^= 255; bytes[size - 1] ^= 255; }
`

describe.each(CHECKERS)('%s', async (checker) => {
  const lib = await openC(CODE, { checker, timeout: 4000 })

  test.each([
    ['segfault', [], { kind: 'crash', signal: 'SIGSEGV' }],
    ['fail_assert', [1], { kind: 'crash', signal: 'SIGABRT', message: expect.stringContaining("`x == 0' failed") }],
    ['recurse', [0], { kind: 'crash', message: expect.stringContaining('stack overflow') }],
    ['leave', [0], { kind: 'exit', message: expect.stringContaining('status 0') }],
    ['leave_now', [], { kind: 'exit', message: expect.stringContaining('status 4') }],
    ['spin', [], { kind: 'timeout' }],
    ['deadlock', [], { kind: 'timeout' }],
  ])('%s is a finding with its C line, and what set-up built survives', (name, args, expected) => {
    const handle = lib.make(7)
    const finding = check(() => lib[name](...args)).at(-1)
    expect(finding).toMatchObject({ ...expected, call: { name } })
    expect(getSourceLine(finding)).toContain(`${name}(`)
    expect(check(() => expect(lib.get(handle)).toBe(7))).toEqual([])
    lib.drop(handle)
  })

  test('a loop that blocks signals, or keeps calling back, still times out', () => {
    expect(listKinds(check(() => lib.spin_deaf()))).toEqual(['timeout'])
    expect(listKinds(check(() => lib.call_forever(() => {})))).toEqual(['timeout'])
  })

  test('a crash inside a callback’s call surfaces from the outer one', () => {
    expect(check(() => lib.call_forever(() => lib.fail_assert(1)))).toMatchObject([
      { kind: 'crash', call: { name: 'fail_assert' } },
    ])
  })

  test('findings from before a death are kept, repeats too', () => {
    for (let round = 0; round < 12; round++) check(() => lib.overrun())
    for (const _ of [1, 2]) expect(listKinds(check(() => lib.overrun_then_abort()))).toEqual(['invalid-write', 'crash'])
  })

  test('a bug that kills the checker is blamed on its own call', async () => {
    const own = await openC(CODE, { checker })
    const findings = check(() => own.smash())
    expect([listKinds(findings), getSourceLine(findings[0])], JSON.stringify(findings)).toEqual([
      ['invalid-write', 'crash'],
      expect.stringContaining('smash('),
    ])
    expect(check(() => own.drop(own.make(1)))).toEqual([])
  })

  test('crashes and set-up may alternate for long', () => {
    for (let round = 0; round < 12; round++) {
      const handle = lib.make(round)
      expect(check(() => lib.segfault()).at(-1).stack[0].function).toBe('segfault')
      lib.drop(handle)
    }
  })

  test('a pointer that died with the process gives a clear error', () => {
    check(() => {
      const lost = lib.make(1)
      expect(() => lib.segfault()).toThrow()
      for (const use of [() => lib.get(lost), () => lost.value])
        expect(use).toThrow(expect.objectContaining({ code: 'STALE_POINTER' }))
    })
  })

  test('a handle that was freed before a crash is no leak when the crash brings it back', async () => {
    const own = await openC(CODE, { checker })
    const handle = own.make(1)
    expect(check(() => own.drop(handle))).toEqual([])
    check(() => own.segfault())
    expect(check(() => own.$.close())).toEqual([])
  })

  test('with threads left running by set-up, recovery starts afresh', async () => {
    const own = await openC(CODE, { checker })
    const handle = own.make(1)
    own.start_thread()
    check(() => own.segfault())
    expect(() => own.get(handle)).toThrow(/died with its process/)
    expect(check(() => own.drop(own.make(2)))).toEqual([])
  })

  test('100 MB go in and come back, and far more is refused', async () => {
    const own = await openC(CODE, { checker })
    const bytes = Buffer.alloc(100_000_000, 1)
    own.invert(bytes, bytes.length)
    expect([bytes[0], bytes[1], bytes.at(-1)]).toEqual([254, 1, 254])
    expect(() => own.invert(Buffer.allocUnsafe(2 ** 30), 1)).toThrow(
      expect.objectContaining({ code: 'LIMIT_EXCEEDED' }),
    )
  })
})

test('200 crashes in a row leave no process or descriptor behind', async () => {
  const marker = `--fullpath-after=crashes-${process.pid}`
  const lib = await load(createCOptions(CODE, { valgrindArgs: [marker] }))
  const handle = lib.make(7)
  const crash = () => expect(listKinds(check(() => lib.fail_assert(lib.get(handle))))).toEqual(['crash'])
  const census = () => [readdirSync('/proc/self/fd').length, findProcessesByCommandLine(marker).length]
  vi.spyOn(process.stderr, 'write').mockReturnValue(true)
  crash()
  const [descriptors, processes] = census()
  for (let round = 0; round < 200; round++) crash()
  vi.restoreAllMocks()
  expect(census()[0]).toBeLessThanOrEqual(descriptors)
  expect(census()[1]).toBe(processes)
  lib.drop(handle)
  lib.$.close()
  await vi.waitFor(() => expect(findProcessesByCommandLine(marker)).toEqual([]), 10_000)
})

describe('as a program', () => {
  const program = (code, body, options) =>
    `import { load } from 'memvet'\nconst lib = await load(${JSON.stringify(createCOptions(code, options))})\n${body}`

  test.each(CHECKERS.flatMap((checker) => ['SIGINT', 'SIGKILL'].map((signal) => [signal, checker])))(
    'nothing outlives a %s of Node while C spins, under %s',
    async (signal, checker) => {
      const temporary = createDirectory()
      const code =
        '#include <unistd.h>\nvoid spin(void) { if (fork()) puts("spinning"); else setsid(); for (volatile int i = 0;; i = 1); }'
      const child = runNode(createDirectory({ 'main.mjs': program(code, 'lib.spin()', { checker }) }), ['main.mjs'], {
        env: { TMPDIR: temporary },
      })
      await new Promise((resolve) => child.stdout.once('data', resolve))
      expect(findProcessesByCommandLine(temporary).length).toBe(3)
      child.kill(signal)
      await child
      await vi.waitFor(
        () => expect([findProcessesByCommandLine(temporary), readdirSync(temporary)]).toEqual([[], []]),
        10_000,
      )
    },
  )

  test('a library left open lets Node end, and is checked at exit', async () => {
    const [clean, leaky] = await Promise.all(
      ['lib.drop(lib.make(1))', 'lib.make(1)'].map((body) => runScript(program(CODE, body))),
    )
    expect([clean.exitCode, clean.all]).toEqual([0, ''])
    expect([leaky.exitCode, leaky.stderr]).toEqual([
      1,
      expect.stringContaining('leaked 4 bytes in 1 block, allocated by make()'),
    ])
  })

  test('what the library prints reaches the user in order, and its stdin is empty', async () => {
    const code =
      '#include <unistd.h>\nint talk(void) { printf("out "); write(1, "\\x95\\n", 2); fputs("err", stderr); return getchar(); }'
    const { stdout, stderr } = await runScript(program(code, "console.log('before')\nconsole.log(lib.talk())"), {
      input: 'typed',
      encoding: 'latin1',
    })
    expect([stdout, stderr]).toEqual(['before\nout \x95\n-1', 'err'])
  })

  test('a flood of output is cut off at its limit', async () => {
    const code =
      'int flood(void) { static char block[1 << 20]; for (int i = 0; i < 64; i++) fwrite(block, 1, sizeof block, stdout); return 1; }'
    const { stdout, stderr, exitCode } = await runScript(program(code, 'lib.flood()'))
    expect([exitCode, stderr]).toEqual([0, expect.stringContaining('limit of 16 MiB')])
    expect(stdout.length).toBeLessThan(17 * 2 ** 20)
  })

  test('a TMPDIR with an awkward name works', async () => {
    const TMPDIR = join(createDirectory({ "a %p 'b' é/keep": '' }), "a %p 'b' é")
    for (const checker of CHECKERS)
      expect((await runScript(program(CODE, 'lib.overrun()', { checker }), { env: { TMPDIR } })).stderr).toContain(
        'invalid write',
      )
  })
})

test('a flood of findings is cut off at its limit', async () => {
  const lib = await openC(CODE)
  const findings = check(() => {
    for (let round = 0; round < 10_010; round++) captureError(lib.overrun)
  })
  expect([findings.length, findings.at(-1).message]).toEqual([10_001, expect.stringContaining('keeps only 10000')])
})
