import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { check } from 'memvet'
import { assertSurvivesAllocationFailure, assertSurvivesIoFailure } from 'memvet/assert'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { planDetour } from '../../src/binary/detour.ts'
import {
  CHECKERS,
  captureError,
  createDirectory,
  fixtures,
  getSourceLine,
  listKinds,
  openLibrary,
  runCompiler,
} from '../helpers/index.js'

const getSourcePath = (name) => join(fixtures, 'sweeps', name)
const survive = assertSurvivesAllocationFailure
const collectSweepFindings = (body, options) => captureError(() => survive(body, options)).findings
const [ABORT, EXIT, ASSERT] = [0, 1, 2]

/** Returns the body's result in each run. The first run has no injected failure. */
function collectResults(action, options, assertion = survive) {
  const results = []
  assertion(() => results.push(action()), { ...options })
  return results
}

describe.each(CHECKERS)('%s', async (checker) => {
  const lib = await openLibrary({ header: getSourcePath('heap.h'), sources: getSourcePath('heap.c'), checker })

  test('reports one finding per abort site regardless of callers, and allowAbort accepts only aborts', () => {
    const findings = collectSweepFindings(lib.give_up_or_crash)
    expect(findings.map(({ kind, signal }) => signal ?? kind)).toEqual([
      'SIGABRT',
      ...(checker === 'asan' ? [expect.anything()] : ['invalid-write']),
      'SIGSEGV',
    ])
    expect(findings[0].message).toMatch(/It ends here for 3 failures in all.*\{ allowAbort: true \}/)
    expect(
      collectSweepFindings(lib.give_up_or_crash, { allowAbort: true }).map(({ failedAllocation }) => failedAllocation),
    ).toEqual([4, 4])
    expect(collectSweepFindings(lib.give_up_twice).map(({ failedAllocation }) => failedAllocation)).toEqual([1, 4])
    survive(() => lib.give_up(ABORT), { allowAbort: true })
  })

  test('reports one finding per exit site, and a failed assert remains a finding', () => {
    expect(listKinds(collectSweepFindings(() => lib.give_up(EXIT)))).toEqual(['exit'])
    survive(() => lib.give_up(EXIT), { allowAbort: true })
    expect(collectSweepFindings(() => lib.give_up(ASSERT), { allowAbort: true })).toMatchObject([
      { message: expect.stringContaining('Assertion') },
    ])
  })

  test('persistent finds a retry whose result is not checked', () => {
    survive(() => lib.retry_once(1))
    const finding = collectSweepFindings(() => lib.retry_once(1), { persistent: true }).at(-1)
    expect(finding).toMatchObject({ kind: 'crash', failedAllocation: 1, persistent: true })
    expect(finding.related.at(-1).message).toContain('{ only: 1, persistent: true }')
    survive(() => lib.retry_once(0), { persistent: true })
  })

  test('reports an infinite loop as one timeout, and does not wait for it again', () => {
    const error = captureError(() => survive(() => lib.retry_for_ever(1), { persistent: true, timeout: 500, jobs: 1 }))
    expect(error.findings).toMatchObject([{ kind: 'timeout', message: expect.stringContaining('after 500 ms') }])
    expect(error.message).toContain('with 2 of 51 failures tried')
    survive(() => lib.retry_for_ever(0), { persistent: true, distinct: true })
    const inBody = () => {
      while (!lib.can_allocate());
    }
    expect(listKinds(collectSweepFindings(inBody, { persistent: true, timeout: 500 }))).toEqual(['timeout'])
  })

  test("never fails the loader's allocations for thread-local variables", () => {
    expect(survive(lib.count_in_thread, { persistent: true })).toEqual({ total: 1, tried: 1 })
  })

  test("fails a library's static allocator by name", () => {
    survive(() => lib.fill(1))
    const findings = collectSweepFindings(() => lib.fill(1), { functions: ['pool_take'] })
    expect(findings).toMatchObject([{ kind: 'leak', bytes: 5, failedAllocation: 1 }])
    expect(getSourceLine(findings[0].related.at(-1))).toContain('pool_take')
    expect(collectResults(() => lib.fill(0), { functions: ['malloc', 'pool_take'] })).toEqual([0, -1, -1])
  })

  test('rejects a function name that does not support fault injection', () => {
    const refusal = (name) => captureError(() => survive(() => lib.fill(0), { functions: [name] }))
    expect(refusal('absent')).toMatchObject({
      code: 'INVALID_OPTION',
      message: expect.stringContaining('no function of that name'),
    })
    expect(refusal('wrapped_malloc')).toMatchObject({
      code: 'NOT_CHECKED',
      message: expect.stringContaining('never called'),
    })
    expect(refusal('fill').message).toContain('cannot return NULL')
    expect(refusal('read').message).toContain('I/O sweep')
    expect(refusal('realloc').message).toContain('no call of realloc')
  })

  test('distinct fails each stack once, even if a loop or a recursion repeats it', () => {
    const body = (buggy) => () => lib.build(100_000, 9, buggy)
    expect(survive(body(0), { distinct: true })).toEqual({ total: 101_023, tried: 5 })
    const error = captureError(() => survive(body(1), { distinct: true }))
    expect(error.findings).toMatchObject([{ kind: 'leak', failedAllocation: 2 }])
    expect(error.message).toContain('with 5 of 101023 failures tried')
  })

  describe('concurrent runs', () => {
    /** The number of runs that had made their first call when each run ended. */
    const callsMade = (before, options) => {
      lib.reset_calls()
      lib.$.errno = 0
      return collectResults(() => [lib.count_call(0), before(), lib.four(0), lib.calls_so_far()].at(-1), options)
    }

    test('start concurrently, unless the library has side effects outside its process', () => {
      expect(callsMade(() => {}, { jobs: 2 })).toEqual([1, 3, 3, 5, 5])
      expect(callsMade(() => {}, { jobs: 1 })).toEqual([1, 2, 3, 4, 5])
      expect(callsMade(() => lib.exists('/'), { jobs: 2 })).toEqual([1, 2, 3, 4, 5])
    })

    test('start concurrently with a mock that is never called, wherever it is created', () => {
      const mock = () => void lib.$.mock('pool_take', () => null)
      expect(callsMade(mock, { jobs: 2 })).toEqual([1, 3, 3, 5, 5])
      check(() => {
        mock()
        expect(callsMade(() => {}, { jobs: 2 })).toEqual([1, 3, 3, 5, 5])
      })
    })

    test('report the same findings as sequential runs', () => {
      expect(collectResults(() => lib.four(0), { jobs: 3 })).toEqual([0, 1, 2, 3, 4])
      for (const body of [() => lib.four(1), lib.give_up_or_crash])
        expect(collectSweepFindings(body, { jobs: 3 })).toEqual(collectSweepFindings(body, { jobs: 1 }))
    })

    test("fall back to sequential runs if the body's calls differ between runs", () => {
      let run = 0
      const results = collectResults(() => [lib.count_call(run++), lib.four(0)].at(-1), { jobs: 3 })
      expect(results).toEqual([0, 1, 2, 3, 4])
    })
  })

  describe('C++', async () => {
    const code = 'int make_pair(int), each_form(void), with_handler(void), has_line(const char *); void uncaught(void);'
    const cpp = await openLibrary({ code, sources: getSourcePath('objects.cpp'), cflags: '-std=c++17', checker })

    test('finds a leak when new throws, and the fixed version passes', () => {
      const findings = collectSweepFindings(() => cpp.make_pair(1))
      expect(findings).toMatchObject([{ kind: 'leak', bytes: 4, failedAllocation: 2 }])
      expect(getSourceLine(findings[0].related.at(-1))).toContain('std::string second')
      survive(() => cpp.make_pair(0))
      survive(() => cpp.make_pair(0), { persistent: true })
    })

    test('each form of new has its own failure mode, and a new-handler is called first', () => {
      expect(collectResults(cpp.each_form)).toEqual([0, 1, 2, 3])
      expect(collectResults(cpp.with_handler)).toEqual([0, 1])
      expect(collectResults(cpp.with_handler, { persistent: true })).toEqual([0, -3])
    })

    test('an uncaught exception is not a deliberate abort', () => {
      expect(collectSweepFindings(cpp.uncaught, { allowAbort: true })).toMatchObject([{ signal: 'SIGABRT' }])
    })

    test('injects failures into stream I/O', () => {
      const body = () => cpp.has_line(getSourcePath('heap.h'))
      expect(collectResults(body, { functions: ['fopen', 'read'] }, assertSurvivesIoFailure)).toEqual([1, 0, 0, 1, 1])
    })
  })
})

