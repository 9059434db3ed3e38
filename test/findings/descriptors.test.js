import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { CHECKERS, createDirectory, listKinds, openLibrary } from '../helpers/index.js'
import { createConfigFile, runVitest } from '../helpers/project.js'

const FILES = {
  'package.json': '{ "type": "module" }',
  'log.h': `typedef struct log log_t;
    log_t *log_new(void);
    void log_write(log_t *log), log_free(log_t *log), leak_descriptor(void), leak_stream(void), crash(void);`,
  'log.c': `#include <fcntl.h>
    #include <stdio.h>
    #include <stdlib.h>
    #include "log.h"
    struct log { int sizes[4]; struct sink { FILE *file; } *sink; };
    log_t *log_new(void) { log_t *log = malloc(sizeof *log); *log = (log_t){{3, 4, 5, 6}, calloc(1, sizeof *log->sink)}; return log; }
    void log_write(log_t *log) { if (!log->sink->file) log->sink->file = fopen("/dev/null", "w"); }
    void log_free(log_t *log) { if (log->sink->file) fclose(log->sink->file); free(log->sink); free(log); }
    void leak_descriptor(void) { open("/dev/zero", O_RDONLY); }
    void leak_stream(void) { fopen("/dev/full", "r"); }
    void crash(void) { abort(); }`,
  'log.test.js': `import { afterAll, beforeAll, expect, test } from 'vitest'
    import * as c from './log.h'
    let log
    beforeAll(() => void (log = c.log_new()))
    afterAll(() => c.log_free(log))
    test('opens lazily', () => c.log_write(log))
    test('descriptor', () => c.leak_descriptor())
    test('stream', () => c.leak_stream())
    test.runIf(process.env.CRASH)('crashes', () => expect(() => c.crash()).toHaveMemoryError('crash'))`,
}

describe.each(CHECKERS)('%s', (checker) => {
  test.each([
    ['isolate', 'isolate: true', {}],
    ['a later crash', '', { CRASH: '1' }],
  ])('reports descriptor leaks despite %s, but not a descriptor that set-up would close', async (_, option, env) => {
    const directory = createDirectory({ ...FILES, ...createConfigFile(`checker: '${checker}', ${option}`) })
    const { exitCode, output } = await runVitest(directory, [], { env })
    expect([exitCode, output]).toEqual([1, expect.stringContaining('2 findings (2 fd-leak)')])
    expect(output).toMatch(/left open on \/dev\/zero[\s\S]*left open on \/dev\/full/)
    expect(/"opens lazily" opened \/dev\/null, and the library still holds/.test(output)).toBe(option !== '')
  })
})

test.each(CHECKERS)('%s: a descriptor that is closed and reopened on the same file counts as new', async (checker) => {
  const code = `#include <fcntl.h>
    #include <unistd.h>
    int start(void) { return open("/dev/null", O_RDONLY); }
    void stop(int file) { close(file); }`
  const lib = await openLibrary({ code, checker })
  const file = lib.start()
  expect(check(() => lib.stop(lib.start()))).toEqual([])
  expect(listKinds(check(() => [lib.stop(file), expect(lib.start()).toBe(file)]))).toEqual(['fd-leak'])
})
