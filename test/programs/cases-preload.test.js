// What a test can observe is the same with the preload that follows its cases.
import { expect, test } from 'vitest'
import { buildProgram, runFixed } from './program-builder.js'

test('errno, descriptors and the heap are unchanged at the start, around a case and after a fork', async () => {
  const directory = buildProgram(`#include <assert.h>
    #include <errno.h>
    #include <malloc.h>
    void test_sets_errno(void) { assert(errno == EDOM); errno = ERANGE; }
    int main(void) {
      assert(errno == 0);
      int lowest = OPEN;
      close(lowest);
      int allocated = mallinfo().uordblks;
      errno = EDOM;
      test_sets_errno();
      assert(errno == ERANGE && mallinfo().uordblks == allocated);
      if (fork() == 0) _exit(errno != ERANGE);
      int status;
      wait(&status);
      return status != 0 || OPEN != lowest;
    }`)
  expect(await runFixed(directory)).toEqual([0, []])
})

test('a case, a fork and an exit with open descriptors each need under 4 KiB of stack', async () => {
  // The guard page makes an overflow a crash. The descriptor is reported only with the preload's complete exit path.
  const directory = buildProgram(
    `#include <sys/mman.h>
    #include <ucontext.h>
    void test_opens(void) { OPEN; }
    static void run_cases(void) {
      test_opens();
      if (fork() == 0) _exit(0);
      int status;
      wait(&status);
      _exit(status != 0);
    }
    int main(void) {
      static ucontext_t context;
      char *pages = mmap(NULL, 17 * 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
      mprotect(pages + 16 * 4096, 4096, PROT_READ | PROT_WRITE);
      getcontext(&context);
      context.uc_stack = (stack_t){.ss_sp = pages + 16 * 4096, .ss_size = 4096};
      makecontext(&context, run_cases, 0);
      setcontext(&context);
    }`,
    ['-Wl,-z,now'],
  )
  expect(await runFixed(directory)).toMatchObject([1, [{ kind: 'fd-leak' }]])
})

test('a protected page among the globals is not touched', async () => {
  const directory = buildProgram(`#include <sys/mman.h>
    static _Alignas(4096) char pages[3 * 4096];
    static int held;
    void test_protects(void) { mprotect(pages + 4096, 4096, PROT_NONE); held = OPEN; }
    int main(void) { test_protects(); }`)
  expect(await runFixed(directory)).toEqual([0, []])
})
