import { join } from 'node:path'
import { execa } from 'execa'
import { check, load } from 'memvet'
import { afterEach, expect, test, vi } from 'vitest'
import {
  createCOptions,
  createDirectory,
  getSourceLine,
  listKinds,
  nodePath,
  openC,
  runCompiler,
  runScript,
} from '../helpers/index.js'

const CODE = `int add(int a, int b) { return a + b; }
int peek(int i) { char small[4] = "", *p = small; return p[i]; }
void *make(void) { return malloc(3); }
void crash(void) { abort(); }`
const createProgramSource = (options, body) =>
  `import { check, load } from 'memvet'\nconst lib = await load(${JSON.stringify({ checker: 'asan', ...options })})\n${body}`

afterEach(() => vi.unstubAllEnvs())

test.each(['gcc', 'clang'])(
  'with %s, reports each repeated error, even after a crash, regardless of ASAN_OPTIONS',
  async (compiler) => {
    vi.stubEnv('CC', compiler)
    vi.stubEnv('ASAN_OPTIONS', 'detect_leaks=0:halt_on_error=1')
    const lib = await openC(CODE, { checker: 'asan' })
    for (const _ of [1, 2, 3]) {
      const [overflow] = check(() => lib.add(2 ** 31 - 1, 1))
      expect([overflow.message, getSourceLine(overflow)]).toEqual([
        expect.stringContaining("2147483647 + 1 does not fit in 'int'"),
        expect.stringContaining('a + b'),
      ])
      expect(check(() => lib.peek(4))).toMatchObject([
        { kind: 'invalid-read', message: expect.stringContaining("local variable, 'small'") },
      ])
      expect(check(() => lib.make())).toMatchObject([{ bytes: 3, stack: [{ function: 'make' }] }])
      expect(check(() => [lib.add(1, 2), lib.peek(3)])).toEqual([])
      if (_ === 2) expect(listKinds(check(lib.crash))).toEqual(['crash'])
    }
  },
)

test('a prebuilt library makes the result incomplete, unless it is instrumented', async () => {
  const directory = createDirectory({ 'a.c': `#include <stdlib.h>\n${CODE}` })
  for (const [flags, isUnchecked] of [
    [[], true],
    [['-fsanitize=address'], false],
  ]) {
    runCompiler(directory, ['-g', '-shared', '-fPIC', ...flags, 'a.c', '-o', 'a.so'], process.env.CC)
    const { stdout, stderr, exitCode } = await runScript(
      createProgramSource(
        { code: 'void *make(void);', library: join(directory, 'a.so') },
        'console.log(check(lib.make)[0].bytes)',
      ),
    )
    expect([stdout, /a\.so was built without -fsanitize=address.*unchecked/.test(stderr)]).toEqual(['3', isUnchecked])
    expect(exitCode).toBe(isUnchecked ? 2 : 0)
  }
})

test('a sanitizer that cannot start is an error with a hint', async () => {
  const cwd = createDirectory({ 'main.mjs': createProgramSource(createCOptions(CODE), '') })
  await load(createCOptions(CODE, { checker: 'asan' })).then((lib) => lib.$.close())
  const { stderr } = await execa('prlimit', [`--as=${2 ** 38}`, nodePath, 'main.mjs'], { cwd, reject: false })
  expect(stderr).toMatch(/AddressSanitizer stopped, or did not start.*ulimit -v unlimited/)
})

test('rejects leak kinds that the sanitizer cannot distinguish', async () => {
  await expect(load(createCOptions(CODE, { checker: 'asan', leakKinds: ['reachable'] }))).rejects.toThrow(
    /cannot tell which blocks are 'reachable'/,
  )
})

test("a stale pointer on the host's stack hides no leak, however long the host waited for the request", async () => {
  const code =
    'typedef struct node { char *name; struct node *next; } node; void drop(node *n) { free(n->name); free(n); }'
  const lib = await openC(code, { checker: 'asan' })
  const findingCounts = Array.from({ length: 300 }, (_, index) => {
    check(() => lib.drop(lib.$.malloc('node', { name: lib.$.malloc('char[]', 'n') })))
    return check(() => {
      lib.$.malloc('node', { name: 'n' })
      // The host spins for a request and then sleeps, and each path leaves other values on its stack.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, index % 3)
    }).length
  })
  expect(new Set(findingCounts)).toEqual(new Set([1]))
})
