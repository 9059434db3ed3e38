import { chmodSync, readdirSync, renameSync, rmSync, statSync, symlinkSync, utimesSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { execaSync } from 'execa'
import { afterEach, expect, test, vi } from 'vitest'
import { findProgram } from '../../src/system/find-program.ts'
import { createDirectory, openLibrary, readText, writeFiles } from '../helpers/index.js'
import { createBuildFiles, SYSTEMS } from './shapes.js'

afterEach(() => vi.unstubAllEnvs())

const DEFINITIONS = ['OPTION', 'TOOLCHAIN', 'WRAPPED', 'GLOBBED'].map(
  (name) => `#ifndef ${name}\n#define ${name} 0\n#endif\n`,
)
const FILES = {
  'value.h': 'const char *describe(void), *get_build_id(void);\n',
  'value.c': `#include "platform/size.h"
#include "configured.h"
#include "../outside/limit.h"
${DEFINITIONS.join('')}
#define QUOTE(...) #__VA_ARGS__
#define EXPAND(...) QUOTE(__VA_ARGS__)
extern const char generated[];
int sprintf(char *, const char *, ...);
const char *describe(void) {
  static char text[500];
  sprintf(text, "first %s %s", EXPAND(SIZE CONFIGURED LIMIT OPTION TOOLCHAIN WRAPPED GLOBBED), generated);
  return text;
}
const char *get_build_id(void) { return BUILD_ID; }
`,
  'large/size.h': '#define SIZE 8\n',
  'small/size.h': '#define SIZE 4\n',
  'data/one.txt': '',
  'data/CMakeLists.txt': '',
  'hook.sh': '',
  VERSION: '1.0',
  'table.txt': 'ten',
}
const SCRIPTS = {
  'configure.sh': `echo "#define CONFIGURED $(cat VERSION ../outside/vendor) $(echo data/*) $FLAVOUR $(test -e ENABLE && echo on)\\
 $(test -x hook.sh && echo hook) $(probe-tool)
#define BUILD_ID \\"$(date +%s%N)\\"" > configured.h`,
  'generate.sh': `echo "const char generated[] = \\"$(cat "$(dirname "$0")/table.txt")\\";" > "$1"`,
}
const OPTION_FILES = {
  cmake: (value) =>
    createBuildFiles(
      'cmake',
      `${value ? `set(OPTION ${value} CACHE STRING "")` : ''}
file(GLOB more globbed*.c)
list(LENGTH more count)
add_compile_definitions(GLOBBED=\${count})
if(OPTION)
  add_compile_definitions(OPTION=\${OPTION})
endif()`,
    ),
  meson: (value) => ({
    ...createBuildFiles('meson', "add_project_arguments('-DOPTION=' + get_option('option'), language: 'c')"),
    'meson_options.txt': `option('option', type: 'string', value: '${value}')`,
  }),
  autotools: (value) => createBuildFiles('autotools', `AC_DEFINE([OPTION], [${value}])`),
}

function createProject(system, args) {
  const root = createDirectory({ 'outside/limit.h': '#define LIMIT 1\n', 'outside/vendor': 'a', 'toolchain.cmake': '' })
  const dir = join(root, 'project')
  const writeProgram = (name, text) => {
    writeFiles(root, { [name]: `#!/bin/sh\n${text}\n` })
    chmodSync(join(root, name), 0o755)
  }
  const setOption = (value) => writeFiles(dir, { ...OPTION_FILES[system](value), ...SCRIPTS })
  writeFiles(dir, FILES)
  setOption(1)
  symlinkSync('large', join(dir, 'platform'))
  writeProgram('bin/probe-tool', 'echo old')
  const prependToPath = (name) => vi.stubEnv('PATH', `${join(root, name)}${delimiter}${process.env.PATH}`)
  prependToPath('bin')
  const loadProject = async () => {
    const lib = await openLibrary({
      header: join(dir, 'value.h'),
      project: { dir, args: args?.(root) },
      checker: 'none',
    })
    return { text: lib.describe(), buildId: lib.get_build_id() }
  }
  /** The file keeps its size, and gets an old time. */
  const edit = (name, from, to) => {
    writeFiles(dir, { [name]: readText(dir, name).replace(from, to) })
    utimesSync(join(dir, name), 1, 1)
  }
  return { root, dir, loadProject, edit, setOption, writeProgram, prependToPath }
}

/** Keeps memvet's own helpers, which take longer to compile than these projects. */
const referenceCache = createDirectory()
function clearReferenceCache() {
  for (const name of readdirSync(referenceCache).filter((entry) => !/^(helper|host)-/.test(entry)))
    rmSync(join(referenceCache, name), { recursive: true })
}

const CHANGES = {
  'an option default': ({ setOption }) => setOption(2),
  'a symbolic link': ({ dir }) => {
    rmSync(join(dir, 'platform'))
    symlinkSync('small', join(dir, 'platform'))
  },
  'an environment variable': () => vi.stubEnv('FLAVOUR', 'mint'),
  'a file that the configure step reads': ({ edit }) => edit('VERSION', '1.0', '2.0'),
  'a file in a listed directory': ({ dir }) => renameSync(join(dir, 'data/one.txt'), join(dir, 'data/two.txt')),
  "a generator's undeclared input": ({ edit }) => edit('table.txt', 'ten', 'six'),
}
const CMAKE_CHANGES = {
  'a removed option': ({ setOption }) => setOption(''),
  'the same size and time': ({ edit }) => edit('VERSION', '2.0', '3.0'),
  'a file that was absent': ({ dir }) => writeFiles(dir, { ENABLE: '' }),
  'a mode': ({ dir }) => chmodSync(join(dir, 'hook.sh'), 0o755),
  'an added source': ({ dir }) => writeFiles(dir, { 'globbed.c': 'int globbed;\n' }),
  'a removed source': ({ dir }) => rmSync(join(dir, 'globbed.c')),
  'a header outside the tree': ({ edit }) => edit('../outside/limit.h', '1', '2'),
  'a data file outside the tree': ({ edit }) => edit('../outside/vendor', 'a', 'b'),
  'the toolchain file': ({ root }) => writeFiles(root, { 'toolchain.cmake': 'set(CMAKE_C_FLAGS_INIT -DTOOLCHAIN=1)' }),
  'a program that the build runs': ({ writeProgram }) => writeProgram('bin/probe-tool', 'echo new'),
  'the build tool': ({ writeProgram, prependToPath }) => {
    writeProgram('other-bin/cmake', `CFLAGS=-DWRAPPED=1 exec ${findProgram('cmake')} "$@"`)
    prependToPath('other-bin')
  },
}

test.each(SYSTEMS)(
  'after each change, a %s build gives what an empty cache gives',
  { timeout: 600_000 },
  async (system) => {
    const project = createProject(
      system,
      system === 'cmake' ? (root) => `--toolchain ${root}/toolchain.cmake` : undefined,
    )
    let previous = await project.loadProject()
    for (const [name, applyChange] of Object.entries({ ...CHANGES, ...(system === 'cmake' && CMAKE_CHANGES) })) {
      applyChange(project)
      const cached = await project.loadProject()
      const usualCache = process.env.MEMVET_CACHE
      clearReferenceCache()
      vi.stubEnv('MEMVET_CACHE', referenceCache)
      const fresh = await project.loadProject()
      vi.stubEnv('MEMVET_CACHE', usualCache)
      expect(fresh.buildId, name).not.toBe(cached.buildId)
      expect(fresh.text, name).not.toBe(previous.text)
      expect(cached.text, name).toBe(fresh.text)
      previous = fresh
    }
  },
)

test.each(SYSTEMS)('%s is not configured again for an edit of a source or of an unrelated input', async (system) => {
  const { dir, loadProject, edit } = createProject(system)
  const { buildId } = await loadProject()
  writeFiles(dir, { 'value.test.js': '', 'output.txt': '', '.value.c.swp': '' })
  vi.stubEnv('UNRELATED', '1')
  edit('value.c', 'first', 'again')
  expect(await loadProject()).toEqual({ buildId, text: expect.stringMatching(/^again 8/) })
  edit('large/size.h', '8', ')')
  edit('other.c', 'int', 'oops')
  await expect(loadProject()).rejects.toThrow('oops')
  edit('other.c', 'oops', 'int')
  edit('large/size.h', ')', '9')
  expect(await loadProject()).toEqual({ buildId, text: expect.stringMatching(/^again 9/) })
})

test('a prebuilt library that only memvet links is taken as it is now', async () => {
  const dir = createDirectory({
    ...createBuildFiles('autotools', 'LIBS="$PWD/vendor/libbase.a"'),
    'value.h': 'int get_value(void);\n',
    'value.c': 'int get_base(void);\nint get_value(void) { return get_base(); }\n',
  })
  for (const base of [1, 2]) {
    writeFiles(dir, { 'vendor/base.c': `int get_base(void) { return ${base}; }\n` })
    execaSync('sh', ['-c', 'cc -fPIC -c base.c && ar rc libbase.a base.o'], { cwd: join(dir, 'vendor') })
    const lib = await openLibrary({ header: join(dir, 'value.h'), project: { dir }, checker: 'none' })
    expect(lib.get_value()).toBe(base)
  }
})

test("a generator's partial output is not used after it has failed", async () => {
  const { dir, loadProject } = createProject('autotools')
  writeFiles(dir, { 'generate.sh': `${SCRIPTS['generate.sh']}; echo "generator failed" >&2; exit 1` })
  for (let attempt = 0; attempt < 2; attempt++) await expect(loadProject()).rejects.toThrow('generator failed')
})

test('a version from git follows commits and the dirty flag, and further edits stay incremental', async () => {
  const { root, loadProject, edit, writeProgram } = createProject('cmake')
  const git = (...args) => execaSync('git', ['-c', 'user.name=a', '-c', 'user.email=a@b', ...args], { cwd: root })
  writeProgram('bin/probe-tool', 'git describe --tags --dirty')
  for (const command of ['init', 'add .', 'commit -m one', 'tag v1']) git(...command.split(' '))
  const indexTime = statSync(join(root, '.git/index')).ctimeMs
  expect((await loadProject()).text).toContain(' v1 ')
  edit('value.c', 'first', 'again')
  const { text, buildId } = await loadProject()
  expect(text).toContain(' v1-dirty ')
  edit('value.c', 'again', 'third')
  expect(await loadProject()).toEqual({ buildId, text: expect.stringMatching(/^third/) })
  expect(statSync(join(root, '.git/index')).ctimeMs).toBe(indexTime)
  for (const command of ['commit -am two', 'tag v2']) git(...command.split(' '))
  expect((await loadProject()).text).toContain(' v2 ')
})
