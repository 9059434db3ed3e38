import { inspect } from 'node:util'
import { Pointer } from 'memvet'
import { describe, expect, test } from 'vitest'
import { openC } from '../helpers/index.js'

const CODE = `
#include <complex.h>
#include <errno.h>
#include <stdarg.h>
#include <wchar.h>
#define ECHO(name, type) type echo_##name(type value) { return value; }
ECHO(i8, int8_t) ECHO(u8, uint8_t) ECHO(i16, int16_t) ECHO(u16, uint16_t) ECHO(i32, int32_t) ECHO(u32, uint32_t)
ECHO(i64, int64_t) ECHO(u64, uint64_t) ECHO(i128, __int128) ECHO(size, size_t) ECHO(boolean, bool)
ECHO(f, float) ECHO(d, double) ECHO(ld, long double) ECHO(cd, double complex) ECHO(cld, long double complex)
enum colour { RED, GREEN = 5, BLUE = -1 };
ECHO(colour, enum colour)
double many(int a, double b, char c, float d, long e, short f, int g, int h, int i, double j, double k, double l,
            double m, double n, double o, double p, long double q, int r) { return a+b+c+d+e+f+g+h+i+j+k+l+m+n+o+p+q+r; }

static char *shared;
__attribute__((destructor)) static void drop_shared(void) { free(shared); }
const char *shout(const char *text) { shared = realloc(shared, strlen(text) + 2); sprintf(shared, "%s!", text); return shared; }
char *copy(const char *text) { return text ? strdup(text) : NULL; }
char *owned(const char *text) { return strdup(text); }
const char *after_colon(const char *text) { return strchr(text, ':') + 1; }
const wchar_t *wide_tail(const wchar_t *text) { return text + 1; }
typedef char *handle;
handle handle_new(void) { return strdup("h"); }
void greet(char **out) { *out = strdup("hello"); }
size_t count_nuls(const void *data, size_t size) { size_t n = 0; while (size--) n += !((const char *)data)[size]; return n; }
void twice(int *values, int n) { while (n--) values[n] *= 2; }
void spoil(const int *values) { *(int *)values = 9; }
size_t total_length(const char *const *words) { size_t n = 0; while (*words) n += strlen(*words++); return n; }
void swap_words(const char **words) { const char *first = words[0]; words[0] = words[1]; words[1] = first; }
int trace(int m[2][2]) { m[0][1] = 7; return m[0][0] + m[1][1]; }
typedef unsigned char id[4];
void fill_id(id out) { memset(out, 3, 4); }

typedef struct { int x, y; } point;
typedef struct shape { point corners[2]; union { int whole; float real; }; struct { unsigned low : 3; int high : 5; bool on : 1; } bits; char name[8]; const char *label; } shape;
ECHO(shape, shape)
point add_points(point a, point b) { return (point){a.x + b.x, a.y + b.y}; }
void move(point *p) { p->x++; }
size_t label_length(const shape *s) { return strlen(s->label); }
void rename_shape(shape *s) { strcpy(s->name, "new"); s->corners[1].y = 9; }
typedef union { uint32_t word; uint8_t bytes[4]; bool flag; } overlay;
ECHO(overlay, overlay)
struct __attribute__((packed)) tight { char c; int i; };
struct roomy { char c; _Alignas(64) int i; };
ECHO(tight, struct tight) ECHO(roomy, struct roomy)
bool is_aligned(struct roomy *r) { return (uintptr_t)r % 64 == 0; }
struct run { int length; short items[]; };
int run_sum(struct run *r) { int sum = 0; for (int i = 0; i < r->length; i++) sum += r->items[i]++; return sum; }
struct link { struct link *next; int value; };
int chain_sum(const struct link *l) { return l ? l->value + chain_sum(l->next) : 0; }

int counter = 3; const double ratio = 0.5; point origin = {1, 2}; int primes[3] = {2, 3, 5}; const char *motto = "go";
_Thread_local int per_thread = 8;
int read_counter(void) { return counter; }
int fail_with(int error) { errno = error; return -1; }
int last_error(void) { return errno; }
long sum_longs(int n, ...) { va_list v; va_start(v, n); long sum = 0; while (n--) sum += va_arg(v, long); va_end(v); return sum; }
double mixed(int n, ...) { va_list v; va_start(v, n); double sum = va_arg(v, int); sum += va_arg(v, double); sum += strlen(va_arg(v, char *)); sum += va_arg(v, point).y; va_end(v); return sum; }
int snprintf(char *, size_t, const char *, ...);
int sscanf(const char *, const char *, ...);
`

