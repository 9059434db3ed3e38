import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { inspect } from 'node:util'
import { check, load, MemoryError } from 'memvet'
import { describe, expect, test } from 'vitest'
import {
  CHECKERS,
  captureError,
  createCOptions,
  createDirectory,
  getSourceLine,
  listKinds,
  openC,
  openLibrary,
} from '../helpers/index.js'

const CODE = `
#include <fcntl.h>
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>
typedef struct node { struct node *next; char *name; } node;
void *make(size_t size) { return malloc(size); }
void drop(void *p) { free(p); }
void lose(size_t size) { void *volatile p = malloc(size); (void)p; }
char *text(void) { return strdup("text"); }
node *chain(int n) { node *head = n ? calloc(1, sizeof *head) : NULL; if (n) head->next = chain(n - 1); return head; }
void cut(node *head) { head->next = NULL; }
void drop_chain(node *n) { if (n) drop_chain(n->next), free(n->name), free(n); }
void overrun(int count) { char *p = malloc(4); for (int i = 0; i < count; i++) p[4 + i] = 0; free(p); }
static void level1(char *p) { p[1] = 0; }
static void level2(char *p) { level1(p); }
static void level3(char *p) { level2(p); }
static void level4(char *p) { level3(p); }
static void level5(char *p) { level4(p); }
void first_caller(void) { char *p = malloc(1); level5(p); free(p); }
void second_caller(void) { char *p = malloc(1); level5(p); free(p); }
void both(void) { first_caller(); overrun(3); }
static const char *kept;
void keep(const char *p) { kept = p; }
int use_kept(void) { return kept[0]; }
void take(char *p) { free(p); }
char *freed_text(void) { char *p = strdup("gone"); free(p); return p; }
char *unterminated(void) { static char *p; free(p); return p = memcpy(malloc(3), "abc", 3); }
void fill_fourth(char *out) { out[3] = 1; }
typedef struct { int file; } journal;
journal *journal_new(void) { return calloc(1, sizeof(journal)); }
void journal_write(journal *j) { if (!j->file) j->file = open("/dev/null", O_WRONLY); }
void journal_free(journal *j) { if (j->file) close(j->file); free(j); }
int open_zero(void) { return open("/dev/zero", O_RDONLY); }
static void *hand_back(void *p) { return p; }
void through_thread(int tidy) { pthread_t t; void *p; pthread_create(&t, NULL, hand_back, malloc(7)); pthread_join(t, &p); if (tidy) free(p); }
int in_child(int count) { int status; if (!fork()) overrun(count), _exit(5); wait(&status); return wait(NULL) < 0 ? WEXITSTATUS(status) : -1; }
static _Thread_local void *per_thread;
void set_per_thread(int on) { free(per_thread); per_thread = on ? malloc(9) : NULL; }
int big_frame(void) { volatile char big[3 << 20]; big[0] = 1; return big[0] + system("exit 0"); }
`

