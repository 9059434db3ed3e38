import { check } from 'memvet'
import { describe, expect, test, vi } from 'vitest'
import { CHECKERS, getSourceLine, listKinds, openC } from '../helpers/index.js'

const CODE = `
#include <pthread.h>
#include <setjmp.h>
#include <unistd.h>
typedef struct { int x, y; } point;
typedef int unary(int);
int apply(unary *f, int x) { return f(x) + 1; }
int negate(int x) { return -x; }
unary *get_negate(void) { return negate; }
bool same(unary *a, unary *b) { return a == b; }
int bend(point (*f)(point, double, const char *, char *)) { char text[] = "raw"; return f((point){1, 2}, 0.5, "name", text).y; }
size_t ask(const char *(*f)(void)) { return strlen(f()); }
void slice(void (*f)(const char *, int)) { char *text = malloc(2); memcpy(text, "ab", 2); f(text, 2); free(text); }
struct ops { unary *run; };
int run_ops(const struct ops *ops) { return ops->run(2); }
static unary *stored;
void store(unary *f) { stored = f; }
int call_stored(void) { return stored(1); }
static void *work(void *f) { return (void *)(long)((unary *)f)(5); }
int on_threads(unary *f, int n) {
  pthread_t threads[8]; long sum = 0;
  for (int i = 0; i < n; i++) pthread_create(&threads[i], NULL, work, f);
  for (int i = 0; i < n; i++) { void *result; pthread_join(threads[i], &result); sum += (long)result; }
  return sum;
}
static pthread_t background;
static void *work_later(void *f) { usleep(50000); return work(f); }
void start_later(unary *f) { pthread_create(&background, NULL, work_later, f); }
void join_later(void) { pthread_join(background, NULL); }
static jmp_buf escape;
int protect(unary *f) { return setjmp(escape) ? -1 : f(0); }
void bail_out(const char *why) { longjmp(escape, 1); }
void overrun_then_call(unary *f) { char *p = malloc(1); p[1] = 0; free(p); f(0); }
`

describe.each([...CHECKERS, 'none'])('%s', async (checker) => {
  const lib = await openC(CODE, { checker })
  const { $ } = lib

  test('a callback may call the library again', () => {
    const countDown = (n) => (n === 0 ? 0 : lib.apply(countDown, n - 1))
    expect([lib.apply((x) => lib.negate(x), 4), countDown(10)]).toEqual([-3, 10])
  })

  test('callback arguments are converted like results, but only const char * is a string', () => {
    const bend = vi.fn((point, scale) => ({ y: point.y * scale * 10 }))
    expect(lib.bend((...args) => bend(...args.slice(0, 3), args[3].string()))).toBe(10)
    expect(bend).toHaveBeenCalledWith({ x: 1, y: 2 }, 0.5, 'name', 'raw')
    expect(lib.ask(() => 'four')).toBe(4)
    let seen
    lib.slice($.callback((text, length) => (seen = text.string(length)), { raw: true }))
    expect(seen).toBe('ab')
  })

  test('an exception propagates from the outer call, and the host continues', () => {
    const error = new Error('mine')
    const fail = () => {
      throw error
    }
    expect(() => lib.apply(fail, 1)).toThrow(error)
    expect(() => lib.apply(() => lib.apply(fail, 1), 1)).toThrow(error)
    expect(() => lib.apply(() => 'text', 1)).toThrow(/The result of the callback is int/)
    expect(lib.apply((x) => x, 1)).toBe(2)
  })

  test('callbacks in fields, and C function pointers', () => {
    const ops = $.new('struct ops', { run: (x) => x * 3 })
    expect([lib.run_ops({ run: (x) => x * 2 }), lib.run_ops(ops), ops.value.run(5)]).toEqual([4, 6, 15])
    ops.value.run = lib.negate
    expect([
      lib.run_ops(ops),
      lib.get_negate()(3),
      lib.apply(lib.get_negate(), 3),
      lib.same(lib.negate, lib.get_negate()),
    ]).toEqual([-2, -3, -2, true])
    expect(() => lib.apply(lib.store, 1)).toThrow(TypeError)
  })

  test('one function has one address, and there may be hundreds', () => {
    const identity = (x) => x
    expect([lib.same(identity, identity), lib.same(identity, (x) => x)]).toEqual([true, false])
    for (let index = 0; index < 300; index++) expect(lib.apply(() => index, 0)).toBe(index + 1)
  })

  if (checker === 'none') {
    test('rejects a callback from another thread', () => {
      expect(() => lib.on_threads((x) => x, 2)).toThrow(/another thread/)
    })
    return
  }

  test('callbacks from other threads work, during a call and between calls', async () => {
    expect(lib.on_threads((x) => lib.negate(x), 4)).toBe(-20)
    const argument = await new Promise((resolve) => lib.start_later((x) => resolve(x) ?? 0))
    lib.join_later()
    expect(argument).toBe(5)
  })

  test('C may longjmp out of a callback', () => {
    expect([lib.protect(() => lib.bail_out('no leak')), lib.protect(() => 7), lib.apply((x) => x, 1)]).toEqual([
      -1, 7, 2,
    ])
  })

  test('a callback expires with its scope unless it is kept', () => {
    check(() => lib.store(() => 1))
    const [finding] = check(() => lib.call_stored())
    expect([finding.message, getSourceLine(finding)]).toEqual([
      expect.stringContaining('$.keep'),
      expect.stringContaining('return stored(1)'),
    ])
    check(() => lib.store($.keep(() => 2)))
    expect(lib.call_stored()).toBe(2)
  })

  test('stubs of ended scopes are reused', () => {
    for (let round = 0; round < 8; round++) {
      expect(
        check(() => Array.from({ length: 100 }, (_, index) => expect(lib.apply(() => index, 0)).toBe(index + 1))),
      ).toEqual([])
    }
  })

  test('an error is attributed to the outer call, not to a call that its callback makes', () => {
    const findings = check(() => lib.overrun_then_call(() => lib.negate(1)))
    expect(findings.map(({ kind, call }) => [kind, call.name])).toEqual([['invalid-write', 'overrun_then_call']])
  })

  test('a string without a NUL is a finding that suggests the raw form', () => {
    let message
    const findings = check(() =>
      expect(() => lib.slice(() => {})).toThrow(expect.toSatisfy((error) => (message = error.message))),
    )
    expect([listKinds(findings), message]).toEqual([['invalid-read'], expect.stringContaining('raw: true')])
  })
})

test.each([...CHECKERS, 'none'])(
  "a callback reads C's errno, and C reads the value that the callback sets: %s",
  async (checker) => {
    const lib = await openC('#include <errno.h>\nint errno_after(void (*f)(void)) { errno = 4; f(); return errno; }', {
      checker,
    })
    const seen = []
    expect(lib.errno_after(() => void seen.push(lib.$.errno))).toBe(4)
    const setting = (errno) => () => void Object.assign(lib.$, { errno })
    expect(lib.errno_after(setting(5n))).toBe(5)
    expect([seen, lib.$.errno]).toEqual([[4], 5])
    expect(setting(2 ** 31)).toThrow(RangeError)
  },
)
