import { readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { execaSync } from 'execa'
import { check, load, MemvetError } from 'memvet'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { buildHost } from '../../src/build/build-host.ts'
import { CHECKERS } from '../../src/checkers/descriptors.ts'
import { createDirectory, openLibrary, runCompiler, runNode, writeFiles } from '../helpers/index.js'

const ADD = {
  'add.h': 'int add(int a, int b);\n',
  'add.c': '#include "add.h"\nint add(int a, int b) { return a + b; }\n',
}
const SHARED = ['-shared', '-fPIC', '-g']

afterEach(() => vi.unstubAllEnvs())

async function loadAndAdd(directory, options) {
  const lib = await load({ header: join(directory, 'add.h'), ...options })
  try {
    return lib.add(1, 2)
  } finally {
    lib.$.close()
  }
}

describe('libraries', () => {
  test('loads a .so by path, regardless of its soname, with an $ORIGIN rpath', async () => {
    const directory = createDirectory({
      ...ADD,
      'add.c': 'int one(void);\nint add(int a, int b) { return (a + b) * one(); }',
      'deps/one.c': 'int one(void) { return 1; }',
    })
    runCompiler(directory, [...SHARED, 'deps/one.c', '-o', 'deps/libone.so'])
    runCompiler(directory, [
      ...SHARED,
      'add.c',
      '-Ldeps',
      '-lone',
      '-Wl,-rpath,$ORIGIN/deps,-soname,libelsewhere.so.9',
      '-o',
      'add.so',
    ])
    expect(await loadAndAdd(directory, { library: join(directory, 'add.so') })).toBe(3)
  })

  test("a prebuilt library's symbols take precedence over libc's", async () => {
    const directory = createDirectory({ 'x.c': 'int step(void) { return 7; }' })
    runCompiler(directory, [...SHARED, 'x.c', '-o', 'x.so'])
    expect((await openLibrary({ code: 'int step(void);', library: join(directory, 'x.so') })).step()).toBe(7)
  })

  test('loads a library by linker name, and an archive whose other members do not link', async () => {
    const directory = createDirectory({
      ...ADD,
      'other.c': 'int nowhere(void);\nint other(void) { return nowhere(); }',
    })
    runCompiler(directory, [...SHARED, 'add.c', '-o', 'libshared.so'])
    runCompiler(directory, ['-c', 'add.c', 'other.c'])
    execaSync('ar', ['rcs', 'libstatic.a', 'add.o', 'other.o'], { cwd: directory })
    for (const options of [
      { library: 'shared', ldflags: [`-L${directory}`] },
      { library: 'static', ldflags: ['-L', directory] },
      { library: join(directory, 'libstatic.a') },
    ]) {
      expect(await loadAndAdd(directory, options)).toBe(3)
    }
  })

  test('loads C++ behind an extern "C" header, and runs its destructors at unload', async () => {
    const directory = createDirectory({
      'add.h': '#ifdef __cplusplus\nextern "C"\n#endif\nint add(int a, int b);\n',
      'add.cpp':
        '#include <map>\n#include <string>\n#include "add.h"\nstatic std::map<int, std::string> seen;\nint add(int a, int b) { try { seen[a] = std::string(99, 0); throw a + b; } catch (int sum) { return sum; } }\n',
    })
    expect(
      await loadAndAdd(directory, {
        sources: join(directory, 'add.cpp'),
        cflags: ['-std=c++17'],
        leakKinds: ['definite', 'unload'],
      }),
    ).toBe(3)
  })

  test('accepts strict and optimising flags, defines and include directories', async () => {
    const directory = createDirectory({
      ...ADD,
      'add.c': '#include <extra.h>\nint add(int a, int b) { return a + b + EXTRA + MORE; }\n',
      'inc/extra.h': '#define EXTRA 10\n',
    })
    const cflags = '-std=c89 -pedantic-errors -Wall -Wextra -Werror -O2 -fvisibility=hidden -flto'
    expect(
      await loadAndAdd(directory, {
        sources: join(directory, 'add.c'),
        includeDirs: join(directory, 'inc'),
        defines: { MORE: 100 },
        cflags,
      }),
    ).toBe(113)
  })

  test('env and cwd apply only to the library', async () => {
    const cwd = createDirectory()
    const lib = await openLibrary({
      header: ['<stdlib.h>', '<unistd.h>'],
      env: { GREETING: 'héllo', HOME: undefined },
      cwd,
    })
    expect([lib.getenv('GREETING'), lib.getenv('HOME'), lib.getcwd(Buffer.alloc(500), 500)]).toEqual([
      'héllo',
      null,
      cwd,
    ])
    expect(check(() => expect(lib.setenv('NEW', '1', 1)).toBe(0))).toEqual([])
  })
})

describe('the cache', () => {
  test('detects a change to a source, an included file, a flag or a library', async () => {
    const directory = createDirectory({
      ...ADD,
      'add.c': '#include "k.h"\nint add(int a, int b) { return a + b + K; }',
      'k.h': '#ifndef K\n#define K 1\n#endif',
    })
    const sources = join(directory, 'add.c')
    expect(await loadAndAdd(directory, { sources })).toBe(4)
    writeFiles(directory, { 'k.h': '#ifndef K\n#define K 2\n#endif' })
    expect([
      await loadAndAdd(directory, { sources }),
      await loadAndAdd(directory, { sources, defines: { K: 5 } }),
    ]).toEqual([5, 8])
    for (const result of [6, 7]) {
      writeFiles(directory, { 'add.c': `int add(int a, int b) { return ${result}; }` })
      runCompiler(directory, [...SHARED, 'add.c', '-o', 'add.so'])
      expect([
        await loadAndAdd(directory, { sources }),
        await loadAndAdd(directory, { library: join(directory, 'add.so') }),
      ]).toEqual([result, result])
    }
  })

  test('detects a new header that shadows an old one', async () => {
    const directory = createDirectory({
      ...ADD,
      'add.c': '#include <k.h>\nint add(int a, int b) { return K; }',
      'first/other.txt': '',
      'second/k.h': '#define K 1',
    })
    const options = {
      sources: join(directory, 'add.c'),
      includeDirs: ['first', 'second'].map((name) => join(directory, name)),
    }
    expect(await loadAndAdd(directory, options)).toBe(1)
    writeFiles(directory, { 'first/k.h': '#define K 2' })
    expect(await loadAndAdd(directory, options)).toBe(2)
  })

  test('is safe under concurrent writers, builds nothing twice, and recovers from corruption', async () => {
    const [directory, cache] = [createDirectory(ADD), createDirectory()]
    writeFiles(directory, {
      'main.mjs':
        "import { load } from 'memvet'\nconsole.log((await load({ header: 'add.h', sources: 'add.c' })).add(1, 2))",
    })
    const run = async () => (await runNode(directory, ['main.mjs'], { env: { MEMVET_CACHE: cache } })).all
    expect(await Promise.all([run(), run(), run()])).toEqual(['3', '3', '3'])
    await run()
    const entries = readdirSync(cache)
    expect([await run(), readdirSync(cache)]).toEqual(['3', entries])
    for (const name of readdirSync(cache, { recursive: true }).filter((path) => path.endsWith('library.so')))
      rmSync(join(cache, name))
    expect(await run()).toBe('3')
  })
})

describe('each error has a cause and a hint', () => {
  const directory = createDirectory({
    ...ADD,
    'bad.c': 'int add(int a, int b) {\n  return a +;\n}\n',
    'bad.h': 'int add(int a, nonsense b);\n',
    'needs.h': '#include "gone.h"\n',
    'calls.c': 'int nowhere(void);\nint add(int a, int b) { return nowhere(); }\n',
    'text.so': 'This is no library, though it is long enough to look like one.\n',
  })
  const at = (name) => join(directory, name)

  test.each([
    ['a missing header', { header: at('nope.h') }, 'HEADER_NOT_FOUND', /nope\.h does not exist/],
    ['a missing system header', { header: '<nope.h>' }, 'HEADER_NOT_FOUND', /nope\.h was not found.*includeDirs/],
    ['a missing include', { header: at('needs.h') }, 'HEADER_NOT_FOUND', /gone\.h was not found/],
    ['a missing source', { sources: at('*.cc') }, 'SOURCE_NOT_FOUND', /No source file matches/],
    ['a missing library', { library: at('nope.so') }, 'LIBRARY_NOT_FOUND', /nope\.so does not exist\. Build it/],
    ['a missing linker name', { library: 'nope' }, 'LIBRARY_NOT_FOUND', /"nope" was not found\. Install/],
    ['a missing package', { pkgConfig: 'nope' }, 'LIBRARY_NOT_FOUND', /PKG_CONFIG_PATH/],
    ['a missing symbol', {}, 'SYMBOL_NOT_FOUND', /add is declared.*"library" or "sources"/],
    ['an undefined reference', { sources: at('calls.c') }, 'SYMBOL_NOT_FOUND', /needs the symbol nowhere.*"implement"/],
    ['a file that is no library', { library: at('text.so') }, 'LINK_FAILED', /not a library/],
    ['an error in a source', { sources: at('bad.c') }, 'COMPILE_FAILED', /bad\.c:2:\d+: error/],
    ['an error in a header', { header: at('bad.h') }, 'COMPILE_FAILED', /bad\.h:1:\d+: error/],
    ['an unknown option', { heder: 'x' }, 'INVALID_OPTION', /Unknown option "heder"/],
    ['an option of the wrong type', { timeout: '5' }, 'INVALID_OPTION', /"timeout" must be a positive number/],
    ['settings for an unknown function', { functions: { sub: { free: 'free' } } }, 'INVALID_OPTION', /names sub/],
    ['settings that do not suit', { functions: { add: { free: 'free' } } }, 'INVALID_OPTION', /needs a pointer/],
  ])('%s', async (_, options, code, message) => {
    const error = await loadAndAdd(directory, options).catch((thrown) => thrown)
    expect(error).toBeInstanceOf(MemvetError)
    expect(error).toMatchObject({ code, message: expect.stringMatching(message) })
  })

  test.each([
    ['CC', 'COMPILER_NOT_FOUND'],
    ['MEMVET_VALGRIND', 'VALGRIND_NOT_FOUND'],
  ])('a missing %s', async (variable, code) => {
    vi.stubEnv(variable, at('nope'))
    await expect(loadAndAdd(directory, { sources: at('add.c') })).rejects.toMatchObject({
      code,
      message: expect.stringContaining('apt-get install'),
    })
  })

  test.each(['asan', 'none'])('%s needs no Valgrind', async (checker) => {
    vi.stubEnv('MEMVET_VALGRIND', at('nope'))
    vi.stubEnv('MEMVET_CHECKER', checker)
    expect(await loadAndAdd(directory, { sources: at('add.c') })).toBe(3)
  })
})

test.each(['gcc', 'clang'].flatMap((compiler) => ['memcheck', 'asan', 'none'].map((checker) => [compiler, checker])))(
  '%s builds the %s host without a warning',
  async (compiler, checker) => {
    vi.stubEnv('CC', compiler)
    await expect(buildHost(CHECKERS[checker].hostBuildSpec, ['-Werror'])).resolves.toMatch(/memvet-host$/)
  },
)

test.each(['false', 'true', 'g++', 'gcc --no-such-flag'])(
  'attributes the error to CC=%s, not to the source',
  async (compiler) => {
    const directory = createDirectory({ ...ADD, 'add.c': `${ADD['add.c']}int class;\n` })
    vi.stubEnv('CC', compiler)
    await expect(loadAndAdd(directory, { sources: join(directory, 'add.c') })).rejects.toThrow(
      /cannot compile even the simplest C file. Set CC/,
    )
  },
)
