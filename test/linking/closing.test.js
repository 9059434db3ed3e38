import { join } from 'node:path'
import { check, load } from 'memvet'
import { describe, expect, test } from 'vitest'
import { CHECKERS, createCOptions, createDirectory, getSourceLine, listKinds, runScript } from '../helpers/index.js'

async function collectCloseFindings(options, use = (lib) => lib.use()) {
  const lib = await load(options)
  expect(check(() => use(lib))).toEqual([])
  return check(() => lib.$.close())
}

const STILL_RUNNING = {
  'a thread': `#include <pthread.h>
    #include <unistd.h>
    static void *tick(void *unused) { for (;;) usleep(100); return unused; }
    void use(void) { pthread_t t; pthread_create(&t, 0, tick, 0); pthread_detach(t); }`,
  'a timer': `#include <signal.h>
    #include <sys/time.h>
    static void ring(int number) { (void)number; }
    void use(void) { signal(SIGALRM, ring); setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 2000}}, 0); }`,
  "OpenMP's pool": `long use(void) {
      long total = 0;
      #pragma omp parallel for num_threads(2) reduction(+ : total)
      for (int i = 0; i < 8; i++) total += i;
      return total;
    }`,
}

describe.each(CHECKERS)('%s', (checker) => {
  test.each(Object.keys(STILL_RUNNING))('closing is clean with %s still running', async (name) => {
    expect(await collectCloseFindings({ code: STILL_RUNNING[name], cflags: '-fopenmp', checker })).toEqual([])
  })

  test('a destructor is checked where dlclose would unload nothing', async () => {
    const text = `#include <cstdlib>
      #include <string>
      struct Cache { char *p = (char *)malloc(4); ~Cache() { free(p); if (BUGGY) free(p); } };
      static Cache cache;
      extern "C" int use(void) { return std::to_string(42).size(); }`
    const options = { code: 'int use(void);', sources: join(createDirectory({ 'a.cpp': text }), 'a.cpp'), checker }
    expect(await collectCloseFindings({ ...options, defines: { BUGGY: 0 } })).toEqual([])
    const findings = await collectCloseFindings({ ...options, defines: { BUGGY: 1 } })
    expect([listKinds(findings), getSourceLine(findings[0])]).toEqual([
      ['invalid-free'],
      expect.stringContaining('~Cache'),
    ])
  })

  test('exit handlers are checked, even with a running thread, and their lost blocks are leaks', async () => {
    const code = `${STILL_RUNNING['a thread']}
      static void **table;
      static void tidy(int status, void *buggy) { (void)status; if (!buggy) free(table[0]); free(table); }
      /* The thread starts first: it would inherit a register that holds the block's address. */
      void begin(long buggy) { use(); table = malloc(8); table[0] = malloc(5); on_exit(tidy, (void *)buggy); }`
    expect(await collectCloseFindings(createCOptions(code, { checker }), (lib) => lib.begin(0))).toEqual([])
    expect(await collectCloseFindings(createCOptions(code, { checker }), (lib) => lib.begin(1))).toMatchObject([
      { leakKind: 'definite', bytes: 5, severity: 'error' },
    ])
  })
})

test.each(['a thread', 'a timer'])('inside Node, closing is safe with %s still running', async (name) => {
  const options = JSON.stringify({ code: STILL_RUNNING[name], checker: 'none' })
  const text = `import { load } from 'memvet'\nconst lib = await load(${options})\nlib.use()\nlib.$.close()\nsetTimeout(() => console.log('alive'), 100)`
  expect(await runScript(text)).toMatchObject({ all: 'alive', exitCode: 0 })
})

test('a block that is only possibly lost at close is a warning', async () => {
  const code = (offset) => `static char *kept; void use(void) { kept = (char *)malloc(40) + ${offset}; }`
  const staying = { ldflags: '-Wl,-z,nodelete' }
  expect(await collectCloseFindings(createCOptions(code(0), staying))).toEqual([])
  expect(await collectCloseFindings(createCOptions(code(12), staying))).toMatchObject([
    { leakKind: 'possible', bytes: 40, severity: 'warning' },
  ])
})

test('an interior pointer that a failed scope held causes no possible-leak warning', async () => {
  const code =
    'static char *kept; void *make(void) { return (char *)malloc(8) + 3; } void keep(void) { kept = (char *)malloc(40) + 12; }'
  const lib = await load(createCOptions(code, { ldflags: '-Wl,-z,nodelete' }))
  const fail = () => {
    lib.make()
    lib.keep()
    throw new Error('before the clean-up')
  }
  expect(() => check(fail)).toThrow('before the clean-up')
  expect(check(() => lib.$.close())).toMatchObject([{ leakKind: 'possible', bytes: 40 }])
})
