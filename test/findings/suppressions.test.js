import { join } from 'node:path'
import { execa } from 'execa'
import { check, load } from 'memvet'
import { describe, expect, test } from 'vitest'
import { CHECKERS, createDirectory, listKinds, openLibrary, runCompiler } from '../helpers/index.js'

const directory = createDirectory({
  'bugs.c': `#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
static void *volatile sink;
static void *helper(size_t size) { char *p = malloc(size); memset(p, 0, size); return p; }
void lose(void) { sink = helper(8); sink = 0; }
void lose_too(void) { sink = helper(9); sink = 0; }
void overrun(void) { char *volatile p = malloc(4); strcpy(p, "1234567"); free(p); }
int leave_open(void) { return open("/dev/null", O_RDONLY) + 1; }
`,
  'more.cpp':
    'namespace deep { void lose(int n) { int *volatile p = new int[n]; (void)p; } }\nextern "C" void lose_cpp(void) { deep::lose(3); }\n',
})
const NAMES = ['lose', 'overrun', 'leave_open', 'lose_cpp']
const OPTIONS = {
  code: 'void lose(void), lose_too(void), overrun(void), lose_cpp(void); int leave_open(void);',
  sources: join(directory, '*.c*'),
}
const writeSuppressionFile = (text) => join(createDirectory({ 'x.supp': text }), 'x.supp')

describe.each(CHECKERS)('%s', (checker) => {
  test("a finding's generated suppression matches it, also at -O2, and matches nothing else", async () => {
    const plain = await openLibrary({ ...OPTIONS, checker })
    const findings = NAMES.flatMap((name) => check(() => plain[name]()))
    expect([...new Set(listKinds(findings))]).toEqual(['leak', 'invalid-write', 'fd-leak'])
    const suppressions = writeSuppressionFile(findings.map(({ suppression }) => suppression).join('\n'))
    for (const cflags of ['-O0', '-O2']) {
      const lib = await openLibrary({ ...OPTIONS, checker, cflags, suppressions })
      for (const name of [...NAMES, ...NAMES]) expect(check(() => lib[name]())).toEqual([])
      expect(check(() => lib.lose_too())).toMatchObject([{ bytes: 9 }])
    }
  })

  test("entries in Valgrind's own syntax apply", async () => {
    const entry = (...lines) => `{\n  name\n${lines.join('\n')}\n}\n`
    const text = `# A comment.\r\n${entry('Memcheck:Leak', 'match-leak-kinds: definite,indirect', 'fun:malloc', 'fun:hel?er', 'src:bugs.c:6')}
      ${entry('Memcheck:Leak', 'fun:_Zna*', 'fun:_ZN4deep4loseEi')}${entry('Helgrind:Race', 'fun:*')}${entry('Memcheck:Cond', '...', 'fun:overrun')}`
    const lib = await openLibrary({ ...OPTIONS, checker, suppressions: writeSuppressionFile(text) })
    expect(['lose', 'lose_cpp', 'lose_too', 'overrun'].map((name) => check(() => lib[name]()).length > 0)).toEqual([
      false,
      false,
      true,
      true,
    ])
  })
})

test.each([
  ['text outside an entry', 'oops', /:1: expected "\{"/],
  ['no kind', '\n{\nname\nfun:x\nfun:y z\n', /:2: this entry is never closed/],
  ['a line that is no frame', '{\nname\nMemcheck:Leak\nmalloc\n}', /"malloc" is not a frame/],
])('rejects a file with %s, and reports the line number', async (_, text, message) => {
  await expect(load({ ...OPTIONS, suppressions: writeSuppressionFile(text) })).rejects.toMatchObject({
    code: 'INVALID_SUPPRESSION',
    message: expect.stringMatching(message),
  })
})

const formatEntry = (lines) => `{\nname\n${lines.join('\n')}\n}\n`

