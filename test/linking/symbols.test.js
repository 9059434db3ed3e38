import { join } from 'node:path'
import { check, load } from 'memvet'
import { describe, expect, test } from 'vitest'
import {
  CHECKERS,
  createDirectory,
  getSourceLine,
  listKinds,
  openC,
  openLibrary,
  runCompiler,
} from '../helpers/index.js'

const SHARED = ['-g', '-shared', '-fPIC']

/** Builds one shared library from C or C++ text. */
function buildSharedLibrary(text, flags = [], name = 'a.c') {
  const directory = createDirectory({ [name]: text })
  // A sanitised library must come from the compiler that builds the host.
  const { CC = 'gcc', CXX = 'g++' } = flags.includes('-fsanitize=address') ? process.env : {}
  runCompiler(directory, [...SHARED, name, ...flags, '-o', 'liba.so'], name.endsWith('.c') ? CC : CXX)
  return join(directory, 'liba.so')
}

const LEAK_SOURCE =
  '#include <stdlib.h>\nvoid lose(int tidy) { void *volatile p = malloc(9); if (tidy) free(p); p = 0; }\n'

function expectLeakUnlessFreed(lib) {
  expect(check(() => lib.lose(1))).toEqual([])
  expect(check(() => lib.lose(0))).toMatchObject([{ kind: 'leak', bytes: 9 }])
}

describe.each([...CHECKERS, 'none'])('%s', (checker) => {
  test("a library's own calls, tables and constructors resolve to its own symbols, not libc's", async () => {
    const library = buildSharedLibrary(`
      int step(int x) { return x * 2; }
      int daylight = 5;
      int (*const table[])(int) = { step };
      static int early;
      __attribute__((constructor)) static void begin(void) { early = step(100); }
      int simulate(void) { return step(4) + table[0](10) + daylight + early; }`)
    const lib = await openLibrary({ code: 'int simulate(void), step(int); extern int daylight;', library, checker })
    expect([lib.simulate(), lib.step(1), lib.daylight]).toEqual([233, 2, 5])
  })

  test('a symbol has its default version, from JS and from the sources', async () => {
    const map = join(createDirectory({ map: 'V1 { global: pick; local: *; }; V2 { global: pick; } V1;' }), 'map')
    const text = `int old(void) { return 1; } int fresh(void) { return 2; }
      __asm__(".symver old, pick@V1"); __asm__(".symver fresh, pick@@V2");`
    const library = buildSharedLibrary(text, [`-Wl,--version-script=${map},-soname,libpick.so.1`])
    const lib = await openLibrary({ code: 'int pick(void); int through(void) { return pick(); }', library, checker })
    expect([lib.pick(), lib.through()]).toEqual([2, 2])
  })

  test('two libraries with the same symbols stay isolated', async () => {
    const code = 'int step(void), value(void);'
    const make = (n) => buildSharedLibrary(`int step(void) { return ${n}; } int value(void) { return step(); }`)
    const libs = [
      await openLibrary({ code, library: make(1), checker }),
      await openLibrary({ code, library: make(2), checker }),
    ]
    expect(libs.map((lib) => lib.value())).toEqual([1, 2])
  })
})

