import { describe, expect, test } from 'vitest'
import { COMPILERS, expectRejection, openWithCompiler } from '../helpers/compilers.js'

describe.each(COMPILERS)('old C, with $name', async ({ name }) => {
  const header = `
double half();
int seven();
int later(); int later(int);
int each(int (*visit)());
static double defined(a, b, s, d) float b; char a; register char *s; { return a + b + *s + d; }
static implicit(n) { return n + 1; }
struct words { int thread_local, constexpr, alignas, bool; };
`
  const source = `double half(double x) { return x / 2; } int seven() { return 7; } int later(int x) { return x; }
int each(int (*visit)()) { return visit(4); }`
  const lib = await openWithCompiler(name, { header, source, cflags: ['-std=gnu89'] })

  test('a K&R definition gets promoted arguments', () => {
    expect([lib.defined(1, 0.5, 'A', 100), lib.implicit(1)]).toEqual([166.5, 2])
    expect('b' in lib).toBe(false)
  })

  test('with no prototype, arguments are rejected until their types are specified', () => {
    expect([lib.seven(), lib.later(2), lib.each(() => 1)]).toEqual([7, 2, 1])
    expectRejection(() => lib.half(3), /half\(\) is declared with no prototype.*"code"/)
    expectRejection(() => lib.each((n) => n), /Argument 1 \(visit\) of each\(\) is int \(\*\)\(\)/)
    expect(lib.$.cast('double (*)(double)', lib.half)(3)).toBe(1.5)
    expect(lib.each(lib.$.cast('int (*)(int)', (n) => n))).toBe(4)
  })

  test("C23's keywords are valid identifiers", () => {
    const words = { thread_local: 1, constexpr: 2, alignas: 3, bool: 4 }
    expect({ ...lib.$.new('struct words', words).value }).toEqual(words)
  })
})

const EARLY_C23 = `#include <stdbool.h>
[[nodiscard]] static int before(int x) { return x; }
static int after_name [[deprecated("mode")]] (int x) { return x; }
static int in_parameters([[maybe_unused]] int a, int b [[maybe_unused]], int (*f)([[maybe_unused]] int)) { return f(a - b); }
static int * [[]] const after_star(int *p) { return p; }
static int after_list(int x) [[]] { return x; }
static int table [[maybe_unused]] [2] [[]] [3] = {{1, 2, 3}, {4, 5, 6}};
struct [[deprecated]] marked { [[maybe_unused]] int a; short b [[maybe_unused]] [2]; int mode, c [[gnu::aligned(16)]]; };
enum [[deprecated]] { FIRST [[deprecated]] = 1'000, SECOND };
[[]];
static int tiny [[gnu::mode(QI)]] = -2;
static char separated[1'0] = "ten", quoted = '1';
static bool negate(bool b) { return !b; }
static typeof(1L + 1) widened(typeof(sizeof 0) n, typeof(n) m) { return n + m; }
static __auto_type guessed = 2.5;
static int digraph<:2:> = <% 1, 2 %>;
#define MILLION 1'000'000
#define BITS 0b1010'1010
#define UTF8 u8"é"
#define UTF16 u"é😀"
#define UTF32 U"é😀"
#define WIDE L"é😀"
`
const FULL_C23 = `#include <stdarg.h>
#include <stddef.h>
static double only_dots(...) { va_list v; va_start(v); double x = va_arg(v, double); return x + va_arg(v, int); }
static int empty() { return 1; }
constexpr long LIMIT = 1L << 40;
constexpr auto SMALL = (unsigned char)200;
static auto name = "text";
#define OVER (LIMIT + 1)
#define NOTHING nullptr
#define YES true
static nullptr_t null_of(nullptr_t p) { return p; }
enum byte : unsigned char { TOP = 255 };
enum ahead : long;
static enum byte next(enum byte b) { return b + 1; }
static enum ahead far(enum ahead a) { return a * 2; }
static enum : unsigned long { ALL = ~0UL } unnamed(void) { return ALL; }
typedef const int fixed;
static void fill(typeof_unqual(fixed) *out) { *out = 3; }
static unsigned _BitInt(9) narrow(void) { return 3; }
static _BitInt(9) odd_global;
struct holder { int ok; _BitInt(9) odd; };
static struct holder hold(struct holder h) { h.odd += 2; h.ok += h.odd; return h; }
#define ODD 3wb
`

describe.each(COMPILERS)('C23, with $name $version', async ({ name, version, isClang }) => {
  const isFull = version >= (isClang ? 19 : 14)
  const lib = await openWithCompiler(name, { header: EARLY_C23 + (isFull ? FULL_C23 : ''), cflags: ['-std=gnu2x'] })

  test('attributes are accepted in any position', () => {
    const calls = [lib.before(1), lib.after_name(2), lib.in_parameters(5, 2, (n) => n), lib.after_list(4)]
    expect(calls).toEqual([1, 2, 3, 4])
    expect([lib.after_star(null), lib.table[1][2], lib.SECOND, lib.tiny]).toEqual([null, 6, 1001, -2])
    const marked = { a: 1, b: [2, 3], mode: 4, c: 5 }
    expect({ ...lib.$.new('struct marked', marked).value }).toEqual(marked)
  })

  test('literals', () => {
    expect([lib.MILLION, lib.BITS, lib.separated, lib.quoted]).toEqual([1e6, 170, 'ten', 49])
    expect([lib.UTF8, lib.UTF16, lib.UTF32, lib.WIDE, [...lib.digraph]]).toEqual(['é', 'é😀', 'é😀', 'é😀', [1, 2]])
  })

  test('bool, typeof and __auto_type', () => {
    expect([lib.negate(true), lib.widened(2 ** 40, 1), lib.guessed]).toEqual([false, 2 ** 40 + 1, 2.5])
  })

  test.runIf(isFull)('f(...) is variadic, and f() takes nothing', () => {
    expect([lib.only_dots(0.5, 2), lib.empty()]).toEqual([2.5, 1])
    expect(() => lib.empty(1)).toThrow(/takes 0 arguments/)
  })

  test.runIf(isFull)('constexpr, auto, nullptr and typeof_unqual', () => {
    expect([lib.LIMIT, lib.OVER, lib.SMALL, lib.name.string()]).toEqual([2 ** 40, 2 ** 40 + 1, 200, 'text'])
    expect([lib.NOTHING, lib.YES, lib.null_of(null)]).toEqual([null, true, null])
    expect(() => Object.assign(lib, { LIMIT: 1 })).toThrow(/is const/)
    const out = [0]
    lib.fill(out)
    expect(out).toEqual([3])
  })

  test.runIf(isFull)('enums with a fixed type', () => {
    expect([lib.next(lib.TOP), lib.far(-(2 ** 40)), lib.unnamed()]).toEqual([0, -(2 ** 41), 2n ** 64n - 1n])
    expect(() => lib.next(256)).toThrow(RangeError)
  })

  test.runIf(isFull)('_BitInt is rejected in any position, without affecting other declarations', () => {
    const held = lib.hold({ ok: 1 })
    expect([held, lib.hold(held).ok]).toEqual([{ ok: 3 }, 7])
    for (const use of [() => lib.narrow(), () => lib.odd_global, () => held.odd, () => lib.hold({ odd: 1 })])
      expectRejection(use, /_BitInt\(9\).*"code"/)
    expectRejection(() => lib.ODD, /ODD is a constant, but/)
  })
})