describe.each(CHECKERS)('%s', (checker) => {
  const code = `#include <stdlib.h>
    static void d(char *p) { p[4] = 1; }
    static void c(char *p) { d(p); }
    static void b(char *p) { c(p); }
    static void a(char *p) { b(p); }
    static void shared(void) { char *p = malloc(4); a(p); free(p); }
    static void old_way(void) { shared(); }
    void api(void) { shared(); }
    void legacy(void) { api(); }
    void other(void) { old_way(); }`

  test.each([
    ['legacy', ['legacy']],
    ['old_way', ['other']],
    ['shared', ['legacy', 'api', 'other']],
  ])('an entry for %s suppresses its own callers, in any order', async (name, silenced) => {
    const suppressions = writeSuppressionFile(formatEntry(['Memcheck:Addr1', '...', `fun:${name}`]))
    const lib = await openLibrary({ code, checker, suppressions })
    const calls = [...Array(20).fill('legacy'), 'api', 'other', 'api', 'legacy', 'other']
    expect(calls.map((call) => check(lib[call]).length === 0)).toEqual(calls.map((call) => silenced.includes(call)))
  })
})

describe('an entry matches if, and only if, plain Valgrind matches it', () => {
  const own = createDirectory({
    'a.c': `#include <stdlib.h>
      #include <string.h>
      #include <unistd.h>
      static void *volatile sink;
      void aligned(void) { void *p; if (!posix_memalign(&p, 64, 64)) sink = p; sink = p = 0; }
      void plain(void) { sink = malloc(10); sink = 0; }
      void copied(void) { sink = strdup("a"); sink = 0; }
      void branch(void) { int *p = malloc(4); if (*p) sink = 0; free(p); }
      void system_call(void) { char *p = malloc(1); write(1, p, 1); free(p); }
      void huge(void) { volatile size_t size = -2; sink = malloc(size); }
      static void dive(int n) { if (n) dive(n - 1); else plain(); }
      void deep(void) { dive(20); }`,
    'main.c': 'void NAME(void);\nint main(void) { NAME(); }',
  })

  test.each([
    ['aligned', 'Memcheck:Leak', '...', 'fun:posix_memalign', 'fun:aligned'],
    ['plain', 'Memcheck:Leak', 'fun:malloc', 'fun:plain', 'fun:main'],
    ['plain', 'Memcheck:Leak', 'fun:malloc', '...', 'fun:main', 'fun:(below main)'],
    ['plain', 'Memcheck:Leak', 'fun:malloc', 'fun:main'],
    ['plain', 'Memcheck:Leak', 'match-leak-kinds: possible', '...', 'fun:main'],
    ['plain', 'Addrcheck,Memcheck:Leak', 'obj:*/vgpreload_memcheck*', 'obj:*', 'obj:*'],
    ['plain', 'Elsewhere:Leak', 'any words', 'at all'],
    ['copied', 'Memcheck:Leak', 'fun:malloc', 'fun:strdup', 'fun:copied'],
    ['branch', 'Memcheck:Value0', 'fun:branch', 'fun:main'],
    ['system_call', 'Memcheck:Param', 'write(buf)', '...', 'fun:system_call', 'fun:main'],
    ['huge', 'Memcheck:FishyValue', 'malloc(size)', 'fun:malloc', 'fun:huge'],
    ['deep', 'Memcheck:Leak', 'fun:malloc', 'fun:plain', ...Array(10).fill('fun:dive'), 'fun:never_read'],
  ])('%s: %s %s %s', async (name, ...lines) => {
    const suppressions = writeSuppressionFile(formatEntry(lines))
    runCompiler(own, ['-g', '-w', '-fno-builtin', `-DNAME=${name}`, 'a.c', 'main.c', '-o', 'main'])
    const flags = ['--leak-check=full', '--error-exitcode=9', `--suppressions=${suppressions}`]
    const { exitCode } = await execa(process.env.MEMVET_VALGRIND || 'valgrind', [...flags, './main'], {
      cwd: own,
      reject: false,
    })
    const lib = await openLibrary({
      code: `void ${name}(void);`,
      sources: join(own, 'a.c'),
      cflags: '-fno-builtin',
      suppressions,
    })
    expect(check(lib[name]).length > 0 ? 9 : 0).toBe(exitCode)
  })
})
