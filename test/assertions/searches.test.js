import { join } from 'node:path'
import { check, load } from 'memvet'
import { assertAllocatesAtMost, assertSteadyHeap, assertSurvivesAllocationFailure } from 'memvet/assert'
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
  runCompiler,
} from '../helpers/index.js'

const PAIR = `#include <stdlib.h>
#include <string.h>
typedef struct { char *key, *value; } pair;
void pair_free(pair *p) { if (p) free(p->key), free(p->value), free(p); }
pair *pair_new(int leaks, int checks) {
  pair *p = calloc(1, sizeof *p);
  if (!p && checks) return NULL;
  p->key = strdup("key");
  p->value = p->key ? malloc(8) : NULL;
  if (p->value) return p;
  if (!leaks) free(p->key);
  free(p);
  return NULL;
}
int count_failures(void) {
  void *blocks[6] = {malloc(1), calloc(1, 1), realloc(NULL, 1), aligned_alloc(16, 16), strndup("a", 1)};
  int failures = 0;
  if (posix_memalign(&blocks[5], 16, 1)) blocks[5] = NULL;
  for (int i = 0; i < 6; i++) failures += !blocks[i], free(blocks[i]);
  return failures;
}
int length(const char *text) { return strlen(text); }
`
const DECLARATIONS =
  'typedef struct pair pair; void pair_free(pair *); pair *pair_new(int, int); int count_failures(void), length(const char *);'

const GROWTH = `
struct entry { struct entry *next; char text[16]; };
static struct entry *journal;
static void *cache[40], *vector;
static size_t used, length, capacity;
void log_event(void) { struct entry *e = calloc(1, sizeof *e); e->next = journal; journal = e; }
void fill_cache(void) { if (used < 40) cache[used++] = malloc(100); }
void push(void) { if (++length > capacity) vector = realloc(vector, 8 * (capacity = 2 * length)); }
void lose(void) { void *volatile p = malloc(5); (void)p; }
`

describe.each(CHECKERS)('%s', async (checker) => {
  const directory = createDirectory({ 'pair.c': PAIR })
  runCompiler(directory, [
    '-g',
    '-gdwarf-4',
    '-shared',
    '-fPIC',
    ...(checker === 'asan' ? ['-fsanitize=address'] : []),
    'pair.c',
    '-o',
    'pair.so',
  ])
  const lib = await openLibrary({ code: DECLARATIONS, library: join(directory, 'pair.so'), checker })
  const sweep = (body, options) => captureError(() => assertSurvivesAllocationFailure(body, options)).findings

  test('a leak on an error path is found once, with the allocation that failed, and can be replayed', () => {
    const body = () => [1, 2].map(() => lib.pair_free(lib.pair_new(1, 1)))
    const findings = sweep(body)
    expect(findings).toMatchObject([
      { kind: 'leak', bytes: 4, failedAllocation: 3, message: expect.stringContaining('allocation 3 of 6') },
    ])
    expect([getSourceLine(findings[0]), getSourceLine(findings[0].related.at(-1))]).toEqual([
      'p->key = strdup("key");',
      'p->value = p->key ? malloc(8) : NULL;',
    ])
    expect(sweep(body, { only: 6 })).toMatchObject([{ failedAllocation: 6 }])
    assertSurvivesAllocationFailure(body, { only: 2 })
  })

  test('a NULL write is found, and does not end the sweep', () => {
    const findings = sweep(() => lib.pair_free(lib.pair_new(1, 0)))
    expect(findings.map(({ kind, failedAllocation }) => [kind, failedAllocation])).toEqual([
      ['invalid-write', 1],
      ['crash', 1],
      ['leak', 3],
    ])
    expect(getSourceLine(findings[1].related.at(-1))).toContain('calloc')
  })

  test('a failed assertion is not a finding, but a leak in the same call is', async () => {
    const body = (leaks) => async () => {
      const pair = await lib.pair_new(leaks, 1)
      expect(pair).not.toBeNull()
      lib.pair_free(pair)
    }
    await assertSurvivesAllocationFailure(body(0))
    await expect(assertSurvivesAllocationFailure(body(1))).rejects.toThrow(/leaked 4 bytes/)
  })

  test("fails every kind of allocation, but never memvet's own", () => {
    const failures = []
    assertSurvivesAllocationFailure(() =>
      failures.push(lib.count_failures() * lib.length(lib.$.new('char[]', 'a')) * lib.length('b')),
    )
    expect(failures).toEqual([0, 1, 1, 1, 1, 1, 1])
    expect(() => assertSurvivesAllocationFailure(() => lib.length('none'))).toThrow(/allocates nothing/)
  })

  test('heap growth: detects a growing list and a doubling vector, and passes a cache', async () => {
    const heap = await openC(GROWTH, { checker })
    const growth = (body) => captureError(() => assertSteadyHeap(body)).findings
    assertSteadyHeap(heap.fill_cache)
    const findings = growth(() => [heap.log_event(), heap.log_event(), heap.fill_cache()])
    expect(findings).toMatchObject([
      { leakKind: 'growth', growth: { bytesPerRound: 48 }, message: expect.stringContaining('48 bytes a round') },
    ])
    expect(getSourceLine(findings[0])).toContain('log_event')
    expect(growth(heap.push)).toMatchObject([{ stack: [{ function: 'push' }] }])
    expect(growth(heap.lose)).toMatchObject([{ leakKind: 'definite', bytes: 5 }])
    expect(new Set(listKinds(check(heap.$.close)))).toEqual(new Set(['leak']))
  })
})

test('allocations count even if the body closes its library', async () => {
  const body = async () => {
    const lib = await load(createCOptions('void churn(void) { free(malloc(9)); }'))
    lib.churn()
    lib.$.close()
  }
  await expect(assertAllocatesAtMost(body, { bytes: 8 })).rejects.toThrow('it allocated 9 bytes in 1 block')
  await expect(assertSurvivesAllocationFailure(body)).rejects.toThrow('Load the library outside the body')
})

test("completes a sweep of Debian's cJSON", async () => {
  const json = await openLibrary({
    header: '<cjson/cJSON.h>',
    library: 'cjson',
    functions: { cJSON_Print: { free: 'cJSON_free' } },
  })
  const results = []
  assertSurvivesAllocationFailure(() => {
    const parsed = json.cJSON_Parse('{"a": [1, "two", {"b": null}]}')
    results.push(json.cJSON_Print(parsed) !== null)
    json.cJSON_Delete(parsed)
  })
  expect(results).toEqual([true, ...Array(12).fill(false)])
})