describe('a prebuilt, optimised library', async () => {
  const directory = createDirectory()
  runCompiler(directory, [
    '-O2',
    '-s',
    '-shared',
    '-fPIC',
    '-fno-semantic-interposition',
    getSourcePath('heap.c'),
    '-o',
    'libheap.so',
  ])
  const lib = await openLibrary({ header: getSourcePath('heap.h'), library: join(directory, 'libheap.so') })

  test('reports one finding per abort site without symbols or line numbers', () => {
    expect(collectSweepFindings(lib.give_up_twice).map(({ failedAllocation }) => failedAllocation)).toEqual([1, 4])
  })

  test('fails an allocator that starts with a call or a jump, and preserves its behaviour otherwise', () => {
    expect(collectResults(() => lib.fill(0), { functions: ['checked_malloc', 'malloc'] })).toEqual([0, -1, -1])
    const body = () => {
      const block = lib.wrapped_malloc(1)
      if (block) lib.$.free(block)
      return block !== null
    }
    expect(collectResults(body, { functions: ['wrapped_malloc'] })).toEqual([true, false])
  })
})

test('fails an allocator regardless of its prologue', async () => {
  const code = 'void *relay(unsigned long); void *fresh(void);'
  const directory = createDirectory({
    'slot.c':
      '#include <stdlib.h>\nvoid *relay(size_t size) { char *block = malloc(size); if (block) *block = 0; return block; }',
    'short.c': 'void *fresh(void) { return 0; }\nint after(void) { return 1; }',
  })
  runCompiler(directory, [
    '-O2',
    '-shared',
    '-fPIC',
    '-fno-plt',
    '-fcf-protection=none',
    'slot.c',
    'short.c',
    '-o',
    'libstarts.so',
  ])
  const lib = await openLibrary({ code, library: join(directory, 'libstarts.so'), checker: 'asan' })
  const body = () => {
    const block = lib.relay(1)
    if (block) lib.$.free(block)
    return block !== null
  }
  expect(collectResults(body, { functions: ['relay'] })).toEqual([true, false])
  expect(survive(lib.fresh, { functions: ['fresh'] })).toEqual({ total: 1, tried: 1 })
})

