import { describe, expect, test } from 'vitest'
import { COMPILERS, expectRejection, openWithCompiler } from '../helpers/compilers.js'

// Wherever the compiler applies an attribute, C calls through the type that it declared, so 5 - 2 must be 3.
const CALLBACKS = {
  typedef_before: 'before f',
  typedef_after: 'after f',
  typedef_inside: 'inside f',
  function_typedef: 'plain_ms *f',
  on_typedef_use: 'MS plain *f',
  on_pointer_typedef: 'plain_pointer f MS',
  specifier: 'MS int (*f)(int, int)',
  after_result: 'int MS (*f)(int, int)',
  before_star: 'int (MS *f)(int, int)',
  after_star: 'int (*MS f)(int, int)',
  postfix: 'int (*f)(int, int) MS',
  as_function: 'MS int f(int, int)',
  from_typeof: '__typeof__(subtract) *f',
  standard_before: '[[gnu::ms_abi]] int (*f)(int, int)',
  standard_after: 'int (*f)(int, int) [[gnu::ms_abi]]',
}
// gcc and clang differ on these declarations, so each is checked against a call from C.
const TABLES = {
  table_specifier: 'MS int (*f[1])(int, int)',
  table_inside: 'int (MS *f[1])(int, int)',
  table_postfix: 'int (**f)(int, int) MS',
}
const CALLBACK_FACTORIES = {
  make_specifier: 'MS int (*NAME(int a, int b))(int, int)',
  make_inside: 'int (MS *NAME(int a, int b))(int, int)',
  make_after_star: 'int (*MS NAME(int a, int b))(int, int)',
  make_deferred: 'void *MS (*NAME(int a, int b))(int, int)',
}
const formatDefinitions = (table, write) => Object.entries(table).map(write).join('\n')

const HEADER = `#include <stdarg.h>
#define MS __attribute__((ms_abi))
typedef MS int (*before)(int, int);
typedef int (*after)(int, int) MS;
typedef int (MS *inside)(int, int);
typedef int plain(int, int);
typedef plain *plain_pointer;
typedef MS plain plain_ms;
MS int subtract(int, int);
plain_ms by_typedef;
int usual(int a, int b);
void *MS pointer_result(long a, long b);
struct big { long a, b; };
MS struct big mixed(struct big s, double x, int n, float y, long double z, int last);
MS double sum(int n, ...);
MS int supplied(int a, int b);
static inline int call_supplied(void) { return supplied(5, 2); }
struct ops { MS int (*op)(int, int), (*other)(int, int); };
static inline int call_field(struct ops *ops) { return ops->op(5, 2) * 10 + ops->other(9, 2); }
extern before current;
static inline int apply_nested(int (*f)(before)) { return f(subtract); }
${formatDefinitions(CALLBACKS, ([name, parameter]) => `static inline int ${name}(${parameter}) { return f(5, 2); }`)}
${formatDefinitions(TABLES, ([name, parameter]) => `static inline int ${name}(${parameter}) { return f[0](5, 2); }`)}
${formatDefinitions(
  CALLBACK_FACTORIES,
  ([name, declaration]) => `static void *${name}_target;
static inline ${declaration.replace('NAME', name)} { return a == 5 && b == 2 ? ${name}_target : 0; }
static inline void set_${name}(void *f) { ${name}_target = f; }
static inline int ${name}_is_ms(void) { return _Generic(${name}(0, 0), before: 1, void *(MS *)(int, int): 1, default: 0); }`,
)}
`
const SOURCE = `
MS int subtract(int a, int b) { return a - b; }
MS int by_typedef(int a, int b) { return a - b; }
int usual(int a, int b) { return a - b; }
void *MS pointer_result(long a, long b) { return (void *)(a - b); }
MS struct big mixed(struct big s, double x, int n, float y, long double z, int last) { return (struct big){s.b + x + n, y + z + last}; }
MS double sum(int n, ...) { __builtin_ms_va_list v; __builtin_ms_va_start(v, n); double x = va_arg(v, double); return x + va_arg(v, int); }
before current = subtract;
`
const subtract = (a, b) => a - b

