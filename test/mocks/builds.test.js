import { chmodSync } from 'node:fs'
// A mock's behaviour depends on how the library was built.
import { join } from 'node:path'
import { execaSync } from 'execa'
import { check, load } from 'memvet'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { ElfFile } from '../../src/binary/elf.ts'
import { decodeInstructions } from '../../src/binary/instructions.ts'
import { COMPILERS, expectRejection } from '../helpers/compilers.js'
import { createDirectory, openC, openLibrary, runCompiler } from '../helpers/index.js'

afterEach(vi.unstubAllEnvs)

const PAIR = {
  'pair.h': 'int outer(int n);\nint inner(int n);\nint use_hidden(void);\nint own_id(void);\n',
  'pair.c': `#include <unistd.h>
#include "pair.h"
struct secret { int value; };
__attribute__((noinline)) static int hidden(struct secret secret) { return secret.value; }
int inner(int n) { return n + 1; }
int outer(int n) { return 2 * inner(n); }
int use_hidden(void) { return hidden((struct secret){ 3 }); }
int own_id(void) { return getpid(); }
`,
}

function spyOn(lib, name) {
  const spy = vi.fn((...args) => lib[name](...args))
  lib.$.mock(name, spy)
  return spy
}

function expectPairMocked(lib) {
  check(() => {
    lib.$.mock('inner', (n) => lib.inner(n) + 10)
    lib.$.mock('hidden', ({ value }) => -value)
    lib.$.mock('getpid', () => 7)
    expect([lib.outer(1), lib.use_hidden(), lib.own_id()]).toEqual([24, -3, 7])
  })
  expect([lib.outer(1), lib.use_hidden()]).toEqual([4, 3])
}

describe.each(COMPILERS)('$name', ({ name: compiler, isClang }) => {
  const openFiles = (files, options) => {
    const directory = createDirectory(files)
    const header = Object.keys(files).find((name) => name.endsWith('.h'))
    vi.stubEnv('CC', compiler)
    return openLibrary({
      header: join(directory, header),
      sources: join(directory, '*.{c,cpp}'),
      checker: 'asan',
      ...options,
    })
  }

  test('DWARF 5, compressed', async () => {
    expectPairMocked(await openFiles(PAIR, { cflags: ['-gdwarf-5', '-gz', '-fcf-protection'], ldflags: ['-gz'] }))
  })

  test('too little debug information for types', async () => {
    expectPairMocked(await openFiles(PAIR, { cflags: ['-g1'] }))
  })

  test('optimised code is mocked only if every call is guaranteed to be intercepted', async () => {
    const files = {
      ...PAIR,
      'pair.h': `${PAIR['pair.h']}int use_apart(int n);\n`,
      'apart.c': 'int base = 5;\nint apart(int n) { return n ? base + n : 0; }\n',
      'user.c': 'int apart(int n);\nint use_apart(int n) { return apart(n); }\n',
    }
    const lib = await openFiles(files, { cflags: ['-O2'], checker: 'memcheck' })
    expectRejection(() => lib.$.mock('hidden', () => 0), /inlined.*-O0/)
    lib.$.mock('apart', (n) => lib.apart(n) + 100)
    expect([lib.use_apart(0), lib.use_apart(1)]).toEqual([100, 106])
    if (isClang) return expectRejection(() => lib.$.mock('inner', () => 0), /inlined.*-O0/)
    lib.$.mock('inner', (n) => lib.inner(n) + 10)
    expect(lib.outer(1)).toBe(24)
  })

  test('mocking the plain name intercepts the fortified and 64-bit variants', async () => {
    const files = {
      'io.h': '#include <stddef.h>\nlong take(int flags, size_t size);\nint show(int n, size_t size);\n',
      'io.c': `#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>
long take(int flags, size_t size) {
  char buffer[8];
  int descriptor = open("/dev/zero", flags);
  long taken = read(descriptor, buffer, size) + lseek(descriptor, 0, SEEK_CUR);
  close(descriptor);
  return taken;
}
int show(int n, size_t size) { char text[16]; return snprintf(text, size, "%d and %s", n, "more"); }
`,
    }
    const cflags = ['-O2', '-D_FORTIFY_SOURCE=2', '-D_FILE_OFFSET_BITS=64']
    const lib = await openFiles(files, { cflags, checker: 'memcheck' })
    const [opens, reads, prints] = ['open', 'read', 'snprintf'].map((name) => spyOn(lib, name))
    lib.$.mock('lseek', () => 100)
    expect([lib.take(0, 4), lib.show(12, 16)]).toEqual([104, 11])
    expect(opens).toHaveBeenCalledWith('/dev/zero', 0)
    expect(reads).toHaveBeenCalledWith(expect.any(Number), expect.anything(), 4)
    expect(prints).toHaveBeenCalledWith(expect.anything(), 16, '%d and %s', 12, 'more')
    lib.$.mock('snprintf', (text, size) => lib.snprintf(text, size, '%.1f', 2))
    expect(lib.show(12, 16)).toBe(3)
  })

  test("another library's function takes its type from the source that calls it", async () => {
    const files = {
      'sum.h': 'unsigned long checksum(void);\n',
      'sum.c': '#include <zlib.h>\nunsigned long checksum(void) { return crc32(0, (const Bytef *)"abc", 3); }\n',
    }
    const lib = await openFiles(files, { library: 'z' })
    lib.$.mock('crc32', (start, bytes) => lib.crc32(start, bytes, 1))
    expect(lib.checksum()).toBe(0xe8b7be43)
  })
})