describe.each(['memcheck', 'asan', 'none'])('%s', async (checker) => {
  const lib = await openC(CODE, { checker, functions: { owned: { free: 'free' } } })
  const { $ } = lib

  test.each([
    ['i8', -128, 127],
    ['u8', 0, 255],
    ['i16', -32768, 32767],
    ['u16', 0, 65535],
    ['i32', -(2 ** 31), 2 ** 31 - 1],
    ['u32', 0, 2 ** 32 - 1],
    ['i64', -(2n ** 63n), 2n ** 63n - 1n],
    ['u64', 0, 2n ** 64n - 1n],
    ['i128', -(2n ** 127n), 2n ** 127n - 1n],
  ])('%s accepts its full range, and rejects values outside it', (name, least, most) => {
    const echo = lib[`echo_${name}`]
    expect([echo(least), echo(most), echo(1n), echo(1), echo(2)]).toEqual([least, most, 1, 1, 2])
    expect(() => echo(BigInt(least) - 1n)).toThrow(RangeError)
    expect(() => echo(Number(most) + 1)).toThrow(RangeError)
    expect(() => echo(0.5)).toThrow(RangeError)
    expect(() => echo('1')).toThrow(TypeError)
  })

  test('results become bigints past 2^53', () => {
    expect([lib.echo_i64(2 ** 53 - 1), lib.echo_i64(2n ** 53n + 1n), lib.echo_size(2n ** 60n)]).toEqual([
      2 ** 53 - 1,
      2n ** 53n + 1n,
      2n ** 60n,
    ])
  })

  test.each([0, -0, 1.5, -2.25, Number.NaN, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY])(
    'floats round-trip %s',
    (value) => {
      for (const name of ['f', 'd', 'ld', 'd']) expect(lib[`echo_${name}`](value)).toBe(value)
    },
  )

  test('other scalars', () => {
    expect([lib.echo_ld(Number.MAX_VALUE), lib.echo_ld(Number.MIN_VALUE), lib.echo_ld(0.1)]).toEqual([
      Number.MAX_VALUE,
      Number.MIN_VALUE,
      0.1,
    ])
    expect(() => lib.echo_f(1e300)).toThrow(RangeError)
    expect([lib.echo_boolean(true), lib.echo_boolean(false), lib.echo_colour(lib.BLUE), lib.GREEN]).toEqual([
      true,
      false,
      -1,
      5,
    ])
    expect([lib.echo_cd({ re: 1, im: -2 }), lib.echo_cld(3)]).toEqual([
      { re: 1, im: -2 },
      { re: 3, im: 0 },
    ])
    expect(lib.many(...Array.from({ length: 18 }, (_, index) => index))).toBe(153)
  })

  test('an argument count or type error names the function and the argument, and has a hint', () => {
    expect(() => lib.move()).toThrow('move() takes 1 argument, but got 0: void move(point *p)')
    expect(() => lib.twice(new Uint8Array(4), 1)).toThrow(/Argument 1 \(values\) of twice\(\) is int \*.*Int32Array/)
    expect(() => lib.move($.new('shape'))).toThrow(/is point \*, but got shape \*/)
    expect(() => lib.move({ x: 1, z: 2 })).toThrow(/no member "z". It has: x, y/)
    expect(() => lib.move(undefined)).toThrow(TypeError)
    expect(() => lib.add_points($.new('point', {}), {})).toThrow(/use its \.value/)
  })

  test('strings', () => {
    expect([lib.shout('a'), lib.shout('naïve ☃'), lib.shout('')]).toEqual(['a!', 'naïve ☃!', '!'])
    expect([lib.after_colon('k:v'), lib.copy(null), lib.owned('mine'), lib.wide_tail('x☃😀')]).toEqual([
      'v',
      null,
      'mine',
      '☃😀',
    ])
    const long = 'x'.repeat(100_000)
    expect(lib.shout(long)).toBe(`${long}!`)
    const [raw, handle] = [$.raw.copy('raw'), lib.handle_new()]
    expect([raw.string(), raw.string(2), handle instanceof Pointer]).toEqual(['raw', 'ra', true])
    $.free(raw)
    $.free(handle)
  })

  test('a string returned through char ** is read and then freed', () => {
    const [slot, list] = [$.new('char *'), [null]]
    lib.greet(slot)
    lib.greet(list)
    expect([slot.value.string(), list[0].string()]).toEqual(['hello', 'hello'])
    $.free(slot.value)
    $.free(list[0])
  })

  test('arrays and typed arrays are copied back unless they are const', () => {
    const [plain, typed, constant, matrix, id] = [
      [1, 2],
      Int32Array.of(9, 3, 4).subarray(1),
      [1],
      [
        [1, 2],
        [3, 4],
      ],
      Buffer.alloc(4),
    ]
    lib.twice(plain, 2)
    lib.twice(typed, 2)
    lib.spoil(constant)
    lib.fill_id(id)
    expect(lib.trace(matrix)).toBe(5)
    expect([plain, [...typed], constant, matrix[0], [...id]]).toEqual([[2, 4], [6, 8], [1], [1, 7], [3, 3, 3, 3]])
    expect([
      lib.count_nuls(Buffer.from([0, 1, 0]), 3),
      lib.count_nuls('a\0b', 3),
      lib.count_nuls(new Uint8Array(0), 0),
    ]).toEqual([2, 1, 0])
  })

  test('arrays of strings', () => {
    const words = ['one', 'three', null]
    expect(lib.total_length(words)).toBe(8)
    lib.swap_words(words)
    expect(words).toEqual(['three', 'one', null])
  })

  test('structs by value', () => {
    expect(lib.add_points({ x: 1, y: 2 }, { x: 10 })).toEqual({ x: 11, y: 2 })
    const shape = {
      corners: [
        { x: 1, y: 2 },
        { x: 3, y: 4 },
      ],
      real: 1,
      bits: { low: 7, high: -16, on: true },
      name: 'square',
      label: null,
    }
    expect(lib.echo_shape(shape)).toEqual({ ...shape, whole: 0x3f800000 })
    expect(() => lib.echo_shape({ bits: { low: 8 } })).toThrow(/bits\.low is unsigned int:3.*0 to 7/)
    expect(() => lib.echo_shape({ name: 'far too long' })).toThrow(RangeError)
    expect([lib.echo_tight({ c: 1, i: -2 }), lib.echo_roomy({ c: 1, i: -2 })]).toEqual([
      { c: 1, i: -2 },
      { c: 1, i: -2 },
    ])
    expect([
      $.sizeof('struct tight'),
      $.sizeof('struct roomy'),
      lib.is_aligned({}),
      lib.is_aligned($.new('struct roomy')),
    ]).toEqual([5, 128, true, true])
  })

  test('a union is passed back with the member that was changed', () => {
    const overlay = lib.echo_overlay({ word: 0x04030202 })
    expect(lib.echo_overlay(overlay).word).toBe(0x04030202)
    overlay.word = 7
    expect(lib.echo_overlay(overlay).bytes).toEqual([7, 0, 0, 0])
    const other = lib.echo_overlay({ word: 1 })
    other.bytes[1] = 1
    expect(lib.echo_overlay(other).word).toBe(257)
  })

  test('objects are copied back, and unchanged pointers are preserved', () => {
    const corners = [{ x: 1 }, { x: 2 }]
    const shape = { corners, label: 'four' }
    lib.rename_shape(shape)
    expect(shape).toMatchObject({
      name: 'new',
      label: 'four',
      corners: [
        { x: 1, y: 0 },
        { x: 2, y: 9 },
      ],
    })
    expect(shape.corners).toBe(corners)
    expect(lib.chain_sum({ value: 1, next: { value: 2, next: { value: 4 } } })).toBe(7)
  })

  test('flexible array members', () => {
    const [object, block] = [{ length: 2, items: [3, 4] }, $.new('struct run', { length: 3, items: [1, 2, 3] })]
    expect([lib.run_sum(object), object.items, lib.run_sum(block), block.value.items.array(3)]).toEqual([
      7,
      [4, 5],
      6,
      [2, 3, 4],
    ])
  })

  test('a struct behind a pointer is a live view', () => {
    const shape = $.new('shape', {})
    shape.value.corners[1].x = 4
    shape.value.bits.high = -3
    shape.value.label = 'stored'
    shape.value.name = 'abc'
    lib.move(shape.value.corners[1])
    expect([shape.value.corners[1].x, shape.value.bits.high, shape.value.bits.low, lib.label_length(shape)]).toEqual([
      5, -3, 0, 6,
    ])
    expect([shape.value.label.string(), shape.value.name, shape.field('name').at(1)]).toEqual(['stored', 'abc', 98])
    expect(shape.value.corners).toEqual([
      { x: 0, y: 0 },
      { x: 5, y: 0 },
    ])
    expect(lib.add_points(shape.value.corners[1], { x: 1 }).x).toBe(6)
    expect(() => Object.assign(shape.value, { nmae: 'x' })).toThrow(TypeError)
    expect(() => Object.assign(shape.value.corners, { 2: {} })).toThrow(RangeError)
  })

  test('pointers', () => {
    const numbers = $.new('int[]', [1, 2, 3])
    numbers.offset(1).value = 20
    expect([
      numbers.value,
      numbers.at(2),
      numbers.array(),
      numbers.array(2),
      numbers.offset(2).address - numbers.address,
    ]).toEqual([1, 3, [1, 20, 3], [1, 20], 8n])
    expect([...numbers.cast('unsigned char *').bytes(5)]).toEqual([1, 0, 0, 0, 20])
    const text = $.new('char[8]', 'ab')
    expect([text.string(), text.bytes().length, $.new('char[]', 'é').bytes().length]).toEqual(['ab', 8, 3])
    text.write('xyz')
    expect(text.string()).toBe('xyz')
    expect([
      $.cast('void *', -1).address,
      $.cast('int *', 0),
      Number($.cast('unsigned char', 300)),
      $.cast('point *', numbers).value.y,
    ]).toEqual([2n ** 64n - 1n, null, 44, 20])
    expect(inspect(numbers)).toMatch(/^Pointer<int \*> 0x/)
    expect(() => $.new('nonsense')).toThrow(/"nonsense" is not a type/)
    expect(() => $.new('int[GREEN * 2]', [1])).toThrow(/must be a number or the name of a constant/)
    expect([$.sizeof('int[GREEN]'), JSON.stringify(numbers)]).toEqual([
      20,
      expect.stringMatching(/^"Pointer<int \*> 0x/),
    ])
    expect(() => $.new('run')).toThrow(/Write 'struct run'/)
    expect(() => numbers.cast('void *').value).toThrow(/Cast the pointer/)
  })

  test('globals', () => {
    lib.counter = 4
    lib.origin.y = 7
    lib.primes[2] = 11
    expect([lib.read_counter(), lib.counter, lib.ratio, { ...lib.origin }, [...lib.primes]]).toEqual([
      4,
      4,
      0.5,
      { x: 1, y: 7 },
      [2, 3, 11],
    ])
    expect([lib.motto.string(), lib.per_thread, $.addressOf('counter').value]).toEqual(['go', 8, 4])
    expect(() => Object.assign(lib, { ratio: 1 })).toThrow(/const/)
  })

  test('errno', () => {
    for (const error of [2, 13, 22])
      expect([lib.fail_with(error), $.errno, lib.last_error()]).toEqual([-1, error, error])
    $.errno = 0
    expect(lib.last_error()).toBe(0)
  })

  test('variadic functions', () => {
    expect([lib.sum_longs(0), lib.sum_longs(2, 1n, $.cast('long', 2 ** 40))]).toEqual([0, 2 ** 40 + 1])
    expect(lib.mixed(4, 1, 0.5, 'abc', $.cast('point', { y: 10 }))).toBe(14.5)
    const [buffer, number, word] = [$.new('char[64]'), [0], Buffer.alloc(8)]
    lib.snprintf(buffer, 64, '%d %.1f %s %lu %*d %Lg %c%%', -1, 2, 'x', 2 ** 40, 3, 7, 1.5, 65)
    expect(buffer.string()).toBe('-1 2.0 x 1099511627776   7 1.5 A%')
    expect([lib.sscanf('2.5 hi', '%lf %s', number, word), number[0], word.toString('utf8', 0, 2)]).toEqual([
      2,
      2.5,
      'hi',
    ])
    expect(() => lib.snprintf(buffer, 64, '%s %s', 'one')).toThrow(/needs 2 arguments/)
    expect(() => lib.snprintf(buffer, 64, '%s', 5)).toThrow(TypeError)
  })
})