describe.each(CHECKERS)('%s', async (checker) => {
  const lib = await openC(CODE, { checker })
  const { $ } = lib

  test('an invalid access throws from the call, with the C line', () => {
    const error = captureError(() => lib.overrun(1))
    expect(error).toBeInstanceOf(MemoryError)
    expect(error.findings).toMatchObject([
      { kind: 'invalid-write', severity: 'error', call: { name: 'overrun', args: ['1'] } },
    ])
    expect(error.message).toMatch(
      /^invalid write of size 1: 0 bytes after a block of 4 bytes, during overrun\(1\)\n ❯ overrun .*code\.c:\d+/,
    )
    expect(getSourceLine(error.findings[0].related[0])).toContain('malloc(4)')
  })

  test('every repeat of an error is found, with its stack', () => {
    for (let round = 0; round < 40; round++) {
      expect(check(() => lib.overrun(1 + (round % 3))).map(({ kind, stack }) => [kind, stack[0].function])).toEqual([
        ['invalid-write', 'overrun'],
      ])
      expect(check(() => lib.overrun(0))).toEqual([])
    }
    for (const _ of [1, 2, 3])
      expect(
        check(() => lib.both())
          .map(({ stack }) => stack[0].function)
          .sort(),
      ).toEqual(['level1', 'overrun'])
  })

  test("a caller of a deep helper never gets another caller's stack without a label", () => {
    for (const name of ['first_caller', 'second_caller']) {
      const [finding] = check(() => lib[name]())
      expect(finding.call.name).toBe(name)
      if (finding.stack.at(-1).function !== name)
        expect(finding).toMatchObject({ repeat: true, message: expect.stringContaining('earlier finding') })
    }
  })

  test('a leak is reported once, with its own scope’s bytes', () => {
    for (const size of [10, 20, 10, 0]) {
      expect(check(() => [lib.lose(size), lib.lose(size)])).toMatchObject([
        { kind: 'leak', leakKind: 'definite', blocks: 2, ...(size && { bytes: 2 * size }) },
      ])
      expect(check(() => lib.drop(lib.make(size)))).toEqual([])
    }
  })

  test('a result that JS discards is reported as a leak every time', () => {
    for (let round = 0; round < 60; round++)
      expect(check(() => (round % 2 ? lib.make(5) : lib.text()))).toMatchObject([{ bytes: 5, blocks: 1 }])
    expect(check(() => lib.text())[0].message).toContain("functions: { text: { free: 'free' } }")
  })

  test('a leak names the call that allocated the block, and includes indirectly lost blocks', () => {
    const findings = check(() => lib.drop_chain([lib.chain(2), lib.chain(3)][0]))
    expect(findings).toMatchObject([{ bytes: 48, blocks: 1, call: { name: 'chain', args: ['3'] } }])
  })

  test("an outer scope's handle is not attributed to an inner scope, but blocks that the inner scope loses are", () => {
    const outer = check(() => {
      const [head, empty] = [lib.chain(3), lib.make(0)]
      lib.lose(1)
      expect(check(() => lib.overrun(0))).toEqual([])
      expect(check(() => lib.cut(head))).toMatchObject([{ bytes: 32 }])
      lib.drop(empty)
    })
    expect(outer.map(({ bytes }) => bytes).sort()).toEqual([1, 16])
  })

  test('scopes that interleave keep their own findings', async () => {
    const task = (size) =>
      check(async () => {
        const held = lib.make(100)
        await setImmediate()
        if (size) lib.lose(size)
        await setImmediate()
        lib.drop(held)
      })
    expect(await Promise.all([task(3), task(0), task(4)])).toMatchObject([[{ bytes: 3 }], [], [{ bytes: 4 }]])
  })

  test('$.keep lets a pointer or a block outlive its scope', () => {
    let kept
    const keepBoth = () => {
      kept = $.keep(lib.make(8))
      lib.keep($.keep($.new('char[]', 'k')))
    }
    expect(check(keepBoth)).toEqual([])
    expect(check(() => [lib.drop(kept), expect(lib.use_kept()).toBe(107)])).toEqual([])
  })

  test('freeing a block that was reported does not hide a new leak from the same line', () => {
    let old
    const makeMany = () => Array.from({ length: 20 }, () => lib.make(6))
    expect(check(() => (old = makeMany()))).toMatchObject([{ blocks: 20 }])
    expect(check(() => [old.map((p) => lib.drop(p)), makeMany()])).toMatchObject([{ blocks: 20, bytes: 120 }])
  })

  test('after an exception, blocks that JS held are permanently ignored, and other leaks are reported', () => {
    const inner = () => {
      lib.chain(2)
      lib.lose(3)
      throw new Error('mine')
    }
    expect(check(() => expect(() => check(inner)).toThrow('mine'))).toMatchObject([{ bytes: 3 }])
    expect(listKinds(check(() => [lib.make(1), lib.overrun(1)]))).toEqual(['invalid-write'])
    expect(check(() => lib.overrun(0))).toEqual([])
  })

  test('a caught MemoryError is still a finding', () => {
    expect(listKinds(check(() => captureError(() => lib.overrun(1))))).toEqual(['invalid-write'])
  })

  test.each([
    ['an argument used after its call', () => [lib.keep('a'), lib.use_kept()], 'invalid-read', /\$\.new/, 'use_kept'],
    [
      'a $.new block used after its scope',
      () => [check(() => lib.keep($.new('char[]', 'a'))), lib.use_kept()],
      'invalid-read',
      /\$\.keep/,
      'use_kept',
    ],
    ['an argument that the library frees', () => lib.take('a'), 'invalid-free', /\$\.malloc/, 'take'],
    [
      'a $.new block that the library frees',
      () => lib.take($.new('char[]', 'a')),
      'invalid-free',
      /\$\.malloc/,
      'take',
    ],
    ['a returned string that is freed', () => lib.freed_text(), 'invalid-read', /has been freed/, 'freed_text'],
    [
      'a returned string that is unterminated',
      () => lib.unterminated(),
      'invalid-read',
      /unterminated.*\$\.raw/,
      'unterminated',
    ],
    [
      'a write past an argument',
      () => lib.fill_fourth('ab'),
      'invalid-write',
      /after a block of 3 bytes/,
      'fill_fourth',
    ],
  ])("%s is attributed to the library's line", (_, body, kind, message, name) => {
    for (const _round of [1, 2]) {
      const [finding, ...others] = check(body)
      expect([finding, others]).toMatchObject([{ kind, message: expect.stringMatching(message) }, []])
      expect(finding.stack.find(({ file }) => file).function).toMatch(name)
      expect(JSON.stringify([finding.stack, finding.related.map(({ stack }) => stack)])).not.toMatch(
        /memvet_|memvet-host/,
      )
    }
  })

  test('JS cannot read or write freed or unallocated memory', () => {
    const stale = (use) => () => {
      const p = lib.chain(1)
      lib.drop(p)
      expect(inspect(p)).toContain('<freed')
      use(p)
    }
    const [read] = check(stale((p) => p.value.next))
    expect([read.kind, getSourceLine(read.related[0])]).toEqual(['invalid-read', expect.stringContaining('free(p)')])
    expect(listKinds(check(stale((p) => Object.assign(p.value, { next: null }))))).toEqual(['invalid-write'])
    expect(listKinds(check(stale((p) => $.free(p))))).toEqual(['invalid-free'])
    expect(listKinds(check(() => $.new('int[2]', []).at(2)))).toEqual(['invalid-read'])
    expect(listKinds(check(() => $.cast('char *', 4096).string()))).toEqual(['invalid-read'])
  })

  test('$.malloc passes ownership, and a stored string lives as long as its block', () => {
    expect(check(() => lib.drop_chain($.malloc('node', { name: $.malloc('char[]', 'n') })))).toEqual([])
    expect(check(() => $.malloc('node', { name: 'n' }))).toMatchObject([
      { kind: 'leak', bytes: 16, call: { name: '$.malloc' } },
    ])
    const held = $.malloc('node', {})
    check(() => Object.assign(held.value, { name: 'stays' }))
    expect(check(() => [expect(held.value.name.string()).toBe('stays'), lib.drop(held)])).toEqual([])
  })

  test('a descriptor opened inside check and not closed is a leak that names its file', () => {
    expect(check(() => lib.open_zero())).toMatchObject([
      { kind: 'fd-leak', message: expect.stringContaining('/dev/zero') },
    ])
    const journal = lib.journal_new()
    lib.journal_write(journal)
    expect(check(() => lib.journal_write(journal))).toEqual([])
    lib.journal_free(journal)
  })

  test('threads, thread-locals, forks and large frames stay clean, and their bugs are found', () => {
    expect(
      check(() => [
        lib.through_thread(1),
        lib.set_per_thread(1),
        expect([lib.in_child(0), lib.big_frame()]).toEqual([5, 1]),
      ]),
    ).toEqual([])
    expect(check(() => lib.set_per_thread(0))).toEqual([])
    expect(check(() => lib.through_thread(0))).toMatchObject([{ bytes: 7 }])
    expect(check(() => lib.in_child(1))).toMatchObject([
      { kind: 'invalid-write', message: expect.stringContaining('forked child') },
    ])
  })

  test("reports a constructor's leaks, blocks that JS holds and open descriptors at close", async () => {
    const own = await load(
      createCOptions(`${CODE} __attribute__((constructor)) static void begin(void) { lose(11); }`, { checker }),
    )
    expect(check(() => own.overrun(0))).toEqual([])
    own.make(12)
    own.open_zero()
    const { findings } = captureError(() => own.$.close())
    expect(findings.map(({ kind, bytes }) => bytes ?? kind)).toEqual([11, 12, 'fd-leak'])
    expect(getSourceLine(findings[1])).toContain('return malloc(size)')
    own.$.close()
    expect(() => own.make(1)).toThrow(expect.objectContaining({ code: 'LIBRARY_CLOSED' }))
  })

  test('a block lost only by unloading is a warning, unless leakKinds includes it', async () => {
    const code = 'static void *cache; void warm(void) { cache = malloc(13); }'
    for (const [leakKinds, severity] of [
      [undefined, 'warning'],
      [['unload'], 'error'],
    ]) {
      const own = await load(createCOptions(code, { checker, leakKinds }))
      expect(check(() => own.warm())).toEqual([])
      const findings = check(() => own.$.close())
      expect(findings).toMatchObject([{ leakKind: 'unload', bytes: 13, severity }])
      expect(getSourceLine(findings[0])).toContain('malloc(13)')
    }
  })

  test('invalid accesses in a constructor and in a destructor are found', async () => {
    const code = (when) => `__attribute__((${when})) static void hook(void) { char *p = malloc(1); p[1] = 0; free(p); }`
    await expect(load(createCOptions(code('constructor'), { checker }))).rejects.toMatchObject({
      findings: [{ kind: 'invalid-write', stack: [{ function: 'hook' }] }],
    })
    const own = await load(createCOptions(code('destructor'), { checker }))
    expect(captureError(() => own.$.close()).findings).toMatchObject([
      { kind: 'invalid-write', stack: [{ function: 'hook' }] },
    ])
  })

  test('disposing after a call has thrown reports no leak for the skipped clean-up', async () => {
    const own = await load(createCOptions(CODE, { checker }))
    own.make(1)
    expect(() => own.overrun(1)).toThrow(MemoryError)
    expect(() => own[Symbol.dispose]()).not.toThrow()
  })
})

