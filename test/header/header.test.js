import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { load } from 'memvet'
import { describe, expect, test, vi } from 'vitest'
import { buildInterface } from '../../src/build/library.ts'
import { toSettings } from '../../src/options.ts'
import { createDirectory, openLibrary, readText, runCompiler } from '../helpers/index.js'

const REAL = [
  'zlib.h',
  'sqlite3.h',
  'expat.h',
  'yaml.h',
  'cjson/cJSON.h',
  'stdlib.h',
  'stdio.h',
  'pwd.h',
  'math.h',
  'pthread.h',
  'signal.h',
  'sys/socket.h',
]

test.each(REAL)('every function that gcc lists for %s is parsed, with its parameter count', async (name) => {
  const directory = createDirectory({ 'all.c': `#include <${name}>\n` })
  runCompiler(directory, ['-fsyntax-only', '-aux-info', 'list', 'all.c'])
  const own = name === 'math.h' ? '/bits/mathcalls.h' : `/${name}`
  const listed = readText(directory, 'list')
    .split('\n')
    .filter((line) => line.includes(`${own}:`))
    .map((line) => /(\w+) \((?!\*)(.*)\);/.exec(line.split('*/')[1]))
  const { header } = await buildInterface(toSettings({ header: `<${name}>` }))
  const known = new Map(header.symbols.map(({ name: symbol, type }) => [symbol, type]))
  expect(listed.length).toBeGreaterThan(5)
  for (const [, symbol, parameters] of listed) {
    const { parameters: found, variadic } = known.get(symbol) ?? {}
    const commas = parameters
      .replace(/\([^()]*\)/g, '')
      .replace(/\([^()]*\)/g, '')
      .split(',').length
    expect(found?.length + Number(variadic), symbol).toBe(commas)
  }
})

const ODD_HEADER = `
#include <stdarg.h>
#include <stdio.h>
#include "parts/more.h"
typedef int number;
typedef number unary(number);
unary by_typedef;
number (parenthesised)(number *p);
__typeof__(int) typed(__const __signed__ char c, _Atomic(int) a);
int (*chooser(int which))(int);
int labelled(void) __asm__("true_name");
#define renamed renamed_v2
int renamed(void);
#define SUFFIXED(name) name##_v2
#define pasted SUFFIXED(renamed)
int shadowed(int x);
#define shadowed(x) 0
static inline int inlined(int x) { return by_typedef(x) + 1; }
inline int c99_inline(void) { return 99; }
int absent(void);
static inline int needs_absent(void) { return absent(); }
typedef float vector __attribute__((vector_size(16)));
vector takes_vector(vector v);
int takes_list(const char *format, va_list list);
typedef int tiny __attribute__((mode(QI)));
tiny takes_tiny(tiny t);
struct gaps { int a : 3, : 2, b : 3; int : 0; enum { OFF, ON } state : 1; char text[sizeof(int) * 2 + 1]; };
_Static_assert(sizeof(struct gaps) > 0, "never");
int step(void);
int error(int x);
int close(int x);
#define WIDTH (3 + 4)
#define AREA (WIDTH * WIDTH)
#define HUGE_ONE 0xffffffffffffffffULL
#define HALF .5f
#define LETTER 'a'
#define STRINGIFY(x) #x
#define NAME "odd " STRINGIFY(one)
#define SIZE sizeof(struct gaps)
#define EMPTY
#define PAIR 1, 2
#define BROKEN (1 +)
#define NOT_CONSTANT (*(&counter))
#define STATEMENT do { } while (0)
#define LAST 12
extern int counter;
`
const ODD_SOURCE = `
int by_typedef(int x) { return x * 2; }
int parenthesised(int *p) { return *p; }
int typed(signed char c, int a) { return c + a; }
int (*chooser(int which))(int) { return which ? by_typedef : 0; }
int true_name(void) { return 1; }
int renamed_v2(void) { return 2; }
int shadowed(int x) { return x; }
signed char takes_tiny(signed char t) { return t; }
int error(int x) { return x + 1; }
int step(void) { return error(4); }
int close(int x) { return -x; }
int more(void) { return 3; }
int counter;
`

