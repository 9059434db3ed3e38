import { join } from 'node:path'
import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { COMPILERS, expectRejection, openWithCompiler } from '../helpers/compilers.js'
import { CHECKERS, captureError, createDirectory, getSourceLine, openLibrary } from '../helpers/index.js'

const HEADER = `#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
typedef struct { int kind; unsigned bits : 3; char name[8]; } cell;
typedef struct point { int x, y; } point;
static int counter;
static inline int bump(void) { return ++counter; }
__attribute__((visibility("hidden"))) int apply(int (*f)(int), int x);
int absent(void);
/* Its count is in libc, which every copy of it would share. */
__attribute__((constructor)) static void start(void) { opterr++; }
static inline int starts(void) { return opterr; }
#define IS_EMPTY(c) ((c) && (c)->kind == 0)
#define BITS(c) ((c)->bits)
#define NAME(c) ((c)->name)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define LARGER MAX
#define POINT(x, y) ((point){x, y})
#define X_OF(p) ((p).x)
#define NEXT() (bump() + 100 * counter)
struct tally { char first, bump; };
#define SHADOW(x) ({ __typeof__(x) counter = x; counter + __builtin_offsetof(struct tally, bump); })
#define APPLY(f, x) apply(f, x)
#define ABSENT() absent()
#define INCREMENT(v) (++(v))
#define CLEAR(p) do { free(p); (p) = NULL; } while (0)
#define LENGTH(s) (sizeof(s) - 1)
#define QUOTE(x) #x
#define NEW(T) ((T *)calloc(1, sizeof(T)))
#define MEMBER(p, name) ((p)->name)
#define PRINT(out, ...) snprintf(out, 32, __VA_ARGS__)
#define COPY(s) strdup(s)
#define SET(p, i) do { (p)[i] = 1; } while (0)
#define EACH(i, n) for (i = 0; i < n; i++)
#define POINT_INIT(a) { a, a }
#define DEFINE_ZERO(T) static T zero_##T(void) { return 0; }
#define REQUIRE(x) do { if (!(x)) return -1; } while (0)
#define BAIL(x) if (x) goto fail
`
const LIBRARY = { header: HEADER, source: 'int apply(int (*f)(int), int x) { return f(x); }' }

describe.each(COMPILERS)('function-like macros, with $name', async ({ name }) => {
  const lib = await openWithCompiler(name, LIBRARY)
  const { $ } = lib
  const starts = lib.starts()

  test('the compiler determines the result type', () => {
    const cell = $.new('cell', { bits: 5, name: 'abc' })
    expect([lib.IS_EMPTY(cell), lib.IS_EMPTY(null), lib.BITS(cell), lib.NAME(cell)]).toEqual([1, 0, 5, 'abc'])
    expect([lib.MAX(1, 2.5), lib.LARGER($.cast('unsigned', 1), -1)]).toEqual([2.5, 2 ** 32 - 1])
    expect([lib.POINT(3, 4), $.raw.NAME(cell).address]).toEqual([{ x: 3, y: 4 }, cell.field('name').address])
  })

  test("macros use the library's own statics, and do not rerun constructors", () => {
    expect([lib.NEXT(), lib.bump(), lib.NEXT(), lib.counter, lib.starts()]).toEqual([101, 2, 303, 3, starts])
  })

  test('an incompatible argument is rejected before the call', () => {
    expect(() => lib.APPLY(1, 2)).toThrow(/APPLY\(\), at .*x\.h:\d+, does not compile for \(int, int\)/)
    expect(() => lib.MAX(1)).toThrow('MAX() takes 2 arguments, but got 1: MAX(a, b)')
  })
})

describe('arguments of macros', async () => {
  const lib = await openWithCompiler('gcc', { ...LIBRARY, functions: { COPY: { free: 'CLEAR' } } })
  const { $ } = lib

  test("an argument's type is inferred from its use in the macro", () => {
    const out = $.new('char[32]')
    lib.PRINT(out, '%.1f %ld', 3, -1)
    expect([out.string(), lib.APPLY((x) => x + 1, 2), lib.SHADOW(4)]).toEqual(['3.0 -1', 3, 5])
  })

  test('an argument whose size is taken, or that is stringified, is passed as a literal', () => {
    expect([lib.LENGTH('a "é"'), lib.QUOTE(12)]).toEqual([6, '12'])
  })

  test('a type or an identifier is passed as a token', () => {
    expect(() => lib.NEW('point')).toThrow("$.token('point')")
    const point = lib.NEW($.token('point'))
    expectRejection(() => lib.MEMBER(point, 'y'), "MEMBER(…, $.token('y'))")
    expect([lib.MEMBER(point, $.token('y')), lib.X_OF(point.value)]).toEqual([0, 0])
    $.free(point)
  })

  test('an assignment is visible through $.deref, and is never silently discarded', () => {
    const number = $.new('int', 3)
    expect([lib.INCREMENT($.deref(number)), number.value]).toEqual([4, 4])
    expect(() => lib.INCREMENT(3)).toThrow(/assigned to its argument 1.*\$\.deref/)
  })

  test('settings apply, and a macro can free', () => {
    expect(check(() => expect(lib.COPY('text')).toBe('text'))).toEqual([])
    expect(check(() => void $.raw.COPY('text'))).toMatchObject([{ bytes: 5 }])
  })

  test('the error names a function that the library does not define', () => {
    expectRejection(() => lib.ABSENT(), /absent is declared/, 'SYMBOL_NOT_FOUND')
  })

  test('a macro that cannot be called standalone gets a hint that compiles', async () => {
    const calls = { EACH: [0, 3], POINT_INIT: [1], DEFINE_ZERO: ['long'], REQUIRE: [1], BAIL: [1] }
    const cures = Object.entries(calls).map(([macro, args]) => {
      const error = captureError(() => lib[macro](...args))
      expect(error.code).toBe('UNSUPPORTED')
      return error.message.split('as in: ')[1]
    })
    const cured = await openWithCompiler('gcc', { ...LIBRARY, code: cures.join('\n'), checker: 'none' })
    expect([cured.use_EACH(0, 3), cured.use_POINT_INIT(2), cured.zero_long()]).toEqual([3, { x: 2, y: 2 }, 0])
    expect([cured.use_REQUIRE(0), cured.use_BAIL(1)]).toEqual([-1, 1])
  })
})

test.each(CHECKERS)('an overrun inside a macro is found at its definition, under %s', async (checker) => {
  const lib = await openWithCompiler('gcc', { ...LIBRARY, checker })
  const numbers = lib.$.new('int[2]')
  lib.SET(numbers, 1)
  const findings = check(() => lib.SET(numbers, 2))
  expect(findings).toMatchObject([{ kind: 'invalid-write', call: { name: 'SET' } }])
  expect(getSourceLine(findings[0])).toMatch(/^#define SET\(/)
})

test("with checker: 'none', each load keeps its own state", async () => {
  const header = join(createDirectory({ 'n.h': 'static int n;\n#define NEXT() (++n)\n' }), 'n.h')
  const [first, second] = [
    await openLibrary({ header, checker: 'none' }),
    await openLibrary({ header, checker: 'none' }),
  ]
  expect([first.NEXT(), first.NEXT(), second.NEXT(), first.NEXT()]).toEqual([1, 2, 1, 3])
})
