import { chmodSync, copyFileSync, existsSync, mkdirSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import {
  createDirectory,
  findProcessesByCommandLine,
  listKinds,
  readText,
  runCli,
  runCompiler,
  writeFiles,
} from '../helpers/index.js'

/** The first argument selects a scenario. If the last argument is "bug", the scenario triggers its bug. */
const SCENARIOS = `#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>
static int bug;
static void early(void) { char *p = malloc(8); p[7 + bug] = 1; free(p); }
static void late(void) { char *p = malloc(8); p[7 + bug] = 1; free(p); }
static void descend(int depth) { if (!depth) late(); else if (!fork()) { descend(depth - 1); _exit(0); } else wait(NULL); }
static void large(void) { volatile char big[3 << 20]; big[0] = 1; big[1 << 20] = big[0]; late(); }
static ucontext_t m, a, b;
static void fb(void) { late(); swapcontext(&b, &a); }
static void fa(void) { volatile int y = 2; swapcontext(&a, &b); if (y != 2) abort(); }
static void *make(ucontext_t *c, void (*f)(void)) {
  getcontext(c); c->uc_stack = (stack_t){.ss_sp = malloc(4 << 20), .ss_size = 4 << 20}; c->uc_link = &m;
  makecontext(c, f, 0); return c->uc_stack.ss_sp;
}
#define SCENE(name) if (!strcmp(argv[1], name))
int main(int argc, char **argv) {
  char *last = argv[argc - 1], *none[] = {NULL};
  bug = !strcmp(last, "bug");
  SCENE("exec") { early(); execle(argv[0], argv[0], "raw-exec", last, NULL, none); }
  SCENE("raw-exec") { late(); syscall(SYS_execve, "/bin/true", (char *[]){"true", NULL}, none); }
  SCENE("deep") descend(16);
  SCENE("orphan") { pid_t parent = getpid(); if (!fork()) { setsid(); while (getppid() == parent) usleep(1000); late(); } }
  SCENE("child-aborts") { if (!fork() && bug) abort(); wait(NULL); }
  SCENE("close-all") { for (int fd = 0; fd < 2000; fd++) close(fd); descend(1); }
  SCENE("large") large();
  SCENE("coroutines") { void *x = make(&a, fa), *y = make(&b, fb); swapcontext(&m, &a); free(x); free(y); }
  SCENE("spawn") { if (!fork()) { execv(argv[2], argv + 2); _exit(0); } wait(NULL); }
  SCENE("killed") { if (!fork()) { if (!fork()) kill(getppid(), SIGKILL); else pause(); } wait(NULL); }
  SCENE("no-room") { signal(SIGXFSZ, SIG_IGN); setrlimit(RLIMIT_FSIZE, &(struct rlimit){1, 1}); late(); }
  SCENE("daemon") { if (!fork()) pause(); }
  SCENE("linger") { if (!fork()) { setsid(); fclose(fopen("ready", "w")); } pause(); }
  return 0;
}
`
const directory = createDirectory({ 'scenes.c': SCENARIOS, 'idle.c': 'int main(void) { return 0; }' })
runCompiler(directory, ['-g', '-w', 'scenes.c', '-o', 'scenes'])

async function runProgram(args, options) {
  const { exitCode, stdout } = await runCli(directory, ['run', '--format', 'json', ...args], options)
  return { exitCode, ...JSON.parse(stdout) }
}

function createUncheckedResult(reason) {
  return { exitCode: 2, complete: false, findings: [], unchecked: [expect.stringMatching(reason)] }
}

describe('errors of every process are reported', () => {
  test.each([
    ['exec', ['invalid-write in early', 'invalid-write in late']],
    ['deep', ['invalid-write in late']],
    ['orphan', ['invalid-write in late']],
    ['child-aborts', ['crash in main']],
    ['close-all', ['invalid-write in late']],
    ['large', ['invalid-write in late']],
    ['coroutines', ['invalid-write in late']],
  ])('%s', async (scene, expected) => {
    const [buggy, fixed] = await Promise.all([runProgram(['./scenes', scene, 'bug']), runProgram(['./scenes', scene])])
    const found = buggy.findings.map(({ kind, stack }) => `${kind} in ${stack.find(({ file }) => file).function}`)
    expect([buggy.exitCode, buggy.unchecked, found]).toEqual([1, undefined, expected])
    expect(fixed).toMatchObject({ exitCode: 0, complete: true, findings: [] })
  })

  test("honours a program's client requests: its leak checks, and stack memory that it marks inaccessible", async () => {
    const code = `#include <stdlib.h>
#include <valgrind/memcheck.h>
static void make(int bug) { void *volatile p = malloc(20); if (!bug) free(p); p = 0; }
int main(int argc, char **argv) {
  volatile char pool[64];
  VALGRIND_MAKE_MEM_NOACCESS(pool + 32, 8);
  pool[30 + argc] = 1;
  make(argc > 1);
  VALGRIND_DO_ADDED_LEAK_CHECK;
  VALGRIND_DO_CHANGED_LEAK_CHECK;
}`
    writeFiles(directory, { 'own.c': code })
    runCompiler(directory, ['-g', 'own.c', '-o', 'own'])
    const [buggy, fixed] = await Promise.all([runProgram(['./own', 'bug']), runProgram(['./own'])])
    expect(buggy).toMatchObject({ complete: true, findings: [{ kind: 'invalid-write' }, { kind: 'leak', bytes: 20 }] })
    expect(fixed.exitCode).toBe(0)
  })

  test('the cache and log directories may contain spaces and %', async () => {
    const odd = join(createDirectory(), 'a b:%p')
    mkdirSync(odd)
    const env = { TMPDIR: odd, MEMVET_CACHE: join(odd, 'cache') }
    const { findings, complete } = await runProgram(['./scenes', 'raw-exec', 'bug'], { env })
    expect([listKinds(findings), complete]).toEqual([['invalid-write'], true])
  })
})

describe('unchecked code is never reported as clean', () => {
  const build = (name, flag) => () => runCompiler(directory, [flag, 'idle.c', '-o', name])
  const setuid = () => {
    copyFileSync(join(directory, 'scenes'), join(directory, 'setuid'))
    chmodSync(join(directory, 'setuid'), 0o4755)
  }
  const foreign = () => {
    const MACHINE = 18
    const header = Buffer.alloc(64)
    header.write('\x7fELF\x02\x01\x01', 'latin1')
    header.writeUInt16LE(2, MACHINE - 2)
    header.writeUInt16LE(22, MACHINE)
    writeFiles(directory, { foreign: header })
    chmodSync(join(directory, 'foreign'), 0o755)
  }

  test.each([
    ['static', build('static', '-static'), /statically linked/],
    ['static-pie', build('static-pie', '-static-pie'), /statically linked/],
    ['sanitised', build('sanitised', '-fsanitize=address'), /AddressSanitizer/],
    ['setuid', setuid, /setuid/],
    ['foreign', foreign, /another architecture/],
  ])('a %s program, alone or as a child', async (name, make, reason) => {
    make()
    const results = await Promise.all([runProgram([`./${name}`]), runProgram(['./scenes', 'spawn', `./${name}`])])
    expect(results).toMatchObject([createUncheckedResult(reason), createUncheckedResult(reason)])
  })

  test('a child can be excluded explicitly', async () => {
    build('skipped', '-static')()
    const result = await runProgram([
      '--valgrind-arg=--trace-children-skip=*/skipped',
      './scenes',
      'spawn',
      './skipped',
    ])
    expect(result).toMatchObject({ exitCode: 0, complete: true })
  })

  test('a sanitised library counts, but a probe for a sanitizer does not', async () => {
    const own = createDirectory({
      'lib.c': 'int peek(int *p) { return *p; }',
      'asks.c': '__attribute__((weak)) void __asan_init(void);\nint main(void) { return __asan_init != 0; }',
    })
    runCompiler(own, ['-shared', '-fPIC', '-fsanitize=address', 'lib.c', '-o', 'libpeek.so'])
    runCompiler(directory, ['idle.c', '-Wl,--no-as-needed', join(own, 'libpeek.so'), '-o', 'uses'])
    runCompiler(directory, [join(own, 'asks.c'), '-o', 'asks'])
    const results = await Promise.all([runProgram(['./uses']), runProgram(['./asks'])])
    expect(results).toMatchObject([createUncheckedResult(/-fsanitize/), { exitCode: 0 }])
  })

  test('a program whose library is missing', async () => {
    const own = createDirectory({ 'gone.c': 'int gone;' })
    runCompiler(own, ['-shared', 'gone.c', '-o', 'libgone.so'])
    runCompiler(directory, ['idle.c', '-Wl,--no-as-needed', `-L${own}`, '-lgone', '-o', 'needy'])
    expect(await runProgram(['./needy'])).toMatchObject(createUncheckedResult(/did not reach its own code/))
  })

  test.each([
    ['a nested Valgrind', ['sh', '-c', 'valgrind -q ./scenes none; true'], /cannot run under Valgrind/],
    ['a child that got SIGKILL', ['./scenes', 'killed'], /stops before its end/],
    ['a log that cannot be written', ['./scenes', 'no-room', 'bug'], /TMPDIR has room/],
    ['a process that never ends', ['--wait', '0', './scenes', 'daemon'], /still running/],
  ])('%s', async (_, args, reason) => {
    expect(await runProgram(args)).toMatchObject(createUncheckedResult(reason))
  })
})

test('no process outlives a SIGKILL of memvet', async () => {
  const TMPDIR = createDirectory()
  const running = runCli(directory, ['run', './scenes', 'linger'], { env: { TMPDIR } })
  const patience = { timeout: 120_000 }
  await vi.waitFor(() => expect(existsSync(join(directory, 'ready'))).toBe(true), patience)
  const pids = findProcessesByCommandLine(TMPDIR)
  expect(pids.filter((pid) => readText('/proc', pid, 'cmdline').includes('linger')).length).toBeGreaterThan(2)
  running.kill('SIGKILL')
  await running
  await vi.waitFor(() => expect([findProcessesByCommandLine(TMPDIR), readdirSync(TMPDIR)]).toEqual([[], []]), patience)
})
