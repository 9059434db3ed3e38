import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { load } from 'memvet'
import { assertAllocatesAtMost, assertMemoryError, assertSurvivesAllocationFailure } from 'memvet/assert'
import { describe, expect, test } from 'vitest'
import { buildHeapLog } from '../../src/build/host-helpers.ts'
import { CHECKERS as DESCRIPTORS } from '../../src/checkers/descriptors.ts'
import {
  CHECKERS,
  captureError,
  createCOptions,
  fixtures,
  getSourceLine,
  listKinds,
  openC,
  openLibrary,
  readText,
} from '../helpers/index.js'

const getFixturePath = (name) => join(fixtures, 'budgets', name)
const FILES = { header: getFixturePath('heap.h'), sources: [getFixturePath('heap.c'), getFixturePath('objects.cpp')] }

function captureBudgetFailure(body, budget) {
  return captureError(() => assertAllocatesAtMost(body, budget)).message
}

function parsePeak(message) {
  return Number(/held (\d+) bytes? in/.exec(message)[1])
}

function measurePeak(body) {
  return parsePeak(captureBudgetFailure(body, { peakBytes: 0 }))
}

/** Returns each listed allocation site, as its amount and the text of its source lines. */
function parseSites(message) {
  const source = readText(getFixturePath('heap.c')).split('\n')
  return [...message.matchAll(/^ {2}(\d.*)((?:\n {3}❯ .*)*)/gm)].map(([, amount, frames]) => [
    amount,
    ...[...frames.matchAll(/heap\.c:(\d+)/g)].map(([, line]) => source[line - 1].trim()),
  ])
}

