// A sweep fails the real function, so a mock receives every call, and gets the failure if it forwards the call.
import { join } from 'node:path'
import { check } from 'memvet'
import { assertSurvivesAllocationFailure as survive, assertSurvivesIoFailure as surviveIo } from 'memvet/assert'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { CHECKERS, captureError, createDirectory, getSourceLine, listKinds, openLibrary } from '../helpers/index.js'

const FILES = {
  'store.h': `#include <stddef.h>
int pair(int buggy), pooled(int buggy), stored(void), retry(int buggy), spun(int count), priced(void), named(int buggy);
int first_byte(const char *path, int buggy), save(const char *path), through_table(const char *path);
long sum_copy(const unsigned char *bytes, size_t size, int buggy);
int fill_all(unsigned char *out, size_t size), greet(const char *text);
`,
  'store.c': `#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "store.h"
static char pool[8];
static void *pool_take(size_t size) { return pool + size; }
static void *spin_take(int *left) { do --*left; while (*left > 0); return pool; }
static int price(void) { return 1; }
static long sum(const unsigned char *bytes, size_t size) { long total = 0; while (size) total += bytes[--size]; return total; }
static int produce(unsigned char *out, size_t size) { return -1; }
static int measure(const char *text) { return strlen(text); }
static void *(*kept)(size_t);
static int (*const closers[])(int) = { close };
__attribute__((constructor)) static void keep(void) { kept = malloc; }
int pair(int buggy) {
  char *first = malloc(5);
  if (!first) return -1;
  char *second = malloc(7);
  if (!second) { if (!buggy) free(first); return -2; }
  free(first), free(second);
  return 0;
}
static char *make_name(int buggy) { char *name = malloc(2); if (name || buggy) *name = 0; return name; }
int named(int buggy) { char *name = make_name(buggy); free(name); return name ? 0 : -1; }
int priced(void) { return pair(0) ?: price(); }
int pooled(int buggy) {
  char *block = calloc(1, 3);
  if (!block) return -1;
  if (!pool_take(1)) { if (!buggy) free(block); return -2; }
  free(block);
  return 0;
}
int spun(int count) { return spin_take(&count) ? count : -1; }
int stored(void) { char *block = kept(1); free(block); return block ? 0 : -1; }
int retry(int buggy) { char *block; do block = malloc(1); while (buggy && !block); free(block); return 0; }
int first_byte(const char *path, int buggy) {
  char byte;
  int file = open(path, O_RDONLY);
  if (file < 0) return -1;
  if (read(file, &byte, 1) != 1) { if (!buggy) close(file); return -2; }
  close(file);
  return byte;
}
int through_table(const char *path) { volatile int at = 0; int file = open(path, O_RDONLY); return file < 0 ? -1 : closers[at](file); }
int save(const char *path) {
  FILE *file = fopen(path, "w");
  if (!file) return -1;
  fprintf(file, "plain");
  int result = ferror(file) ? -2 : 0;
  fclose(file);
  return result;
}
long sum_copy(const unsigned char *bytes, size_t size, int buggy) {
  unsigned char *copy = malloc(size);
  if (!copy) return -1;
  if (pair(0)) { if (!buggy) free(copy); return -2; }
  long total = sum(memcpy(copy, bytes, size), size);
  free(copy);
  return total;
}
int fill_all(unsigned char *out, size_t size) { return pair(0) ?: produce(out, size); }
int greet(const char *text) { return measure(text); }
`,
}
const LARGE = 200_000
const A = 'A'.charCodeAt(0)

/** Returns the action's result in each run. The first run has no injected failure. */
function collectResults(action, options, assertion = survive) {
  const results = []
  assertion(() => results.push(action()), options)
  return results
}

afterEach(vi.restoreAllMocks)