describe.each(CHECKERS)('%s', (checker) => {
  test("libc uses the library's own variable", async () => {
    const library = buildSharedLibrary(`#include <unistd.h>
      int optind = 1;
      int parse(void) { char *args[] = { "x", "-a", "-a", 0 }; while (getopt(3, args, "a") > 0); return optind; }`)
    expect((await openLibrary({ code: 'int parse(void);', library, checker })).parse()).toBe(3)
  })

  test("a plugin resolves the library's symbols, and its leak keeps its line after it is unloaded", async () => {
    const sanitizer = checker === 'asan' ? ['-fsanitize=address'] : []
    const plugins = ['first', 'second'].map((name) =>
      buildSharedLibrary(
        `#include <stdlib.h>\nint core(void), step(void);\nint entry(int tidy) {\nvoid *volatile ${name} = malloc(9);\nif (tidy) free(${name});\nreturn core() + step(); }`,
        sanitizer,
      ),
    )
    const lib = await openC(
      `#include <dlfcn.h>
      int core(void) { return 7; }
      int step(void) { return 10; }
      int run(const char *path, int tidy) {
        void *plugin = dlopen(path, RTLD_NOW);
        int value = ((int (*)(int))dlsym(plugin, "entry"))(tidy);
        return dlclose(plugin), value;
      }`,
      { checker },
    )
    expect(check(() => expect(lib.run(plugins[0], 1)).toBe(17))).toEqual([])
    const findings = check(() => plugins.map((plugin) => lib.run(plugin, 0)))
    expect(findings.map(getSourceLine).sort()).toEqual(
      ['first', 'second'].map((name) => `void *volatile ${name} = malloc(9);`),
    )
  })

  const ARENA = `#include <stddef.h>
    static char arena[1 << 16]; static size_t used;
    void *malloc(size_t size) { used += (size + 15) & ~15; return arena + used - ((size + 15) & ~15); }
    void free(void *block) { (void)block; }\n`

  test.each(['sources', 'library'])("a library's own malloc, in %s, is checked", async (form) => {
    const built =
      form === 'library'
        ? buildSharedLibrary(ARENA + LEAK_SOURCE)
        : join(createDirectory({ 'a.c': ARENA + LEAK_SOURCE }), 'a.c')
    const lib = await openLibrary({ code: 'void lose(int);', [form]: built, checker })
    expectLeakUnlessFreed(lib)
  })

  test('a library that links jemalloc loads, and is checked', async () => {
    expectLeakUnlessFreed(
      await openLibrary({ code: 'void lose(int);', library: buildSharedLibrary(LEAK_SOURCE, ['-ljemalloc']), checker }),
    )
  })

  test('a large initial-exec thread-local variable fits in static TLS', async () => {
    const library = buildSharedLibrary(
      'static __thread char room[300000]; int touch(void) { return ++room[299999]; }',
      ['-ftls-model=initial-exec'],
    )
    const lib = await openLibrary({ code: 'int touch(void);', library, checker })
    expect([lib.touch(), lib.touch()]).toEqual([1, 2])
  })

  test('a static C++ runtime works, and is checked', async () => {
    const text = 'extern "C" void lose(int tidy) { char *volatile p = new char[9]; if (tidy) delete[] p; p = 0; }'
    const lib = await load({
      code: 'void lose(int);',
      library: buildSharedLibrary(text, ['-static-libstdc++'], 'a.cpp'),
      checker,
    })
    expectLeakUnlessFreed(lib)
    if (checker === 'asan') expect(() => lib.$.close()).toThrow(/built without -fsanitize=address/)
    else expect(check(() => lib.$.close())).toEqual([])
  })

  test('a mock of malloc is still called', async () => {
    const code = 'void *malloc(unsigned long); int has_room(void) { return malloc(8) != 0; }'
    expect(
      (await openLibrary({ code, checker, cflags: '-fno-builtin', implement: { malloc: () => null } })).has_room(),
    ).toBe(0)
  })

  test("a block from GLib's slices is a leak", async () => {
    const text =
      '#include <glib.h>\nvoid lose(int tidy) { GList *volatile l = g_list_append(0, 0); if (tidy) g_list_free(l); l = 0; }'
    const sources = join(createDirectory({ 'a.c': text }), 'a.c')
    const lib = await openLibrary({ code: 'void lose(int);', sources, pkgConfig: 'glib-2.0', checker })
    expect([1, 0].map((tidy) => listKinds(check(() => lib.lose(tidy))))).toEqual([[], ['leak']])
  })
})

test('a preloaded allocator is checked', async () => {
  expectLeakUnlessFreed(await openLibrary({ code: LEAK_SOURCE, env: { LD_PRELOAD: 'libjemalloc.so.2' } }))
})