describe.each(CHECKERS)('under %s', async (checker) => {
  const lib = await openLibrary({ ...FILES, checker })

  test('the helper builds with no warning', () => {
    expect(buildHeapLog(DESCRIPTORS[checker].hostBuildSpec, ['-Werror'])).toMatch(/memvet-host$/)
  })

  test.each([
    ['one_after_another', 300],
    ['two_stages', 1000],
    ['grows', 3000],
    ['refused', 70],
    ['aligned', 1145],
    ['through_pointers', 40],
    ['through_libc', 10],
    ['in_child', 5],
    ['objects', 1708],
  ])('%s holds %i bytes at its peak', (name, peakBytes) => {
    assertAllocatesAtMost(lib[name], { peakBytes })
    expect(parsePeak(captureBudgetFailure(lib[name], { peakBytes: peakBytes - 1 }))).toBe(peakBytes)
  })

  test('totals count every form of new, and each size that realloc allocates', () => {
    expect(captureBudgetFailure(lib.objects, { blocks: 11 })).toContain('it allocated 3416 bytes in 12 blocks')
    expect(captureBudgetFailure(lib.grows, { bytes: 4109 })).toContain('it allocated 4110 bytes in 4 blocks')
  })

  test('counts the allocations of all threads, including between calls', async () => {
    // libc allocates a small block for each thread.
    expect(measurePeak(lib.in_threads) - 400_000).toSatisfy((rest) => rest > 0 && rest < 2000)
    const body = async () => {
      lib.start_background()
      await setTimeout(100)
      lib.finish_background()
    }
    await expect(assertAllocatesAtMost(body, { peakBytes: 69_999 })).rejects.toThrow('70000 bytes in 1 block')
  })

  test('freeing a block allocated before the body subtracts nothing, and resizing one adds its new size', () => {
    const [freed, resized] = [lib.take(5000), lib.take(5000)]
    expect(measurePeak(() => [lib.give_back(freed), lib.one_after_another()])).toBe(300)
    expect(measurePeak(() => lib.give_back(lib.resize(resized, 6000)))).toBe(6000)
  })

  test("$.free subtracts a block, and memvet's own blocks are never counted", () => {
    const body = () => {
      lib.$.free(lib.take(400))
      lib.$.free(lib.$.malloc('char[9000]'))
      lib.one_after_another()
    }
    expect(measurePeak(body)).toBe(400)
  })

  test('a failure lists the sites at the peak, and no others', () => {
    const message = captureBudgetFailure(lib.two_stages, { peakBytes: 999 })
    expect(message).toContain('to hold at most 999 bytes at one time, but it held 1000 bytes in 2 blocks at its peak')
    expect(parseSites(message)).toEqual([
      ['700 bytes in 1 block', 'char *table = malloc(700);'],
      ['300 bytes in 1 block', 'char *names = malloc(300);'],
    ])
  })

  test('distinguishes sites that call the same allocation wrapper', () => {
    expect(
      parseSites(captureBudgetFailure(lib.two_routes, { peakBytes: 1 })).map((site) => [site[0], site[2]]),
    ).toEqual([
      ['1000 bytes in 2 blocks', expect.stringContaining('make_large(void)')],
      ['20 bytes in 2 blocks', expect.stringContaining('make_small(void)')],
    ])
  })

  test("omits a standard library's internal frames", () => {
    expect(captureBudgetFailure(lib.objects, { peakBytes: 1 })).toMatch(
      /1000 bytes in 1 block\n.*std::vector.*\n.*objects\.cpp:/,
    )
  })

  test('ranks sites by the limit that was exceeded', () => {
    const body = () => lib.many_small(2000)
    expect(parseSites(captureBudgetFailure(body, { bytes: 1 }))[0][0]).toBe('5000 bytes in 1 block')
    expect(parseSites(captureBudgetFailure(body, { blocks: 1, bytes: 9000 }))[0][0]).toBe('4000 bytes in 2000 blocks')
  })

  test('budgets nest, even in a callback', () => {
    let inner
    const callback = () => {
      inner = measurePeak(lib.one_after_another)
    }
    expect(measurePeak(() => lib.around(callback))).toBe(1300)
    expect(inner).toBe(300)
  })

  test('interleaved bodies have separate peaks', async () => {
    const holding = (size) => async () => {
      const block = lib.take(size)
      await setTimeout(1)
      lib.give_back(block)
    }
    const peaks = [10, 2000].map((size) =>
      assertAllocatesAtMost(holding(size), { peakBytes: 0 }).catch(({ message }) => parsePeak(message)),
    )
    expect(await Promise.all(peaks)).toEqual([10, 2000])
  })

  test('sums the usage of two libraries only while both hold blocks', async () => {
    const other = await openLibrary({ ...FILES, checker })
    expect(measurePeak(() => [lib.two_stages(), other.grows(), lib.two_stages()])).toBe(3000)
    expect(measurePeak(() => lib.around(() => other.grows()))).toBe(4000)
  })

  test('a library that is closed inside the body is still measured', async () => {
    const body = async () => {
      const brief = await load({ ...FILES, checker })
      brief.two_stages()
      brief.$.close()
    }
    await expect(assertAllocatesAtMost(body, { peakBytes: 999 })).rejects.toThrow(/700 bytes.*\n.*two_stages .*heap\.c/)
  })

  test("does not count allocations in a sweep's forks", () => {
    const body = () => {
      lib.through_pointers()
      assertSurvivesAllocationFailure(lib.one_after_another)
    }
    expect(captureBudgetFailure(body, { bytes: 0 })).toContain('it allocated 120 bytes in 3 blocks')
  })

  test('findings are unchanged while a budget is measured', () => {
    const findingsOf = (body) => captureError(() => assertAllocatesAtMost(body, { peakBytes: 1e6 })).findings
    const [leak] = findingsOf(lib.loses)
    expect(leak.stack.map((frame) => frame.function)).toEqual(['loses'])
    expect(getSourceLine(leak)).toBe('char *volatile lost = malloc(24);')
    expect(listKinds(findingsOf(lib.mismatched))).toEqual(['mismatched-free'])
    if (checker === 'memcheck')
      expect(listKinds(findingsOf(lib.unset_size))).toEqual(listKinds(assertMemoryError(lib.unset_size)))
  })

  test('a library with coroutines is measured, by its innermost frames', async () => {
    const code = `#include <ucontext.h>
static ucontext_t outer, inner;
static void task(void) { free(malloc(77)); }
void run(void) {
  static char stack[65536];
  getcontext(&inner);
  inner.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
  inner.uc_link = &outer;
  makecontext(&inner, task, 0);
  swapcontext(&outer, &inner);
}`
    const { run } = await openC(code, { checker })
    expect(captureBudgetFailure(run, { peakBytes: 76 })).toMatch(/77 bytes in 1 block\n.*task/)
  })
})

test('rejects a budget that is empty, invalid or unchecked', async () => {
  const { work } = await openLibrary(createCOptions('void work(void) { free(malloc(1)); }', { checker: 'none' }))
  expect(captureBudgetFailure(work, {})).toContain('Give a limit')
  expect(captureBudgetFailure(work, { peakBytes: -1 })).toContain('"peakBytes" must be a whole number')
  expect(captureBudgetFailure(work, { peak: 1 })).toContain('The options are: bytes, blocks, peakBytes')
  expect(captureBudgetFailure(work, { peakBytes: 10 })).toContain('Memory was not checked')
})