test.each(['STATIC', 'SHARED'])('a %s CMake project', async (kind) => {
  const directory = createDirectory({
    ...PAIR,
    'pair.c': `#include <string.h>\n${PAIR['pair.c']}int size(const char *text) { return strlen(text) + strlen(WORD); }\n`,
    'CMakeLists.txt': `cmake_minimum_required(VERSION 3.16)
project(pair C)
add_library(pair ${kind} pair.c)
target_compile_definitions(pair PRIVATE WORD="four")
`,
  })
  const lib = await openLibrary({ header: join(directory, 'pair.h'), project: { dir: directory } })
  expectPairMocked(lib)
  expectRejection(() => lib.$.mock('strlen', () => 0), /pair\.c the compiler has inlined it/)
})

test.each([
  ['an archive', 'AC_PROG_RANLIB', 'lib_LIBRARIES = libpair.a\nlibpair_a_SOURCES = pair.c'],
  ['libtool', 'LT_INIT', 'lib_LTLIBRARIES = libpair.la\nlibpair_la_SOURCES = pair.c'],
])('an Autotools project, with %s', async (_, macro, rules) => {
  const directory = createDirectory({
    ...PAIR,
    'configure.ac': `AC_INIT([pair], [1])\nAM_INIT_AUTOMAKE([foreign])\nAC_PROG_CC\n${macro}\nAC_CONFIG_FILES([Makefile])\nAC_OUTPUT\n`,
    'Makefile.am': `${rules}\n`,
  })
  expectPairMocked(await openLibrary({ header: join(directory, 'pair.h'), project: { dir: directory } }))
})