describe('uninitialised memory at the boundary', async () => {
  const lib = await openC(`
    typedef struct { char tag; long padded; int later; unsigned set : 1, unset : 1; char name[8]; } partial;
    int unset_result(void) { int *p = malloc(sizeof *p), x = *p; free(p); return x; }
    partial make_partial(void) { partial p; p.tag = 1; p.padded = 2; p.set = 1; strcpy(p.name, "ab"); return p; }
    int branch_on_later(partial p) { return p.later ? 1 : 0; }
    long read_padded(partial p) { return p.padded; }
    void fill_partial(partial *out) { *out = make_partial(); }
    void fill_first(int *out) { out[0] = 1; }
    void pass_unset(void (*f)(int)) { int x; f(x); }`)

  test('a result is a finding each time, with its origin', () => {
    for (const _ of [1, 2, 3]) {
      const [finding] = check(() => lib.unset_result())
      expect([finding.kind, finding.call.name, finding.repeat, getSourceLine(finding.related.at(-1))]).toEqual([
        'uninitialised',
        'unset_result',
        undefined,
        expect.stringContaining('malloc'),
      ])
    }
    expect(listKinds(check(() => lib.pass_unset(() => {})))).toEqual(['uninitialised'])
  })

  test('a member is a finding only when JS reads it, and stays uninitialised when passed back', () => {
    const [partial, filled] = [lib.make_partial(), {}]
    lib.fill_partial(filled)
    for (const value of [partial, filled]) {
      expect(inspect(value, { breakLength: 200 })).toBe(
        "{ tag: 1, padded: 2, later: <unset>, set: 1, unset: <unset>, name: 'ab' }",
      )
      expect(check(() => expect([value.padded, value.set, lib.read_padded(value)]).toEqual([2, 1, 2]))).toEqual([])
      expect(check(() => value.later)).toMatchObject([
        { kind: 'uninitialised', message: expect.stringContaining('later') },
      ])
      expect(listKinds(check(() => lib.branch_on_later(value)))).toContain('uninitialised')
      value.later = 5
      expect(lib.branch_on_later(value)).toBe(1)
    }
  })

  test('a partly initialised buffer is not a finding until JS reads the uninitialised bytes', () => {
    const out = lib.$.new('int[2]')
    expect(
      check(() => [lib.fill_first(out), lib.fill_first(new Int32Array(2)), out.value, out.bytes(4), out.array(1)]),
    ).toEqual([])
    for (const read of [() => out.at(1), () => out.bytes(), () => out.array()])
      expect(listKinds(check(read))).toEqual(['uninitialised'])
  })
})

