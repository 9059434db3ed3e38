// `possible` and `descriptor` in whole programs. Valgrind's versions differ in how they report descriptors.
import { execaSync } from 'execa'
import { describe, expect, test } from 'vitest'
import { readText, runCli } from '../helpers/index.js'
import { buildProgram, formatNamedCases, NAMED_CASES, runBuggy, runFixed } from './program-builder.js'
import { groupFindingsByTest } from './suite-reports.js'

async function summarize(directory, [command, ...args], env) {
  const { exitCode, stdout } = await runCli(directory, [command, '--format', 'json', ...args], { env })
  return [exitCode, ...JSON.parse(stdout).findings.map(({ leakKind, severity }) => `${leakKind} ${severity}`)]
}

export function defineLeakKindTests() {
  describe('a block with only an interior pointer', () => {
    // A thread that is running at exit has such a block, which is the loader's.
    const source = formatNamedCases(
      {
        thread: 'pthread_t thread; pthread_create(&thread, NULL, (void *(*)(void *))(void (*)(void))pause, NULL);',
        allocates: 'cursor = (char *)malloc(100) + 8;',
        last: 'if (!IS_BUGGY) free(cursor - 8);',
      },
      { globals: '#include <pthread.h>\nchar *cursor;' },
    )

    test.each([
      ['test', ['test', './main']],
      ['test with cases', ['test', './main', ...NAMED_CASES]],
      ['run', ['run', './main']],
      ['report on XML', ['report', 'log'], ['--xml=yes', '--xml-file=log']],
      ['report on text', ['report', 'log'], ['--log-file=log']],
    ])('is a warning in %s, and an error if requested', async (_, [command, ...args], logFlags) => {
      const directory = buildProgram(source, ['-pthread'])
      const check = (env, ...flags) => {
        if (logFlags) execaSync('valgrind', ['--leak-check=full', ...logFlags, './main'], { cwd: directory, env })
        return summarize(directory, [command, ...flags, ...args], env)
      }
      expect(await check({ BUG: '1' })).toEqual([0, 'possible warning'])
      expect(await check({ BUG: '1' }, '--leak-kinds', 'possible')).toEqual([1, 'possible error'])
      expect(await check({}, '--leak-kinds', 'possible')).toEqual([0])
    })
  })

  test('possible and reachable blocks belong to the case that allocated them', async () => {
    const source = formatNamedCases(
      { first: 'cursor = malloc(100);', second: 'cursor += 8; kept = malloc(20);', last: '' },
      { globals: 'char *cursor, *kept;' },
    )
    const { report } = await runBuggy(buildProgram(source), [...NAMED_CASES, '--leak-kinds', 'possible,reachable'])
    expect(groupFindingsByTest(report)).toEqual({ first: ['leak 100'], second: ['leak 20'] })
  })

  test.each(['return 0;', '_exit(0);'])('a descriptor is no leak while it is held at %s', async (epilogue) => {
    const source = formatNamedCases(
      {
        global: 'descriptor = OPEN;',
        moved: 'moved = descriptor; descriptor = OPEN;',
        heap: 'context = calloc(2, sizeof *context); context[1] = malloc(sizeof(int)); *context[1] = OPEN;',
        stream: 'stream = fopen("/dev/null", "r");',
        thread_local: 'local = OPEN;',
        closed_later: 'inverted = ~OPEN;',
        leaks: 'int number = OPEN; if (!IS_BUGGY) close(number);',
      },
      {
        globals: 'int descriptor = 2, moved, inverted, **context; FILE *stream; __thread int local;',
        epilogue: `close(~inverted); ${epilogue}`,
      },
    )
    const directory = buildProgram(source)
    const { report } = await runBuggy(directory)
    expect(groupFindingsByTest(report)).toEqual({ leaks: ['fd-leak'] })
    expect(report.findings[0].stack.map((frame) => frame.function)).toContain('test_leaks')
    expect(await runFixed(directory)).toEqual([0, []])
  })

  test('a constant, a counter, a stale variable and a lost stream hold no descriptor', async () => {
    const source = formatNamedCases(
      {
        first: 'count++; OPEN; stale = OPEN; close(stale);',
        second: 'count++;',
        leaks: 'count = OPEN;',
        stream: 'fopen("/dev/null", "r"); held = fopen("/dev/null", "r");',
      },
      {
        globals: `int constants[] = {3, 4, 5, 6, 7, 8, 9}, computed[7], count, stale; FILE *held;
        __attribute__((constructor)) static void compute(void) { memcpy(computed, constants, sizeof computed); }`,
      },
    )
    expect(groupFindingsByTest((await runBuggy(buildProgram(source))).report)).toEqual({
      first: ['fd-leak'],
      leaks: ['fd-leak'],
      stream: ['fd-leak'],
    })
  })

  test('a log reports a descriptor only if it was tracked', async () => {
    const directory = buildProgram('int main(void) { int lost = OPEN; if (!IS_BUGGY) close(lost); }')
    const check = async (env, flags) => {
      execaSync('valgrind', ['--leak-check=full', ...flags, './main'], { cwd: directory, env })
      return (await runCli(directory, ['report', '--leak-kinds=descriptor', 'log'])).exitCode
    }
    const [text, xml] = [['--log-file=log'], ['--xml=yes', '--xml-file=log']]
    expect(await check({ BUG: '1' }, [...text, '--track-fds=yes'])).toBe(1)
    expect(await check({}, [...text, '--track-fds=yes'])).toBe(0)
    expect(await check({ BUG: '1' }, text)).toBe(2)
    expect(await check({ BUG: '1' }, xml)).toBe(2)
    // An older Valgrind leaves descriptors out of its XML.
    const statuses = [
      await check({ BUG: '1' }, [...xml, '--track-fds=yes']),
      await check({}, [...xml, '--track-fds=yes']),
    ]
    expect(statuses).toEqual(
      Number(/<protocolversion>(\d+)/.exec(readText(directory, 'log'))[1]) >= 5 ? [1, 0] : [2, 2],
    )
  })

  test('a descriptor that is lost outside every case is a leak only if the kind is requested', async () => {
    const directory = buildProgram(
      'int held; int main(void) { held = OPEN; int lost = OPEN; if (!IS_BUGGY) close(lost); }',
    )
    const requested = ['--leak-kinds', 'definite,descriptor']
    expect(groupFindingsByTest((await runBuggy(directory, requested)).report)).toEqual({ main: ['fd-leak'] })
    expect((await runBuggy(directory, [])).exitCode).toBe(0)
    expect(await runFixed(directory, requested)).toEqual([0, []])
  })
}