test("C++ allocators are named without their parameters, and an optimiser's clone by its function's name", async () => {
  const directory = createDirectory({
    'pools.cpp': `#include <cstddef>
      #define TAKES __attribute__((noipa)) void *
      static char pool[64];
      namespace mem { struct Pool { TAKES take(int at) const { return pool + at; } }; }
      namespace { TAKES unnamed(int at) { return pool + at; } }
      static TAKES plain(int at) { return pool + at; }
      static TAKES plain(long at, int) { return pool + at; }
      template <class T> struct Box { static TAKES take(T at) { return pool + at; } };
      struct Node { static TAKES operator new(size_t size) noexcept { return pool + size; } };
      static volatile int uses;
      __attribute__((noinline)) static void *cloned(int at, int step) { uses += step; return uses ? pool + at : 0; }
      extern "C" int failed(int at) {
        return !mem::Pool().take(at) + 2 * !unnamed(at) + 3 * !plain(at) + 4 * !plain(at, 0) + 5 * !Box<int>::take(at)
          + 6 * !new Node + 7 * !cloned(at, 1);
      }`,
  })
  const lib = await openLibrary({
    code: 'int failed(int);',
    sources: join(directory, 'pools.cpp'),
    cflags: '-O3',
    checker: 'asan',
  })
  const functions = ['mem::Pool::take', 'unnamed', 'plain', 'Box<int>::take', 'Node::operator new', 'cloned']
  expect(collectResults(() => lib.failed(1), { functions }).sort()).toEqual([0, 1, 2, 3, 4, 5, 6, 7])
})