test('possible and reachable blocks fail only when leakKinds names them', async () => {
  const code =
    'static char *whole, *inner; void stash(void) { whole = malloc(3); inner = (char *)malloc(40) + 8; } void tidy(void) { free(whole); free(inner - 8); }'
  for (const [leakKinds, expected] of [
    [undefined, []],
    [['possible'], [40]],
    [['reachable'], [3]],
  ]) {
    const lib = await openC(code, { leakKinds })
    expect(check(() => lib.stash()).map(({ bytes }) => bytes)).toEqual(expected)
    lib.tidy()
  }
})

test('reports the 1,100th distinct error, and its repeat', async () => {
  const names = Array.from({ length: 1100 }, (_, index) => `bug${index}`)
  const directory = createDirectory({
    'bugs.c': `#include <stdlib.h>\n${names.map((name) => `void ${name}(void) { char *p = malloc(1); p[1] = 0; free(p); }\n`).join('')}`,
  })
  const lib = await openLibrary({
    code: names.map((name) => `void ${name}(void);`).join(''),
    sources: join(directory, 'bugs.c'),
  })
  for (const index of [...names.keys(), ...Array(10).fill(1099), 0])
    expect(captureError(lib[names[index]]).findings).toMatchObject([{ stack: [{ line: index + 2 }] }])
})

test('check rejects an unchecked library', async () => {
  const lib = await openC('int one(void) { return 1; }', { checker: 'none' })
  for (const _ of [1, 2])
    expect(() => check(() => [lib.one(), lib.one()])).toThrow(expect.objectContaining({ code: 'NOT_CHECKED' }))
})