describe('a prebuilt library', () => {
  const openPrebuilt = (flags, options) => {
    const directory = createDirectory(PAIR)
    const isArchive = flags.includes('-c')
    runCompiler(directory, ['-fPIC', '-O1', ...flags, 'pair.c', '-o', isArchive ? 'pair.o' : 'libpair.so'])
    if (isArchive) runCompiler(directory, ['rcs', 'libpair.a', 'pair.o'], 'ar')
    return openLibrary({
      header: join(directory, 'pair.h'),
      library: join(directory, `libpair.${isArchive ? 'a' : 'so'}`),
      ...options,
    })
  }

  test.each(['memcheck', 'asan'])('its calls through the loader are intercepted, under %s', async (checker) => {
    const lib = await openPrebuilt(['-shared', '-s', '-fno-plt', '-Wl,-z,now'], { checker })
    lib.$.mock('inner', (n) => lib.inner(n) + 10)
    lib.$.mock('getpid', () => 7)
    expect([lib.outer(1), lib.own_id(), lib.inner(1)]).toEqual([24, 7, 2])
    expectRejection(() => lib.$.mock('outer', () => 0), /bound or inlined inside the prebuilt library libpair\.so/)
    expectRejection(() => lib.$.mock('hidden', () => 0), /static or hidden in a prebuilt library/, 'SYMBOL_NOT_FOUND')
  })

  test.each([
    ['linked with -Bsymbolic', ['-shared', '-Wl,-Bsymbolic']],
    ['as an archive', ['-c']],
  ])('%s, mocks of its internal calls are rejected', async (_, flags) => {
    const lib = await openPrebuilt(flags, { checker: 'asan' })
    for (const name of ['inner', 'hidden']) expectRejection(() => lib.$.mock(name, () => 0), /bound or inlined inside/)
    lib.$.mock('getpid', () => 7)
    expect(lib.own_id()).toBe(7)
  })
})

test('a C file as the header, a function in "code" and one from "implement"', async () => {
  const directory = createDirectory(PAIR)
  const code = 'int given(void);\nstatic int own(void) { return given(); }\nint both(void) { return own() + given(); }'
  const lib = await openLibrary({ header: join(directory, 'pair.c'), code, implement: { given: () => 1 } })
  expectPairMocked(lib)
  check(() => {
    lib.$.mock('given', () => lib.given() + 1)
    lib.$.mock('own', () => lib.own() + 10)
    expect(lib.both()).toBe(14)
  })
  expect(lib.both()).toBe(2)
})

test('a function may start at the very end of a page', async () => {
  const placed = (name, gap) =>
    `.balign 4096; .skip 4096 - ${gap}; .type ${name}, @function; ${name}: mov $1, %eax; ret; .size ${name}, 6; .skip 4096`
  const lib =
    await openC(`__asm__(".pushsection .text; .globl near, across; ${placed('near', 6)}; ${placed('across', 2)}; .popsection");
int near(void), across(void);
int both(void) { return near() + across(); }`)
  for (const name of ['near', 'across']) lib.$.mock(name, () => lib[name]() + 10)
  expect(lib.both()).toBe(22)
})

test('a recursion that is too deep for JS is an error, and the library remains usable', async () => {
  const lib = await openC('int depth(int n) { return n ? 1 + depth(n - 1) : 0; }', { checker: 'asan' })
  lib.$.mock('depth', (n) => lib.depth(n))
  expectRejection(() => lib.depth(300), /inside 200 other calls/, 'LIMIT_EXCEEDED')
  expect(lib.depth(200)).toBe(200)
})