test.each([
  ['is too short', '31c0c3'],
  ['starts with a call through a register', '50ffd75ac3'],
  ['jumps back among its first instructions', '534883ef0175fa'],
])('a function that %s gets no detour', (_, hex) => {
  const code = Buffer.from(hex, 'hex')
  expect(planDetour(code, code.length)).toBeUndefined()
})

describe.each(CHECKERS)('consecutive sweeps, under %s', (checker) => {
  const code = `#include <fcntl.h>
    #include <signal.h>
    #include <stdlib.h>
    #include <sys/file.h>
    #include <unistd.h>
    static volatile int wanted = 1;
    void want(int count) { wanted = count; }
    void churn(void) { for (int i = 0; i < wanted; i++) free(malloc(1)); }
    static void on_signal(int number) { wanted = 5; close(creat(getenv("HEARD"), 0600)); }
    int await_signal(void) { signal(SIGUSR1, on_signal); return getpid(); }
    int lock(const char *path) { int file = open(path, O_RDONLY); return flock(file, LOCK_EX | LOCK_NB) ? close(file), -1 : file; }
    void unlock(int file) { close(file); }`

  test('a sweep sees state that a signal changed after the previous sweep', async () => {
    const heard = join(createDirectory(), 'heard')
    const lib = await openLibrary({ code, checker, env: { HEARD: heard } })
    const host = lib.await_signal()
    expect(survive(lib.churn).total).toBe(1)
    process.kill(host, 'SIGUSR1')
    await vi.waitFor(() => expect(existsSync(heard)).toBe(true), 10_000)
    expect(survive(lib.churn).total).toBe(5)
  })

  test('forks retain no lock that the library has released, and print nothing', async () => {
    const lib = await openLibrary({ code, checker })
    const path = join(createDirectory({ file: '' }), 'file')
    const stderr = vi.spyOn(process.stderr, 'write')
    onTestFinished(() => stderr.mockRestore())
    for (let round = 0; round < 12; round++) {
      check(() => {
        const file = lib.lock(path)
        expect(file).not.toBe(-1)
        survive(lib.churn)
        lib.unlock(file)
      })
    }
    expect(stderr).not.toHaveBeenCalled()
  })

  test('the errno of an injected failure does not affect other runs', async () => {
    const lib = await openLibrary({ code, checker })
    lib.$.errno = 9
    expect(collectResults(() => [lib.$.errno, lib.churn()][0])).toEqual([9, 9])
    expect(lib.$.errno).toBe(9)
  })

  test("each sweep starts from the library's current state", async () => {
    const lib = await openLibrary({ code, checker })
    const totals = [survive(lib.churn), survive(lib.churn)]
    lib.want(3)
    totals.push(survive(lib.churn))
    check(() => {
      lib.want(2)
      totals.push(survive(lib.churn))
    })
    expect(totals.map(({ total }) => total)).toEqual([1, 1, 3, 2])
  })

  test('a change made during a sweep affects only the next sweep', async () => {
    const lib = await openLibrary({ code, checker })
    const slow = survive(async () => [lib.churn(), await Promise.resolve()])
    lib.want(4)
    expect([await slow, survive(lib.churn)]).toEqual([
      { total: 1, tried: 1 },
      { total: 4, tried: 4 },
    ])
  })
})
