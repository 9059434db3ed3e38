import { execaSync } from 'execa'
import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { CHECKERS, listKinds, openC } from '../helpers/index.js'

const valgrind = process.env.MEMVET_VALGRIND || 'valgrind'
const minorVersion = Number(/3\.(\d+)/.exec(execaSync(valgrind, ['--version']).stdout)[1])

const DESCRIPTORS = `#include <fcntl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
int close_all(void) { closefrom(3); return 1; }
int close_raw(void) { for (int fd = 3; fd < 300; fd++) syscall(SYS_close, fd); return 1; }
int reuse_all(void) { for (int fd = 3; fd < 300; fd++) dup2(0, fd); return 1; }
int open_null(void) { return open("/dev/null", O_RDONLY); }
int close_one(int fd) { return close(fd); }
int spawn(void) { if (!fork()) { for (int fd = 3; fd < 32; fd++) close(fd); _exit(0); } return wait(0) > 0; }
int shell(void) { return pclose(popen("true", "r")) + system("true"); }
size_t measure(const char *text) { return strlen(text); }
void overrun(void) { char *p = malloc(4); p[4] = 1; free(p); }
void *make(void) { return malloc(4); }`

describe.each(CHECKERS)('%s', async (checker) => {
  const lib = await openC(DESCRIPTORS, { checker })

  test.each(['close_all', 'close_raw'])('after %s, calls work and errors are found', (name) => {
    for (const _ of [1, 2]) {
      expect(check(() => expect([lib[name](), lib.measure('x'.repeat(9000))]).toEqual([1, 9000]))).toEqual([])
      expect(listKinds(check(() => [lib[name](), lib.overrun()]))).toEqual(['invalid-write'])
      expect(listKinds(check(() => [lib.make(), lib[name]()]))).toEqual(['leak'])
    }
  })

  test('calls work and errors are found after the library reuses every descriptor', () => {
    const body = () => {
      lib.reuse_all()
      expect(lib.measure('x'.repeat(9000))).toBe(9000)
      expect(listKinds(check(lib.overrun))).toEqual(['invalid-write'])
      lib.close_all()
    }
    expect(check(body)).toEqual([])
  })

  test('a descriptor from set-up, an invalid close and a shell produce no findings', () => {
    const kept = lib.open_null()
    for (const _ of [1, 2, 3])
      expect(
        check(() => [lib.close_one(lib.open_null()), lib.close_one(-1), lib.close_one(77), lib.spawn(), lib.shell()]),
      ).toEqual([])
    expect(listKinds(check(lib.overrun))).toEqual(['invalid-write'])
    lib.close_one(kept)
  })
})

const FRAME =
  'int large_frame(int set) { char big[6 << 20]; memset(big, 1, set ? sizeof big : 1); if (big[99]) return 1; return 0; }'

test('coroutines on nearby stacks are clean, and large frames are checked', async () => {
  const lib = await openC(`#include <ucontext.h>
    enum { SIZE = 4 << 20 };
    static ucontext_t home, a, b;
    static int total;
    static void run_b(int x, int y) { total = x + y; swapcontext(&b, &a); }
    static void run_a(void) { volatile int y = 2; swapcontext(&a, &b); if (y != 2) abort(); }
    static void *prepare(ucontext_t *c) { getcontext(c); c->uc_stack = (stack_t){.ss_sp = malloc(SIZE), .ss_size = SIZE}; c->uc_link = &home; return c->uc_stack.ss_sp; }
    int coroutines(void) {
      void *x = prepare(&a), *y = prepare(&b);
      makecontext(&a, run_a, 0); makecontext(&b, (void (*)(void))run_b, 2, 3, 4);
      swapcontext(&home, &a); free(x); free(y);
      return total;
    }
    ${FRAME}`)
  for (const _ of [1, 2])
    expect(check(() => expect([lib.coroutines(), lib.large_frame(1)]).toEqual([7, 1]))).toEqual([])
  expect(listKinds(check(() => lib.large_frame(0)))).toEqual(['uninitialised'])
})

test.runIf(process.arch === 'x64')('reports no error for coroutines written in assembly', async () => {
  const lib = await openC(String.raw`
    __asm__(".text\nhop: push %rbp; push %rbx; mov %rsp, (%rdi); mov %rsi, %rsp; pop %rbx; pop %rbp; ret");
    __attribute__((visibility("hidden"))) void hop(void **from, void *to);
    static void *home, *a, *b, *stacks[2][1 << 19];
    static void run_b(void) { hop(&b, a); }
    static void run_a(void) { volatile int y = 2; hop(&a, b); if (y != 2) abort(); hop(&a, home); }
    static void *prepare(void **stack, void (*entry)(void)) { stack[(1 << 19) - 4] = (void *)entry; return stack + (1 << 19) - 6; }
    void coroutines(void) { a = prepare(stacks[0], run_a); b = prepare(stacks[1], run_b); hop(&home, a); }`)
  expect(check(lib.coroutines)).toEqual([])
})

test.runIf(process.arch === 'x64').each(CHECKERS)(
  '%s checks a coroutine whose stack ends in invalid frames',
  async (checker) => {
    const code = String.raw`
    __asm__(".text\nhop: push %rbp; push %rbx; mov %rsp, (%rdi); mov %rsi, %rsp; pop %rbx; pop %rbp; ret");
    __attribute__((visibility("hidden"))) void hop(void **from, void *to);
    static void *home, *own, *stack[1 << 16];
    static int index_used;
    static void body(void) { char *p = malloc(4); p[index_used] = 1; free(p); hop(&own, home); }
    void poke(int at) {
      void **top = stack + (1 << 16) - 4;
      index_used = at;
      top[0] = (void *)body;
      top[1] = (void *)0xdeaddeaddeaddead;
      hop(&home, top - 2);
    }`
    const lib = await openC(code, { checker })
    expect([3, 4].map((at) => listKinds(check(() => lib.poke(at))))).toEqual([[], ['invalid-write']])
  },
)

test('Valgrind itself validates unusual arguments to allocation functions', async () => {
  const lib = await openC(
    `int bad_alignment(void) { void *p = 0; int error = posix_memalign(&p, 24, 64); free(p); return error; }
    void odd_size(void) { free(aligned_alloc(64, 100)); }
    void shrink(void) { free(realloc(malloc(4), 0)); }
    void usual(void) { void *p; if (!posix_memalign(&p, 64, 64)) free(p); free(aligned_alloc(64, 128)); free(reallocarray(0, 2, 8)); }`,
    { cflags: '-fno-builtin' },
  )
  expect(check(lib.usual)).toEqual([])
  const counts = [lib.bad_alignment, lib.odd_size, lib.shrink].map((call) => check(call).length)
  // Valgrind has these checks from 3.22.
  expect(counts).toEqual(minorVersion >= 22 ? [1, 1, 1] : [0, 0, minorVersion === 21 ? 1 : 0])
})
