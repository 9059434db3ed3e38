import { inspect } from 'node:util'
import { describe, expect, test } from 'vitest'
import { COMPILERS, expectRejection, openWithCompiler } from '../helpers/compilers.js'

const HEADER = `#include <errno.h>
#include <stdio.h>
extern int var, table[3];
extern _Thread_local int mine;
extern struct state { int level; char name[8]; } state;
static const int fixed = 4;
int *count_location(void);
int next(void);
void bump(void), fail(int error);
int *absent(void);
struct state *current(void);
extern int hidden_global, hidden_by_alias(void), hidden_by_constant(void), one(void), two(void);
enum { HIDDEN_ENUMERATOR = 1, SELF = 2 };
#define SAME(x) (x)
#define BRACKETED (var)
#define THROUGH SAME(BRACKETED)
#define MINE mine
#define count (*count_location())
#define LEVEL state.level
#define NAME state.name
#define SECOND table[1]
#define CALLED next()
#define CALLED_THROUGH SAME(next)()
#define SUM (var + 1)
#define ERROR errno
#define CALLED_AGAIN (CALLED)
#define CURRENT (current() + 0)
#define WHOLE (*current())
#define ABSENT (*absent())
#define MINE_DOUBLED (2 * mine)
#define NOTHING
#define PADDED NOTHING next
#define LOG stderr
#define HERE __LINE__
#define LITERAL ((struct state){1})
#define LENGTH (sizeof table / sizeof table[0])
#define DOUBLED (fixed * 2)
#define ADDRESS (&state.level)
#define SELF SELF
#define hidden_global (*count_location())
#define hidden_by_alias next
#define hidden_by_constant 9
#define HIDDEN_ENUMERATOR (var + 1)
#define one two
#define two one
`
const SOURCE = `
#undef one
#undef two
int var = 1, table[3];
_Thread_local int mine = 5;
struct state state = {7};
int *count_location(void) { return &var; }
int next(void) { return 8; }
int one(void) { return 1; }
int two(void) { return 2; }
struct state *current(void) { return &state; }
void fail(int error) { errno = error; }
void bump(void) { var++; mine++; }
`

describe.each(COMPILERS)('macros, with $name', async ({ name }) => {
  const lib = await openWithCompiler(name, { header: HEADER, source: SOURCE })

  test('a macro alias of a variable reflects its current value', () => {
    lib.BRACKETED = 10
    lib.bump()
    expect([lib.BRACKETED, lib.THROUGH, lib.var, lib.MINE]).toEqual([11, 11, 11, 6])
  })

  test('an expression is evaluated each time that it is read', () => {
    Object.assign(lib, { count: 20, LEVEL: 8, SECOND: 9 })
    lib.bump()
    expect([lib.count, lib.var, lib.SUM, lib.CALLED_THROUGH]).toEqual([21, 21, 22, 8])
    expect([lib.LEVEL, lib.state.level, lib.SECOND, lib.table[1]]).toEqual([8, 8, 9, 9])
    expect([lib.CURRENT.address, lib.MINE_DOUBLED]).toEqual([lib.$.addressOf('state').address, 2 * lib.mine])
    expect(() => Object.assign(lib, { count: 2 ** 31 })).toThrow(RangeError)
    expectRejection(() => Object.assign(lib, { SUM: 1 }), /SUM is a macro that memvet cannot assign to/)
    expectRejection(() => lib.ABSENT, /absent is declared/, 'SYMBOL_NOT_FOUND')
  })

  test('a macro that expands to a call is a function, and converts to its result in C arguments and arithmetic', () => {
    lib.fail(lib.CALLED)
    expect([lib.$.errno, lib.CALLED(), lib.CALLED_AGAIN(), lib.CALLED + 1]).toEqual([8, 8, 8, 9])
  })

  test('errno has the value set by the last call', () => {
    lib.fail(13)
    expect(lib.ERROR).toBe(13)
    lib.ERROR = 2
    expect(lib.$.errno).toBe(2)
  })

  test.each(['NAME', 'LOG', 'HERE', 'LITERAL', 'WHOLE'])('rejects %s by name', (macro) => {
    expectRejection(() => lib[macro], new RegExp(`^${macro} is a macro.*"code"`))
    expectRejection(() => Object.assign(lib, { [macro]: 1 }), new RegExp(`^${macro} is a macro`))
  })

  test('a constant may reference a variable', () => {
    expect([lib.LENGTH, lib.DOUBLED, lib.ADDRESS.cast('int *').value, lib.SELF]).toEqual([3, 8, lib.LEVEL, 2])
  })

  test('a macro shadows a declaration with the same name', () => {
    expect([lib.hidden_by_alias(), lib.hidden_by_constant, lib.one(), lib.two()]).toEqual([8, 9, 1, 2])
    expect([lib.hidden_global, lib.HIDDEN_ENUMERATOR, lib.PADDED]).toEqual([lib.var, lib.var + 1, lib.next])
    expectRejection(() => lib.$.addressOf('hidden_global'), /hidden_global is a macro/)
  })

  test('the library can still be printed and listed', () => {
    expect([inspect(lib).includes('LENGTH'), Object.keys(lib).includes('count')]).toEqual([true, false])
  })
})

test('among many token-pasted names, undeclared ones do not affect the others', async () => {
  const missing = Array.from({ length: 60 }, (_, index) => `#define missing${index} RENAME(missing${index})\n`).join('')
  const header = `#define RENAME(name) name##_v2
${missing}#define f RENAME(f)
#define A RENAME(A)
enum { A = 4 };
static int f(void) { return 5; }`
  const lib = await openWithCompiler('gcc', { header })
  expect([lib.A, lib.f()]).toEqual([4, 5])
  expectRejection(() => lib.missing7, /missing7 is a macro/)
})
