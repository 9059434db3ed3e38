import { check, load } from 'memvet'
import { assertMemoryError } from 'memvet/assert'
import { describe, expect, test } from 'vitest'
import { buildExitGuard } from '../../src/session/exit-guard.ts'
import { CHECKERS, captureError, createCOptions, createDirectory, listKinds, readText } from '../helpers/index.js'
import { createConfigFile, runVitest } from '../helpers/project.js'

const HEADER = `void evict(void), evict_safely(void), evict_for_handler(void), fill(void), drop_at_exit(void), lock(void),
  abort_process(void), exit_process(void), spin(void), start_thread(void), shut_down(void), assert_at_exit(int),
  open_log(void), write_log(const char *text), start_server(void), *create(void), destroy(void *handle);
  int ping_server(void);`
const SOURCE = `#include <assert.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>
static char *entry, *handler_entry, *cache;
static int is_locked, drops_cache, must_assert, server_socket, server_pid;
static FILE *log_file;
void evict(void) { entry = malloc(4); free(entry); }
void evict_safely(void) { evict(); entry = NULL; }
static void read_entry(void) { volatile char byte = *handler_entry; (void)byte; }
void evict_for_handler(void) { handler_entry = malloc(4); free(handler_entry); atexit(read_entry); }
void fill(void) { cache = malloc(24); }
void drop_at_exit(void) { drops_cache = 1; }
void shut_down(void) { free(entry); entry = NULL; }
void lock(void) { assert(!is_locked); is_locked = 1; }
void assert_at_exit(int value) { must_assert = value; }
void *create(void) { return malloc(8); }
void destroy(void *handle) { free(handle); }
void abort_process(void) { abort(); }
void exit_process(void) { exit(3); }
void spin(void) { for (;;) pause(); }
void start_thread(void) { pthread_t thread; pthread_create(&thread, NULL, (void *(*)(void *))spin, NULL); }
void open_log(void) { log_file = fopen("log.txt", "w"); }
void write_log(const char *text) { fputs(text, log_file); }
void start_server(void) {
  int ends[2];
  socketpair(AF_UNIX, SOCK_STREAM, 0, ends);
  if (!(server_pid = fork())) {
    for (char byte; read(ends[1], &byte, 1) == 1 && byte != 'q';) write(ends[1], &byte, 1);
    _exit(0);
  }
  close(ends[1]);
  server_socket = ends[0];
}
int ping_server(void) { char byte = 'p'; return send(server_socket, &byte, 1, MSG_NOSIGNAL) + read(server_socket, &byte, 1); }
__attribute__((destructor)) static void clean_up(void) {
  assert(!must_assert && !is_locked);
  free(entry);
  if (drops_cache) cache = NULL;
  if (server_pid) write(server_socket, "q", 1), close(server_socket), kill(server_pid, SIGKILL);
  if (!log_file) return;
  fputs("closed;", log_file);
  fclose(log_file);
  FILE *totals = fopen("totals.txt", "a");
  fputs("total;", totals);
  fclose(totals);
  puts("the destructor ran");
}`
const IMPORTS = `import { afterAll, beforeAll, expect, test } from 'vitest'\nimport * as c from './cache.h'\n`
const expectCrash = (call, kind = 'crash') => `expect(() => c.${call}).toHaveMemoryError('${kind}')`

/** Runs each of `testFiles`, and returns the kinds of each one's errors by test name. */
async function runProject(testFiles, options, otherFiles = {}) {
  const directory = createDirectory({
    'package.json': '{ "type": "module" }',
    'cache.h': HEADER,
    'cache.c': SOURCE,
    ...createConfigFile(`${options}, report: { json: 'report.json' }`),
    ...Object.fromEntries(Object.entries(testFiles).map(([name, text]) => [`${name}.test.js`, IMPORTS + text])),
    ...otherFiles,
  })
  const result = await runVitest(directory)
  const messages = result.files.map(({ name, message }) => [/(\w+)\.test\.js$/.exec(name)[1], message])
  const report = JSON.parse(readText(directory, 'report.json'))
  return { ...result, directory, report, fileErrors: Object.fromEntries(messages.filter(([, message]) => message)) }
}

