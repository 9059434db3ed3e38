import { inspect } from 'node:util'
import * as fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { COMPILERS, expectRejection, openWithCompiler } from '../helpers/compilers.js'
import { openC } from '../helpers/index.js'

describe.each(['memcheck', 'none'])('sizes, under %s', async (checker) => {
  const code = `#include <sys/types.h>
#define NOT_FOUND ((size_t)-1)
size_t not_found(void) { return NOT_FOUND; }
int is_not_found(size_t n) { return n == NOT_FOUND; }
size_t size(int n) { return ((size_t)1 << 53) + n; }
ssize_t signed_size(int n) { return -((ssize_t)1 << 53) - n; }
ptrdiff_t distance(int n) { return ((ptrdiff_t)1 << 53) + n; }`
  const lib = await openC(code, { checker })

  test('are exact past 2^53', () => {
    expect([lib.not_found(), lib.is_not_found(lib.not_found())]).toEqual([lib.NOT_FOUND, 1])
    const around = [1, -1, 0, 1]
    const sizes = [2n ** 53n + 1n, 2 ** 53 - 1, 2n ** 53n, 2n ** 53n + 1n]
    expect(around.map((n) => lib.size(n))).toEqual(sizes)
    expect(around.map((n) => lib.distance(n))).toEqual(sizes)
    expect(around.map((n) => -lib.signed_size(n))).toEqual(sizes)
  })
})

const NUMBERS = `#include <stdarg.h>
#include <stdatomic.h>
#define MODE(name) __attribute__((mode(name)))
struct moded { int MODE(QI) a; unsigned b MODE(DI), c; MODE(HI) int d; float e MODE(DF); };
static struct moded fill(void) { return (struct moded){-1, 1ull << 40, 3, -4, 0.1}; }
static long moded_parameter(int x MODE(DI), unsigned MODE(QI) y) { return x + y; }
static int moded_global MODE(DI) = -(1ll << 40);
typedef enum { LOW, HIGH = 100 } MODE(QI) small;
static small echo_small(small s) { return s; }
struct bits { unsigned long long wide : 60; enum { FAR = 1ll << 40 } far : 42; int plain : 3; signed sign : 3; };
static struct bits all_bits(void) { return (struct bits){-1, FAR, -1, -1}; }
static int plain_bits(void) { return all_bits().plain; }
static enum { BELOW = -(1ll << 40) } below(void) { return BELOW; }
static unsigned long long last(int n, ...) { va_list v; va_start(v, n); return va_arg(v, unsigned long long); }
static int is_exact(long double x) { return x == -(long double)0xfffffffffffffffdull; }
static int rounds_once(float x) { return x == (float)0x8000008000000001ull; }
static double echo_double(double x) { return x; }
static _Complex int gaussian(void) { return 1; }
struct three { char c[3]; };
struct atomics { _Atomic long n; _Atomic(struct three) list[2]; int after; };
static struct atomics atomics = {.n = -5, .after = 6};
static unsigned long atomic_size(void) { return sizeof(_Atomic struct three); }
typedef union __attribute__((transparent_union)) { int i; unsigned u; } either;
static int from_either(either e) { return e.i; }
#ifndef __clang__
struct __attribute__((scalar_storage_order("big-endian"))) wire { int n; };
#pragma scalar_storage_order big-endian
struct by_pragma { int n; };
#pragma scalar_storage_order default
struct packet { struct by_pragma head; int n; };
static struct wire wire = {1};
static struct packet packet = {{1}, 2};
static int read_wire(struct wire *w) { return w->n; }
#endif
`