describe.each(['gcc', 'clang'])('unusual declarations, with %s', async (compiler) => {
  const directory = createDirectory({
    'odd.h': ODD_HEADER,
    'parts/more.h': 'int more(void);\n#define MORE 1\n',
    'odd.c': ODD_SOURCE,
  })
  vi.stubEnv('CC', compiler)
  const lib = await openLibrary({ header: join(directory, 'odd.h'), sources: join(directory, 'odd.c') })
  vi.unstubAllEnvs()

  test('are all callable', () => {
    expect([lib.by_typedef(2), lib.parenthesised([5]), lib.typed(-1, 3), lib.chooser(1)(4), lib.chooser(0)]).toEqual([
      4,
      5,
      2,
      8,
      null,
    ])
    expect([
      lib.labelled(),
      lib.renamed(),
      lib.renamed_v2(),
      lib.shadowed(6),
      lib.inlined(1),
      lib.c99_inline(),
      lib.takes_tiny(-128),
    ]).toEqual([1, 2, 2, 6, 3, 99, -128])
    expect(lib.pasted).toBe(lib.renamed_v2)
    expect(() => lib.takes_tiny(128)).toThrow(RangeError)
    expect({ ...lib.$.new('struct gaps', { a: -4, b: 3, state: lib.ON, text: '12345678' }).value }).toEqual({
      a: -4,
      b: 3,
      state: 1,
      text: '12345678',
    })
  })

  test("the library's symbols take precedence over libc's", () => {
    expect([lib.step(), lib.close(3)]).toEqual([5, -3])
  })

  test("its own sub-headers are bound, and libc's are not", () => {
    expect([lib.more(), lib.MORE, 'printf' in lib, 'EOF' in lib]).toEqual([3, 1, false, false])
  })

  test('an unsupported function fails only when called, with the reason', () => {
    expect(() => lib.absent()).toThrow(/absent is declared at .*odd\.h:\d+, but no library defines/)
    expect(() => lib.needs_absent()).toThrow(/absent is declared/)
    expect(() => lib.takes_vector(1)).toThrow(/a vector type/)
    expect(() => lib.takes_list('', null)).toThrow(/va_list/)
  })

  test('constant macros become values, and other macros cause no error', () => {
    expect([lib.AREA, lib.HUGE_ONE, lib.HALF, lib.LETTER, lib.NAME, lib.SIZE, lib.LAST]).toEqual([
      49,
      2n ** 64n - 1n,
      0.5,
      97,
      'odd one',
      16,
      12,
    ])
    expect(['EMPTY', 'PAIR', 'BROKEN', 'STATEMENT'].filter((name) => name in lib)).toEqual([])
  })
})

test('comments become docs', async () => {
  const header =
    '/**\n * Above.\n * Twice.\n */\nint a(void);\nint b(void); // Beside.\n\n// One.\n// Two.\nint\nc(void);\n\nint d(void);\n/* Below. */\n\nint e(void);\n'
  const lib = await openLibrary({ header: join(createDirectory({ 'x.h': header }), 'x.h') })
  expect([...'abcde'].map((name) => lib[name].doc)).toEqual([
    'Above.\nTwice.',
    'Beside.',
    'One.\nTwo.',
    'Below.',
    undefined,
  ])
})

describe('header encodings and paths', () => {
  const text = '/* Café. */\nint add(int a, int b);\n#define ONE 1'
  const source =
    '#include <stdlib.h>\nint add(int a, int b) { char *p = malloc(1); p[a] = 0; free(p); return a + b; }\n'

  test.each([
    ['a BOM', `\ufeff${text}`],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['Latin-1', Buffer.from(text, 'latin1')],
  ])('with %s and no final newline', async (_, content) => {
    const directory = createDirectory({ 'add.h': content, 'add.c': source })
    const lib = await openLibrary({ header: pathToFileURL(join(directory, 'add.h')), sources: join(directory, '*.c') })
    expect([lib.add(0, 2), lib.ONE, lib.add.doc]).toEqual([2, 1, 'Café.'])
  })

  test.each([
    ['gcc', 'memcheck'],
    ['clang', 'memcheck'],
    ['gcc', 'asan'],
  ])('in a directory with special characters in its name, with %s and %s', async (compiler, checker) => {
    const name = `a b'c"d %p $x #é☃ (1), <&`
    const directory = join(
      createDirectory({ [`${name}/add.h`]: text, [`${name}/add.c`]: `#include "add.h"\n${source}` }),
      name,
    )
    vi.stubEnv('CC', compiler)
    const lib = await openLibrary({
      header: join(directory, 'add.h'),
      sources: join(directory, 'add.c'),
      checker,
    }).finally(vi.unstubAllEnvs)
    expect([lib.add(0, 2), lib.add.doc]).toEqual([2, 'Café.'])
    expect(() => lib.add(1, 2)).toThrow(`${directory}/add.c:3`)
  })

  test.each([
    ['itself', { 'x.h': Buffer.from(`\ufeff${text}`, 'utf16le') }],
    ['one that it includes', { 'x.h': '#include "y.h"\n', 'y.h': Buffer.from(text, 'utf16le') }],
  ])('UTF-16 in %s is named as the cause', async (_, files) => {
    await expect(load({ header: join(createDirectory(files), 'x.h') })).rejects.toThrow(/is saved as UTF-16/)
  })
})