test('a C++ source', async () => {
  const directory = createDirectory({
    'x.h': 'int use(void);\n',
    'x.cpp': `struct Box { int value; };
static int look(const Box &box, bool twice) { return box.value * (1 + twice); }
namespace { int either(int) { return 1; }
int either(double) { return 2; } }
extern "C" int use(void) { return look(Box{4}, true) + either(1) + either(1.0); }
`,
  })
  const lib = await openLibrary({ header: join(directory, 'x.h'), sources: join(directory, 'x.cpp') })
  lib.$.mock('look', (box, twice) => (twice ? 10 * box.value.value : 0))
  expectRejection(() => lib.$.mock('either', () => 0), /x\.cpp:3:either' or '.*x\.cpp:4:either'/)
  lib.$.mock('x.cpp:4:either', () => 500)
  expect(lib.use()).toBe(541)
})

test("with checker: 'none', two loads have independent mocks", async () => {
  const directory = createDirectory(PAIR)
  const options = { header: join(directory, 'pair.h'), sources: join(directory, 'pair.c'), checker: 'none' }
  const [first, second] = [await openLibrary(options), await openLibrary(options)]
  first.outer(1)
  first.$.mock('inner', (n) => first.inner(n) + 10)
  second.$.mock('getpid', () => 7)
  expect([first.outer(1), second.outer(1), first.own_id(), second.own_id()]).toEqual([24, 4, process.pid, 7])
})

test('a mock outside every scope lasts until the library closes, destructors included', async () => {
  const code = 'static void bye(void) {}\n__attribute__((destructor)) static void end(void) { bye(); }'
  const lib = await load({ code })
  const bye = vi.fn()
  lib.$.mock('bye', bye)
  lib.$.close()
  expect(bye).toHaveBeenCalledOnce()
  expectRejection(() => lib.$.mock('bye', bye), /closed/, 'LIBRARY_CLOSED')
})

test("a thread's calls between two JS calls are intercepted, until the scope ends", async () => {
  const lib = await openC(`#include <pthread.h>
#include <unistd.h>
static pthread_t thread;
static _Atomic int last, stops;
static int sample(void) { return 1; }
static void *poll_forever(void *unused) { while (!stops) { last = sample(); usleep(1000); } return unused; }
void start(void) { pthread_create(&thread, NULL, poll_forever, NULL); }
int latest(void) { return last; }
void stop(void) { stops = 1; pthread_join(thread, NULL); }`)
  const timeout = 60_000
  lib.start()
  await check(async () => {
    const sample = vi.fn(() => 2)
    lib.$.mock('sample', sample)
    await vi.waitFor(() => expect(sample.mock.calls.length).toBeGreaterThan(1), { timeout })
    expect(lib.latest()).toBe(2)
  })
  await vi.waitFor(() => expect(lib.latest()).toBe(1), { timeout })
  lib.stop()
})

test("instruction lengths match objdump's in all of libm's code", () => {
  const path = execaSync('gcc', ['-print-file-name=libm.so.6']).stdout
  const file = ElfFile.open(path)
  const text = file.findSection('.text')
  const listing = execaSync('objdump', ['-d', '-z', '-j', '.text', '--no-show-raw-insn', path]).stdout
  const expected = [...listing.matchAll(/^ +([\da-f]+):\t/gm)].map(
    ([, address]) => Number(`0x${address}`) - text.address,
  )
  const starts = new Set(decodeInstructions(file.readSection(text)).map(({ start }) => start))
  expect(expected.length).toBeGreaterThan(10_000)
  expect(expected.filter((start) => !starts.has(start)).slice(0, 5)).toEqual([])
  // objdump shows `fwait` and the instruction after it as one.
  expect(starts.size - expected.length).toBeLessThan(100)
})

test('a source that cannot be compiled again to look for inlined calls makes the scope incomplete', async () => {
  const directory = createDirectory({
    'size.h': 'int size(const char *text);\nchar *copy(char *to);\n',
    'size.c': `#include <string.h>
int size(const char *text) { return strlen(text); }
char *copy(char *to) { return strcpy(to, to + 9); }`,
    'picky-cc':
      '#!/bin/sh\ncase "$*" in *-fno-builtin-strlen*) echo "no such luck" >&2; exit 1;; esac\nexec gcc "$@"\n',
  })
  chmodSync(join(directory, 'picky-cc'), 0o755)
  vi.stubEnv('CC', join(directory, 'picky-cc'))
  const lib = await openLibrary({ header: join(directory, 'size.h'), sources: join(directory, 'size.c') })
  expect(check(() => void lib.$.mock('strcpy', () => null))).toEqual([])
  const mockAndCatch = () => expect(() => lib.$.mock('strlen', () => 0)).toThrow(/size\.c.*\n.*no such luck/)
  expectRejection(() => check(mockAndCatch), /strlen cannot be mocked/, 'NOT_CHECKED')
})