describe.runIf(process.arch === 'x64').each(COMPILERS)('ms_abi with $name', async ({ name }) => {
  const lib = await openWithCompiler(name, {
    header: HEADER,
    source: SOURCE,
    cflags: ['-std=gnu2x'],
    implement: { supplied: subtract },
  })

  test.each(Object.keys(CALLBACKS))('a callback, declared as in %s', (apply) => {
    expect([lib[apply](subtract), lib[apply](lib.subtract)]).toEqual([3, 3])
  })

  test.each(Object.keys(TABLES))('a table of callbacks, declared as in %s', (apply) => {
    expect(lib[apply]([subtract])).toBe(3)
  })

  test.each(Object.keys(CALLBACK_FACTORIES))('a function that returns a callback, declared as in %s', (make) => {
    lib[`set_${make}`](lib.$.cast('void *', lib[`${make}_is_ms`]() ? lib.subtract : lib.usual))
    const result = lib[make](5, 2)(5, 2)
    expect(result.address ? Number(BigInt.asIntN(32, result.address)) : result).toBe(3)
  })

  test('functions, fields and globals', () => {
    expect([lib.subtract(5, 2), lib.by_typedef(5, 2), lib.pointer_result(5, 2).address]).toEqual([3, 3, 3n])
    expect(lib.mixed({ a: 1, b: 2 }, 10, 100, 3, 30, 300)).toEqual({ a: 112, b: 333 })
    expect([lib.sum(2, 0.5, 4), lib.call_supplied(), lib.current(5, 2)]).toEqual([4.5, 3, 3])
    expect([lib.call_field({ op: subtract, other: subtract }), lib.apply_nested((f) => f(5, 2))]).toEqual([37, 3])
  })

  test('rejects a function with a different calling convention', () => {
    expect(() => lib.specifier(lib.usual)).toThrow(/ms_abi.*but got int \(\*\)\(int a, int b\)/)
  })
})

test.runIf(process.arch === 'x64')("with checker: 'none', later calls keep the convention", async () => {
  const header = 'static __attribute__((ms_abi)) int subtract(int a, int b) { return a - b; }'
  const lib = await openWithCompiler('gcc', { header, checker: 'none' })
  expect([lib.subtract(5, 2), lib.subtract(9, 2), lib.subtract(1, 2)]).toEqual([3, 7, -1])
})

const clang = COMPILERS.find(({ isClang }) => isClang)

describe.runIf(clang && process.arch === 'x64')("clang's own conventions", async () => {
  const conventions = {
    vectorcall: '__attribute__((vectorcall))',
    keyword: '__vectorcall',
    regcall: '__attribute__((regcall))',
    most: '__attribute__((preserve_most))',
    all: '__attribute__((preserve_all))',
    swift: '__attribute__((swiftcall))',
    ...(clang?.version >= 19 && { none: '__attribute__((preserve_none))' }),
  }
  // Static, since GNU ld takes the @@ in a vectorcall function's name for a symbol version.
  const write = ([name, word]) => `static int ${word} direct_${name}(int a, double b, int c) { return a - b * c; }
static int apply_${name}(int (${word} *f)(int, double, int)) { return f(9, 2, 3); }`
  const header = `${formatDefinitions(conventions, write)}
int __vectorcall absent(int);
typedef void (__attribute__((no_caller_saved_registers)) *saving_callback)(double);
int call_saving(saving_callback callback, int value);
int __regcall external(int a, int b);
int sized(void *const p __attribute__((pass_object_size(0))));`
  const source = `int __regcall external(int a, int b) { return a - b; }
int call_saving(saving_callback callback, int value) { callback(1.5); return value; }`
  const lib = clang && (await openWithCompiler(clang.name, { header, source }))

  test.each(Object.keys(conventions))('%s', (name) => {
    expect([lib[`direct_${name}`](9, 2, 3), lib[`apply_${name}`]((a, b, c) => a - b * c)]).toEqual([3, 3])
  })

  test('a function whose symbol the convention renames', () => {
    expect(lib.external(5, 2)).toBe(3)
  })

  test('a callback with no_caller_saved_registers gets its arguments', () => {
    const received = []
    expect([lib.call_saving((value) => void received.push(value), 7), received]).toEqual([7, [1.5]])
  })

  test('rejects a function with a hidden argument', () => {
    expectRejection(() => lib.sized(null), /sized\(\).*pass_object_size/)
  })
})
