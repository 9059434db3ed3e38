import { join } from 'node:path'
import { execa } from 'execa'
import * as fc from 'fast-check'
import { check, load } from 'memvet'
import { describe, expect, test } from 'vitest'
import { CHECKERS, createCOptions, createDirectory, listKinds, nodePath, openC } from '../helpers/index.js'

const CODE = `#include <sys/resource.h>
#include <sys/wait.h>
#include <signal.h>
#include <unistd.h>
#include <valgrind/memcheck.h>
uintptr_t handle_new(void) { return (uintptr_t)malloc(32); }
void handle_into(uint64_t *out) { *out = handle_new(); }
void handle_free(uintptr_t handle) { free((void *)handle); }
uintptr_t masked_new(void) { return ~handle_new(); }
void masked_free(uintptr_t handle) { handle_free(~handle); }
void split(const char *text, int tidy) { char *copy = strdup(text); strtok(copy, " "); if (tidy) free(copy); }
const char *split_next(char *text) { return strtok(text, " "); }
void parse(const char *option, int tidy) { char *args[] = { "x", strdup(option), 0 }; optind = 0; getopt(2, args, "ab:"); if (tidy) free(args[1]); }
void lose(size_t size) { void *volatile p = malloc(size); p = 0; }
void lose_and_check(size_t size) { lose(size); VALGRIND_DO_LEAK_CHECK; }
void *make(void) { return malloc(8); }
void innocent(void) {}
void overrun(void) { char *p = malloc(4); p[4] = 1; free(p); }
void overrun_in_child(void) { if (!fork()) overrun(), _exit(0); wait(0); }
void stop_writes(void) { signal(SIGXFSZ, SIG_IGN); setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0}); }
void lose_graph(const uint8_t *edges, int count) {
  void **volatile nodes[8];
  for (int i = 0; i < 8; i++) nodes[i] = calloc(8, sizeof(void *));
  for (int i = 0; i < count; i++) nodes[edges[i] / 8][edges[i] % 8] = nodes[edges[i] % 8];
  for (int i = 0; i < 8; i++) nodes[i] = 0;
}`

describe.each(CHECKERS)('%s', async (checker) => {
  const lib = await openC(CODE, { checker })

  test('a handle stored in an integer is a root, like a pointer', () => {
    const outer = () => {
      const out = [0]
      lib.handle_into(out)
      const handle = lib.handle_new()
      expect(check(() => lib.handle_free(lib.handle_new()))).toEqual([])
      for (const held of [handle, out[0]]) lib.handle_free(held)
    }
    expect(check(outer)).toEqual([])
    expect(check(lib.handle_new)).toMatchObject([{ bytes: 32 }])
  })

  test.each(['handle', 'masked'])('freeing an old %s does not cancel a new leak', (kind) => {
    const [make, free] = [lib[`${kind}_new`], lib[`${kind}_free`]]
    // Exceeds the number of calls that are distinguished individually.
    const makeAfterMany = () => {
      for (let round = 0; round < 20; round++) free(make())
      return make()
    }
    let old
    expect(check(() => (old = makeAfterMany()))).toMatchObject([{ bytes: 32 }])
    expect(check(() => [makeAfterMany(), free(old)])).toMatchObject([{ bytes: 32 }])
  })

  test.each([
    ['split', 'a b c'],
    ['split', ''],
    ['parse', '-aa'],
    ['parse', '-bvalue'],
  ])("libc's pointer after %s('%s') hides no leak", (name, text) => {
    expect(check(() => lib[name](text, 0))).toMatchObject([{ bytes: text.length + 1 }])
    expect(check(() => lib[name](text, 1))).toEqual([])
  })

  test('strtok keeps its state across a leak check', () => {
    expect(lib.split_next(lib.$.new('char[]', 'a b'))).toBe('a')
    expect(check(() => expect(lib.split_next(null)).toBe('b'))).toEqual([])
  })

  test("the library's own leak check hides no finding", () => {
    for (const size of [10, 20, 0]) expect(check(() => lib.lose_and_check(size))).toMatchObject([{ blocks: 1 }])
    expect(check(lib.innocent)).toEqual([])
  })

  test('the bytes of lost blocks sum correctly, regardless of what they point to', async () => {
    const property = fc.property(fc.uint8Array({ max: 63, maxLength: 14 }), (edges) => {
      const findings = check(() => lib.lose_graph(edges, edges.length))
      expect(findings.reduce((total, { bytes }) => total + bytes, 0)).toBe(8 * 64)
    })
    await fc.assert(property, { seed: 11, numRuns: 30 })
  })

  test.each(['overrun', 'overrun_in_child', 'make'])(
    '%s with a log that cannot be written is never clean',
    async (name) => {
      const own = await load(createCOptions(CODE, { checker }))
      expect(listKinds(check(() => own.lose(10)))).toEqual(['leak'])
      expect(check(own.stop_writes)).toEqual([])
      expect(() => check(own[name])).toThrow(expect.objectContaining({ code: 'CHECKER_FAILED' }))
      own.$.close()
    },
  )

  test.runIf(process.getuid() === 0)('a full disk is never clean', async () => {
    const main = `import { writeFileSync } from 'node:fs'
      import { check, load } from 'memvet'
      const lib = await load(${JSON.stringify(createCOptions(CODE, { checker }))})
      const verdict = (body) => { try { return check(body).length > 0 ? 'found' : 'clean' } catch (error) { return error.code } }
      verdict(() => lib.lose(10))
      try { writeFileSync(process.env.TMPDIR + '/fill', Buffer.alloc(2 << 20)) } catch {}
      for (const body of [lib.overrun, lib.make, lib.overrun_in_child]) for (let round = 0; round < 6; round++) console.log(verdict(body))`
    const cwd = createDirectory({
      'main.mjs': main,
      'tiny/keep': '',
      'run.sh': 'mount -t tmpfs -o size=1m tmpfs tiny && exec "$@"',
    })
    const { stdout } = await execa('unshare', ['-m', 'sh', 'run.sh', nodePath, 'main.mjs'], {
      cwd,
      env: { TMPDIR: join(cwd, 'tiny') },
      reject: false,
    })
    const verdicts = stdout.split('\n')
    expect([
      verdicts.length,
      verdicts.filter((verdict) => verdict !== 'found' && verdict !== 'CHECKER_FAILED'),
    ]).toEqual([18, []])
    expect(verdicts).toContain('CHECKER_FAILED')
  })
})

test('a leak is attributed to its own call after 16,000 other calls', async () => {
  const lib = await openC(CODE)
  const suite = () => {
    lib.make()
    for (let scope = 0; scope < 1030; scope++) check(() => Array.from({ length: 16 }, () => lib.innocent()))
  }
  expect(check(suite)).toMatchObject([{ call: { name: 'make' } }])
})
