// The programs that a library starts.
import { join } from 'node:path'
import { check, load } from 'memvet'
import { assertSurvivesAllocationFailure } from 'memvet/assert'
import { describe, expect, test } from 'vitest'
import {
  CHECKERS,
  captureError,
  createCOptions,
  createDirectory,
  listKinds,
  openC,
  runCompiler,
} from '../helpers/index.js'

const CODE = `#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
extern char **environ;
static char *empty[] = {NULL};
static int get_status(void) { int status = -1; wait(&status); return status; }
int by_execve(const char *program, const char *mode) {
  if (!fork()) { execve(program, (char *[]){(char *)program, (char *)mode, NULL}, empty); _exit(127); }
  return get_status();
}
int by_syscall(const char *program, const char *mode) {
  if (!fork()) { syscall(SYS_execve, program, (const char *[]){program, mode, NULL}, environ); _exit(127); }
  return get_status();
}
int by_spawn(const char *program, const char *mode) {
  pid_t pid;
  return posix_spawn(&pid, program, NULL, NULL, (char *[]){(char *)program, (char *)mode, NULL}, empty) || get_status();
}
int by_system(const char *program, const char *mode) {
  char command[4096];
  snprintf(command, sizeof command, "%s %s", program, mode);
  return system(command);
}
int after_malloc(const char *program, const char *mode) {
  void *block = malloc(1);
  free(block);
  return by_execve(program, block ? "clean" : mode);
}
int then_abort(const char *program, const char *mode) { by_system(program, mode); abort(); }`
const directory = createDirectory({
  'helper.c': `#include <stdlib.h>
#include <string.h>
#include <unistd.h>
int main(int argc, char **argv) {
  char *volatile block = malloc(7);
  if (!strcmp(argv[1], "overrun")) block[7] = 0;
  if (!strcmp(argv[1], "leak")) block = NULL;
  if (!strcmp(argv[1], "linger") && !fork()) pause();
  free(block);
}`,
})
runCompiler(directory, ['-g', '-w', 'helper.c', '-o', 'helper'])
runCompiler(directory, ['-static', '-w', 'helper.c', '-o', 'static'])
const [helper, staticHelper] = ['helper', 'static'].map((name) => join(directory, name))

function notChecked(text) {
  return { code: 'NOT_CHECKED', message: expect.stringContaining(text) }
}

describe('under memcheck', async () => {
  const lib = await openC(CODE, { cwd: directory })

  test.each(['by_execve', 'by_syscall', 'by_spawn', 'by_system'])("the project's program is checked %s", (name) => {
    expect(check(() => lib[name](helper, 'overrun'))).toMatchObject([
      { kind: 'invalid-write', stack: [{ function: 'main', line: 6 }] },
    ])
    expect(check(() => expect(lib[name](helper, 'clean')).toBe(0))).toEqual([])
  })

  test('its leaks are findings, also when the library then crashes', () => {
    expect(check(() => lib.by_system(helper, 'leak'))).toMatchObject([{ kind: 'leak', bytes: 7 }])
    expect(listKinds(check(() => lib.then_abort(helper, 'leak'))).sort()).toEqual(['crash', 'leak'])
  })

  test('it is checked in the runs of a sweep', () => {
    expect(
      captureError(() => assertSurvivesAllocationFailure(() => lib.after_malloc(helper, 'overrun'))).message,
    ).toContain('invalid write')
    assertSurvivesAllocationFailure(() => lib.after_malloc(helper, 'clean'))
  })

  test('a mock of system replaces it', () => {
    const findings = check(() => {
      lib.$.mock('system', () => 42)
      expect(lib.by_system(helper, 'overrun')).toBe(42)
    })
    expect(findings).toEqual([])
  })

  test('a static one makes each scope that starts it incomplete', () => {
    for (const name of ['by_execve', 'by_system'])
      expect(captureError(() => check(() => lib[name](staticHelper, 'clean')))).toMatchObject(
        notChecked('statically linked'),
      )
    expect(check(() => lib.by_system('true', ''))).toEqual([])
  })

  test('one that is still running at close makes the result incomplete', async () => {
    const own = await load(createCOptions(CODE, { cwd: directory }))
    own.by_system(helper, 'linger')
    expect(captureError(() => own.$.close())).toMatchObject(notChecked('still running'))
  })
})

test("under asan, the project's program makes the result incomplete, unless that is turned off", async () => {
  const lib = await openC(CODE, { cwd: directory, checker: 'asan' })
  expect(captureError(() => check(() => lib.by_execve(helper, 'clean')))).toMatchObject(
    notChecked("checker: 'memcheck'"),
  )
  const optedOut = await openC(CODE, { cwd: directory, checker: 'asan', valgrindArgs: '--trace-children=no' })
  expect(check(() => optedOut.by_execve(helper, 'clean'))).toEqual([])
})

test.each(CHECKERS)('under %s, system tools run unchecked and see no preload', async (checker) => {
  const lib = await openC(CODE, { cwd: directory, checker })
  const command = 'sort /dev/null && test -z "$LD_PRELOAD$(printenv LD_PRELOAD)"'
  expect(check(() => expect(lib.by_system(command, '')).toBe(0))).toEqual([])
})