describe.each(CHECKERS)('%s', (checker) => {
  test('isolate attributes the errors of exit handlers to the test that caused them', async () => {
    const { tests, failed, fileErrors, report, output } = await runProject(
      {
        each: `test('destructor', () => c.evict())
          test('atexit', () => c.evict_for_handler())
          test('leak', () => { c.fill(); c.drop_at_exit() })
          test('clean', () => { c.evict_safely(); c.fill() })
          test('expected crash', () => { c.lock(); ${expectCrash('lock()')} })`,
        setup: `beforeAll(() => c.evict())
          test('first', () => c.fill())
          test('second', () => c.evict_for_handler())`,
        cpp: `import { reset } from './registry.h'
          test('static object', () => reset(0))
          test('clean static object', () => reset(1))`,
      },
      `checker: '${checker}', isolate: true`,
      {
        'registry.h': 'void reset(int clears);',
        'registry.cpp': `struct Registry { int *value = new int; ~Registry() { delete value; } };
          extern "C" void reset(int clears) { static Registry registry; delete registry.value; if (clears) registry.value = nullptr; }`,
      },
    )
    expect(failed.sort(), output).toEqual(['atexit', 'destructor', 'leak', 'second', 'static object'])
    expect(tests.destructor.text).toMatch(/free[\s\S]*clean_up/)
    expect(tests.leak.text).toContain('leaked 24 bytes')
    expect(tests.second.text).not.toContain('clean_up')
    expect([fileErrors, report.complete]).toEqual([{ setup: expect.stringContaining('free') }, true])
  })

  test('the exit handlers of isolated tests change no file, print nothing, and leave a child of set-up running', async () => {
    const { exitCode, output, directory } = await runProject(
      {
        effects: `beforeAll(() => { c.start_server(); c.open_log(); c.write_log('opened;') })
          test.each([1, 2, 3])('ping %i', () => expect(c.ping_server()).toBe(2))`,
      },
      `checker: '${checker}', isolate: true`,
    )
    expect([exitCode, output.match(/the destructor ran/g)?.length], output).toEqual([0, 1])
    expect([readText(directory, 'log.txt'), readText(directory, 'totals.txt')]).toEqual(['opened;closed;', 'total;'])
  })

  test('expected crashes preserve the state of earlier tests, and undo their own test', async () => {
    const crashes = `test('abort', () => { c.create(); c.lock(); ${expectCrash('lock()')} })
      test('exit', () => ${expectCrash('exit_process()', 'exit')})
      test('abort again', () => { c.lock(); ${expectCrash('abort_process()')} })`
    const { failed, fileErrors, report, output } = await runProject(
      {
        destructor: `test('evicts', () => c.evict())\n${crashes}`,
        teardown: `afterAll(() => c.shut_down())\ntest('evicts', () => c.evict())\n${crashes}`,
        clean: `test('evicts', () => c.evict_safely())\n${crashes}`,
        helper: `import { expectAbort } from './helper.js'
          test('evicts', () => c.evict())
          test('aborts', () => { c.create(); expectAbort() })`,
      },
      `checker: '${checker}'`,
      { 'helper.js': `${IMPORTS}export const expectAbort = () => ${expectCrash('abort_process()')}` },
    )
    expect([failed, Object.keys(fileErrors).sort()], output).toEqual([[], ['destructor', 'helper', 'teardown']])
    expect([listKinds(report.findings), report.complete]).toEqual([Array(3).fill('invalid-free'), true])
  })

  test.each([
    ['evict', ['invalid-free']],
    ['evict_safely', []],
  ])('with no runner, closing checks what %s left before a timeout and a crash', async (name, expected) => {
    const lib = await load(createCOptions(SOURCE, { checker, timeout: 2000 }))
    expect(check(() => lib[name]())).toEqual([])
    assertMemoryError(() => lib.spin(), 'timeout')
    expect(listKinds(check(() => lib.abort_process()))).toEqual(['crash'])
    expect(listKinds(check(() => lib.$.close()))).toEqual(expected)
  })
})

test('the exit guard compiles with no warning', () => {
  expect(buildExitGuard(['-Werror'])).toMatch(/memvet-host$/)
})

test('a suppressed crash preserves the state of earlier tests', async () => {
  const crash = "test('aborts', () => expect(() => c.abort_process()).toThrow(/suppressed/))"
  const { failed, fileErrors, report } = await runProject(
    { buggy: `test('evicts', () => c.evict())\n${crash}`, clean: `test('evicts', () => c.evict_safely())\n${crash}` },
    "suppressions: 'known.supp'",
    { 'known.supp': '{\n abort\n Memvet:Crash\n ...\n fun:abort_process\n}\n' },
  )
  expect([failed, Object.keys(fileErrors), report.complete]).toEqual([[], ['buggy'], true])
})

test('isolate reports a leak at unload in its own test, where that kind fails', async () => {
  const { failed, tests } = await runProject(
    { unload: "test('fills', () => c.fill())\ntest('clean', () => c.evict_safely())" },
    "isolate: true, leakKinds: ['definite', 'unload']",
  )
  expect([failed, tests.fills.text]).toEqual([
    ['fills'],
    expect.stringContaining('leaked 24 bytes in 1 block at unload'),
  ])
})

test('exit handlers that abort before afterAll has run make an isolated run incomplete, and fail no test', async () => {
  const { failed, fileErrors, report } = await runProject(
    {
      asserts: `beforeAll(() => c.assert_at_exit(1))
        afterAll(() => c.assert_at_exit(0))
        test.each([1, 2])('test %i', () => c.evict_safely())`,
    },
    'isolate: true',
  )
  expect([failed, fileErrors.asserts, report.complete]).toEqual([[], expect.stringContaining('set-up alone'), false])
})

test.each([
  ['outside every check', (lib) => captureError(() => lib.abort_process())],
  ['with a thread running', (lib) => [lib.start_thread(), check(() => lib.abort_process())]],
])('a crash %s makes the result incomplete, since it discards state that a destructor uses', async (_, crash) => {
  const lib = await load(createCOptions(SOURCE))
  lib.evict()
  crash(lib)
  expect(captureError(() => lib.$.close())).toMatchObject({
    code: 'NOT_CHECKED',
    message: expect.stringContaining('crash'),
  })
})
