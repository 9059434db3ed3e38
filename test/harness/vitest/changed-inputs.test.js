import { rmSync, utimesSync } from 'node:fs'
import { basename, join } from 'node:path'
import { execaSync } from 'execa'
import { expect, test } from 'vitest'
import { createDirectory, readText, runCompiler, runNode, writeFiles } from '../../helpers/index.js'
import { createConfigFile, vitestPath } from '../../helpers/project.js'

const START = "import { test } from 'vitest'\n"
const PROGRAM = 'int main(void) { return 0; }\n'

function createLibrary(name) {
  return {
    [`${name}.h`]: `int ${name}(void);\n`,
    [`${name}.c`]: `#include "${name}.table"\nint ${name}(void) { return VALUE; }\n`,
    [`${name}.table`]: '#define VALUE 1\n',
  }
}

function createRepository(files, plugin, testOptions = '') {
  const directory = createDirectory({
    'package.json': '{ "type": "module" }',
    '.gitignore': '*.so\n*.bin\n*.d.h.ts\nresults.json\nnode_modules\n',
    'node_modules/.keep': '',
    'plain.test.js': `${START}test('plain', () => {})`,
    ...createConfigFile(plugin, testOptions),
    ...files,
  })
  const commit = () => {
    for (const args of [['init'], ['add', '.'], ['-c', 'user.name=a', '-c', 'user.email=a@b', 'commit', '-m', 'step']])
      execaSync('git', args, { cwd: directory })
  }
  commit()
  /** Returns the names of the files that ran, and the exit status. */
  const run = async (...args) => {
    const reporter = ['--reporter=json', '--outputFile=results.json', '--passWithNoTests']
    const { exitCode } = await runNode(directory, [vitestPath, ...args, '--run', ...reporter])
    const names = JSON.parse(readText(directory, 'results.json')).testResults.map(
      ({ name }) => basename(name).split('.')[0],
    )
    return `${names.sort().join(' ')}: ${exitCode}`
  }
  const append = (name, text = '\n') => writeFiles(directory, { [name]: readText(directory, name) + text })
  return { directory, commit, run, append }
}

const LIBRARIES = {
  ...createLibrary('imported'),
  ...createLibrary('loaded'),
  'imported.test.js': `${START}import { imported } from './imported.h'\ntest('imported', () => void imported())`,
  'helper.js': `import { load } from 'memvet'
export const open = (name) => load({ header: name + '.h', sources: [name + '*.c'], suppressions: 'known.supp' })`,
  'loaded.test.js': `${START}import { open } from './helper.js'\ntest('loaded', async () => void (await open('loaded')).loaded())`,
  'known.supp': '',
}
const LEAK = '#include <stdlib.h>\n#undef VALUE\n#define VALUE !malloc(9)\n'

test('--sinceLastRun runs the tests whose C inputs changed, and no others', async () => {
  const { directory, run, append } = createRepository(LIBRARIES)
  const runSinceLast = () => run('--sinceLastRun')
  expect(await runSinceLast()).toBe('imported loaded plain: 0')
  expect(await runSinceLast()).toBe(': 0')
  append('imported.table', LEAK)
  utimesSync(join(directory, 'imported.table'), 1, 1)
  expect(await runSinceLast()).toBe('imported: 1')
  writeFiles(directory, { ...createLibrary('imported'), 'loaded-more.c': 'int more;\n' })
  expect(await runSinceLast()).toBe('imported loaded: 0')
  append('known.supp')
  expect(await runSinceLast()).toBe('loaded: 0')
})

test('--changed and related run a test whose inputs are unknown, and leave it out once they are known', async () => {
  const { directory, commit, run, append } = createRepository(LIBRARIES)
  append('imported.table')
  expect(await run('--changed')).toBe('imported loaded: 0')
  expect(await run('--changed')).toBe('imported: 0')
  expect(await run('related', 'loaded.table')).toBe('loaded: 0')
  // What was recorded does not hold for other code.
  writeFiles(directory, {
    'loaded.test.js': LIBRARIES['loaded.test.js'].replace("open('loaded')).loaded", "open('imported')).imported"),
  })
  commit()
  append('imported.table', LEAK)
  expect(await run('--changed')).toBe('imported loaded: 1')
})

test("a project's build files, a generator's input and an ignored prebuilt library are inputs", async () => {
  const files = {
    'c/CMakeLists.txt': `cmake_minimum_required(VERSION 3.21)
project(built C)
configure_file(built.txt built.c)
add_library(built built.c)`,
    'c/built.h': 'int built(void);\n',
    'c/built.txt': 'int built(void) { return 1; }\n',
    'built.test.js': `${START}import { built } from './c/built.h'\ntest('built', () => void built())`,
    'prebuilt.h': 'int prebuilt(void);\n',
    'source.c': 'int prebuilt(void) { return 1; }\n',
    'prebuilt.test.js': `${START}import { prebuilt } from './prebuilt.h'\ntest('prebuilt', () => void prebuilt())`,
  }
  const { directory, run, append } = createRepository(files, "libraries: { 'c/built.h': { project: { dir: 'c' } } }")
  const compile = (level) => runCompiler(directory, ['-shared', level, 'source.c', '-o', 'libprebuilt.so'])
  compile('-O0')
  expect(await run('related', 'c/CMakeLists.txt')).toBe('built: 0')
  append('c/built.txt')
  expect(await run('--changed')).toBe('built prebuilt: 0')
  expect(await run('--changed')).toBe('built: 0')
  compile('-O1')
  expect(await run('--changed')).toBe('built prebuilt: 0')
})

test('a C test runs when its program or a library of it is rebuilt, or when any source changed', async () => {
  const files = {
    'alone.c': PROGRAM,
    'linked.c': 'int part(void);\nint main(void) { return part(); }\n',
    ...createLibrary('part'),
  }
  files['part.table'] = '#define VALUE 0\n'
  const { directory, run, append } = createRepository(files, "cTests: ['alone.bin', 'linked.bin']")
  const compilePart = () => runCompiler(directory, ['-g', '-shared', '-fPIC', 'part.c', '-o', 'libpart.so'])
  compilePart()
  runCompiler(directory, ['alone.c', '-o', 'alone.bin'])
  runCompiler(directory, ['linked.c', '-L.', '-lpart', '-Wl,-rpath,$ORIGIN', '-o', 'linked.bin'])
  expect(await run('--sinceLastRun')).toBe('alone linked plain: 0')
  expect(await run('related', 'plain.test.js')).toBe('plain: 0')
  append('part.table', LEAK)
  compilePart()
  expect(await run('--sinceLastRun')).toBe('linked: 1')
  rmSync(join(directory, 'node_modules'), { recursive: true })
  expect(await run('related', 'part.table')).toBe('alone linked: 1')
})