describe.each(CHECKERS)('%s', async (checker) => {
  const directory = createDirectory({ ...FILES, 'a.txt': 'A' })
  const path = join(directory, 'a.txt')
  const lib = await openLibrary({ header: join(directory, 'store.h'), sources: join(directory, 'store.c'), checker })
  const spy = (name) => vi.fn((...args) => lib[name](...args))

  describe.each(['set-up', 'the body'])('a mock from %s', (place) => {
    /** Passes `use` a body that makes the calls of `action` with the given mocks. */
    function withMocks(mocks, action, use) {
      const mock = () => Object.entries(mocks).map(([name, fn]) => lib.$.mock(name, fn))
      const body = (...args) => {
        if (place === 'the body') mock()
        return action(...args)
      }
      const findings = check(() => {
        if (place === 'set-up') mock()
        use(body)
      })
      expect(findings).toEqual([])
    }

    test('of a static function applies in every run, whether the runs are concurrent or sequential', () => {
      withMocks({ price: () => 9 }, lib.priced, (body) => {
        expect(collectResults(body, { jobs: 2 })).toEqual([9, -1, -2])
        expect(collectResults(() => [body(), lib.first_byte(path, 0)].join(), {}, surviveIo)).toEqual(
          [A, -1, -1, -2, -2, A, A].map((byte) => `9,${byte}`),
        )
      })
      withMocks(
        { price: () => 9 },
        () => lib.pair(0) && lib.priced(),
        (body) => {
          expect(collectResults(body, { jobs: 2 })).toEqual([0, 9, 9])
        },
      )
    })

    test('that forwards to a static function does not hide a crash inside it', () => {
      withMocks({ make_name: spy('make_name') }, lib.named, (body) => {
        expect(collectResults(() => body(0))).toEqual([0, -1])
        const finding = captureError(() => survive(() => body(1))).findings.at(-1)
        expect(finding.failedAllocation).toBe(1)
        expect(getSourceLine(finding)).toContain('*name = 0')
      })
    })

    test('that forwards to malloc receives each failure, and the leak is found even if the body throws', () => {
      const malloc = spy('malloc')
      withMocks({ malloc, free: spy('free') }, lib.pair, (body) => {
        expect(collectResults(() => body(0), { jobs: 2, distinct: true })).toEqual([0, -1, -2])
        expect(malloc.mock.results.filter(({ value }) => value === null)).toHaveLength(2)
        survive(() => expect(body(0)).toBe(0))
        const { findings } = captureError(() => survive(() => expect(body(1)).toBe(0)))
        expect(findings).toMatchObject([{ kind: 'leak', bytes: 5, failedAllocation: 2 }])
        expect(getSourceLine(findings[0].related.at(-1))).toContain('second = malloc')
      })
    })

    test('of malloc receives calls through a stored pointer, and an infinite retry is a timeout', () => {
      const malloc = spy('malloc')
      withMocks(
        { malloc },
        (call) => call(),
        (body) => {
          expect(collectResults(() => body(lib.stored))).toEqual([0, -1])
          expect(malloc).toHaveBeenCalledTimes(2)
          const retry = (buggy) => () => body(() => lib.retry(buggy))
          survive(retry(0), { persistent: true })
          expect(listKinds(captureError(() => survive(retry(1), { persistent: true, timeout: 300 })).findings)).toEqual(
            ['timeout'],
          )
        },
      )
    })

    test("that forwards to the library's own allocator receives its failure", () => {
      const mocks = { pool_take: spy('pool_take'), spin_take: spy('spin_take') }
      withMocks(
        mocks,
        (call) => call(),
        (body) => {
          const run = (buggy) => () => body(() => lib.pooled(buggy))
          const functions = ['pool_take']
          expect(collectResults(run(0), { functions, persistent: true, jobs: 2 })).toEqual([0, -2])
          expect(mocks.pool_take).toHaveBeenCalledTimes(2)
          expect(captureError(() => survive(run(1), { functions })).findings).toMatchObject([
            { kind: 'leak', bytes: 3 },
          ])
          expect(collectResults(() => body(() => lib.spun(3)), { functions: ['spin_take'] })).toEqual([0, -1])
          expect(mocks.spin_take).toHaveBeenCalledTimes(2)
        },
      )
    })

    test('that forwards I/O receives each failure, with its errno', () => {
      const errors = []
      const read = (...args) => {
        const result = lib.read(...args)
        if (result < 0) errors.push(lib.$.errno)
        return result
      }
      withMocks(
        { open: spy('open'), read },
        (buggy) => lib.first_byte(path, buggy),
        (body) => {
          expect(collectResults(() => body(0), {}, surviveIo)).toEqual([A, -1, -1, -2, -2, A, A])
          expect(errors).toEqual([5, 4])
          surviveIo(() => expect(body(0)).toBe(A), { persistent: true, functions: ['read'] })
          const { findings } = captureError(() => surviveIo(() => expect(body(1)).toBe(A), { functions: ['read'] }))
          expect(findings).toMatchObject([{ kind: 'fd-leak', failedCall: { function: 'read' } }])
        },
      )
    })

    test('of I/O also receives failures through a table, and where the compiler substituted another function', () => {
      const close = spy('close')
      withMocks(
        { close, fprintf: spy('fprintf') },
        (call) => call(),
        (body) => {
          expect(
            collectResults(() => body(() => lib.through_table(path)), { functions: ['close'] }, surviveIo),
          ).toEqual([0, -1, -1])
          expect(close).toHaveBeenCalledTimes(3)
          const save = () => body(() => lib.save(join(directory, 'saved.txt')))
          expect(collectResults(save, { functions: ['fprintf'] }, surviveIo)).toEqual([0, -2])
        },
      )
    })

    test('that never forwards leaves no fault point, which is an error', () => {
      const refusal = (name) => ({
        code: 'NOT_CHECKED',
        message: expect.stringContaining(`A mock answers calls of ${name}()`),
      })
      const mocks = { malloc: (size) => lib.$.malloc(`char[${size}]`), pool_take: () => null, read: () => 0 }
      withMocks(
        mocks,
        (call) => call(),
        (body) => {
          expect(captureError(() => survive(() => body(() => lib.pair(0))))).toMatchObject(refusal('malloc'))
          const pooled = () => body(() => lib.pooled(0))
          expect(captureError(() => survive(pooled, { functions: ['calloc', 'pool_take'] }))).toMatchObject(
            refusal('pool_take'),
          )
          const reading = () => body(() => lib.first_byte(path, 0))
          expect(captureError(() => surviveIo(reading, { functions: ['read'] }))).toMatchObject(refusal('read'))
        },
      )
    })
  })

  test('a mock that never forwards makes the sweep incomplete, unless "functions" excludes it', () => {
    const body = () => {
      lib.$.mock('read', () => 0)
      return lib.first_byte(path, 0)
    }
    expect(captureError(() => surviveIo(body))).toMatchObject({
      code: 'NOT_CHECKED',
      message: expect.stringContaining('A mock answers calls of read()'),
    })
    expect(collectResults(body, { functions: ['open', 'close'] }, surviveIo)).toEqual([-2, -1, -1, -2, -2])
  })

  test('once a mock ends inside the body, the calls after it are still failed', () => {
    const afterMock = (name, call) => () => {
      check(() => void lib.$.mock(name, () => null))
      return call()
    }
    expect(
      collectResults(
        afterMock('pool_take', () => lib.pooled(0)),
        { functions: ['pool_take'] },
      ),
    ).toEqual([0, -2])
    expect(
      collectResults(
        afterMock('read', () => lib.first_byte(path, 0)),
        { functions: ['read'] },
        surviveIo,
      ),
    ).toEqual([A, -2, -2])
  })

  test('large buffers reach a mock, also in concurrent runs', () => {
    const bytes = Buffer.alloc(LARGE, 1)
    expect(collectResults(() => Number(lib.sum_copy(bytes, LARGE, 0)), { jobs: 3 })).toEqual([LARGE, -1, -2, -2])
    const { findings } = captureError(() => survive(() => lib.sum_copy(bytes, LARGE, 1), { jobs: 3 }))
    expect(findings).toMatchObject([{ kind: 'leak', bytes: LARGE }])
    const mocked = check(() => {
      lib.$.mock('measure', (text) => lib.measure(`${text}y`) + text.length)
      expect(lib.greet('x'.repeat(LARGE))).toBe(2 * LARGE + 1)
      lib.$.mock('sum', (from, size) => lib.sum(Buffer.from(from.bytes(Number(size))), size))
      expect(collectResults(() => Number(lib.sum_copy(bytes, LARGE, 0)))).toEqual([LARGE, -1, -2, -2])
      lib.$.mock('produce', (out, size) => {
        out.write(Buffer.alloc(Number(size), 7))
        return 0
      })
      const fill = () => {
        const out = Buffer.alloc(LARGE)
        return lib.fill_all(out, LARGE) || out.at(-1)
      }
      expect(collectResults(fill)).toEqual([7, -1, -2])
    })
    expect(mocked).toEqual([])
  })
})