describe.each(COMPILERS)('numbers, with $name', async ({ name, isClang }) => {
  const lib = await openWithCompiler(name, { header: NUMBERS, cflags: isClang ? [] : ['-funsigned-bitfields'] })

  test('a mode attribute applies in any position', () => {
    expect(lib.fill()).toEqual({ a: -1, b: 2 ** 40, c: 3, d: -4, e: 0.1 })
    expect([lib.moded_parameter(2 ** 40, 255), lib.moded_global]).toEqual([2 ** 40 + 255, -(2 ** 40)])
    expect(lib.echo_small(lib.HIGH)).toBe(100)
    expect(() => lib.echo_small(256)).toThrow(RangeError)
    expect(() => lib.moded_parameter(0, 256)).toThrow(RangeError)
  })

  test('wide bit-fields, and anonymous enums', () => {
    expect(lib.all_bits()).toEqual({ wide: 2n ** 60n - 1n, far: 2 ** 40, plain: lib.plain_bits(), sign: -1 })
    expect([lib.plain_bits(), lib.below()]).toEqual([isClang ? -1 : 7, -(2 ** 40)])
  })

  test('a bigint is converted as C converts an integer', async () => {
    expect([lib.is_exact(-0xfffffffffffffffdn), lib.rounds_once(0x8000008000000001n)]).toEqual([1, 1])
    expect(lib.is_exact(lib.$.cast('long double', -0xfffffffffffffffdn))).toBe(1)
    expect(lib.last(1, 2n ** 64n - 1n)).toBe(2n ** 64n - 1n)
    expect(() => lib.echo_double(10n ** 400n)).toThrow(RangeError)
    await fc.assert(
      fc.property(fc.bigInt(), (n) => lib.echo_double(n) === Number(n)),
      { seed: 1 },
    )
  })

  test('atomics and transparent unions', () => {
    expect([lib.atomics.n, lib.atomics.after, lib.from_either(-3)]).toEqual([-5, 6, -3])
    expect(lib.$.sizeof('_Atomic struct three')).toBe(lib.atomic_size())
  })

  test('a complex integer is rejected', () => {
    expectRejection(() => lib.gaussian(), /gaussian\(\).*_Complex int/)
  })

  test.runIf(!isClang)('a big-endian struct is rejected, but can be pointed to', () => {
    for (const use of [() => lib.wire, () => lib.packet.head, () => lib.read_wire({ n: 1 })])
      expectRejection(use, /scalar_storage_order/)
    expect([lib.packet.n, lib.read_wire(lib.$.addressOf('wire'))]).toEqual([2, 1])
  })
})

describe('text that is not UTF-8', async () => {
  const code = String.raw`#include <wchar.h>
#define LATIN "caf\xe9"
#define NOT_WIDE L"\x110000"
const char *latin(void) { return LATIN; }
int is_latin(const char *text) { return !strcmp(text, LATIN); }
const char *echo(const char *text) { return text; }
void copy(char *to, const char *from) { strcpy(to, from); }
int visit(int (*f)(const char *)) { return f(LATIN); }
struct named { char name[8]; wchar_t wide[2]; int n; };
struct named named(void) { return (struct named){LATIN, {-1}, 3}; }
int is_named(struct named s) { return is_latin(s.name) && s.wide[0] == -1; }
wchar_t *wide(int a, int b) { return wcsdup((wchar_t[]){a, b, 0}); }`
  const lib = await openC(code, { functions: { wide: { free: 'free' } } })

  test('keeps its bytes, wherever it comes from', () => {
    const texts = [lib.latin(), lib.LATIN, lib.named().name, lib.$.raw.latin().string()]
    expect(texts).toEqual(Array(4).fill('caf\udce9'))
    expect([lib.is_latin(lib.latin()), lib.visit((text) => lib.is_latin(text))]).toEqual([1, 1])
  })

  test('arbitrary bytes round-trip unchanged', async () => {
    const pieces = fc.oneof(
      fc.integer({ min: 1, max: 255 }).map((byte) => Buffer.of(byte)),
      fc
        .constantFrom('c3a9', 'efbfbd', 'f09f9880', 'f09f98', 'eda080', 'edb3a9', 'c080')
        .map((hex) => Buffer.from(hex, 'hex')),
    )
    await fc.assert(
      fc.property(fc.array(pieces), (parts) => {
        const bytes = Buffer.concat([...parts, Buffer.of(0)])
        const back = Buffer.alloc(bytes.length)
        lib.copy(back, lib.echo(bytes))
        expect(back).toEqual(bytes)
      }),
    )
    expect(lib.echo(Buffer.from('c3a9fff09f988000', 'hex'))).toBe('é\udcff😀')
  })

  test('a lone surrogate that encodes no byte is rejected', () => {
    expectRejection(() => lib.echo('a\ud83d'), /lone surrogate U\+D83D.*Buffer/)
  })

  test('wide text that is not Unicode is rejected, without affecting other values', () => {
    const named = lib.named()
    for (const use of [() => lib.wide(65, 0x110000), () => lib.wide(0xd83d, 0xde00), () => named.wide])
      expectRejection(use, /not a Unicode character/)
    expectRejection(() => lib.NOT_WIDE, /NOT_WIDE is a constant, but/)
    expect([lib.wide(0xd83d, 65), named.n, lib.is_named(named)]).toEqual(['\ud83dA', 3, 1])
    expect(inspect(lib.$.new('wchar_t[]', [-1, 0]))).toContain('<not text>')
  })
})

test('with -fshort-wchar, wide text is UTF-16', async () => {
  const code = 'const wchar_t *tail(const wchar_t *text) { return text + 1; }'
  const lib = await openC(code, { cflags: ['-fshort-wchar'] })
  expect(lib.tail('xé😀')).toBe('é😀')
})
