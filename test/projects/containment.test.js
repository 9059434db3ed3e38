import { linkSync, lstatSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { execaSync } from 'execa'
import { check } from 'memvet'
import { expect, test } from 'vitest'
import { createDirectory, openLibrary, runCompiler, writeFiles } from '../helpers/index.js'
import { createBuildFiles, SYSTEMS } from './shapes.js'

function describeFiles(root) {
  return readdirSync(root, { recursive: true }).map((name) => {
    const stats = lstatSync(join(root, name))
    const content = stats.isFile() ? readFileSync(join(root, name), 'latin1') : undefined
    return [name, stats.mode, stats.nlink, stats.mtimeMs, stats.ctimeMs, content]
  })
}

function openProject(dir, { args, checker = 'none' } = {}) {
  return openLibrary({ header: join(dir, 'value.h'), project: { dir, args }, checker })
}

const VALUE = { 'value.h': 'int get_value(void);\n', 'value.c': 'int get_value(void) { return 1; }\n' }

test.each(SYSTEMS)('a %s build reads back each of its writes, and changes no file of the user', async (system) => {
  const root = createDirectory()
  const dir = join(root, 'project')
  const paths = [
    ...['absolute-link', 'relative-link', 'outside-link/a', 'inside-link/a', 'hard-link', 'dangling-link'],
    ...['../sibling/b', '.git/refs/head', 'node_modules/a', `${dir}/inside/b`, `${root}/sibling/c`],
  ]
  const script = `set -e
for path in ${paths.join(' ')}; do echo built >> $path; test "$(tail -n 1 $path)" = built; done
test "$(cat ../sibling/a)" = "$(printf 'user\\nbuilt')"
test "$(tail -n 1 inside/b)" = built
ln ../sibling/d linked-by-build; echo built > linked-by-build
chmod 600 ../sibling/e; touch ../sibling/e
env -i ../overwrite ../sibling/f; test "$(cat ../sibling/f)" = built
mv ../sibling/nested ../moved; test ! -e ../sibling/nested; test "$(ls ../moved)" = a
rm -r ${root}/removed; test ! -e ../removed; mkdir ../removed; test -z "$(ls ../removed)"
mkdir -p ${root}/created/deep; cd ${root}/created/deep
echo '#define RESULT 7' > result.h`
  const userFiles = ['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'nested/a'].map((name) => `sibling/${name}`)
  userFiles.push(
    'removed/a',
    ...['inside/a', 'inside/b', '.git/refs/head', 'node_modules/a'].map((name) => `project/${name}`),
  )
  writeFiles(root, Object.fromEntries(userFiles.map((name) => [name, 'user\n'])))
  writeFiles(root, {
    'overwrite.c': '#include <stdio.h>\nint main(int n, char **v) { fputs("built", fopen(v[1], "w")); }',
  })
  runCompiler(root, ['-static', 'overwrite.c', '-o', 'overwrite'])
  writeFiles(dir, {
    ...createBuildFiles(system),
    ...VALUE,
    'value.c': '#include "../created/deep/result.h"\nint get_value(void) { return RESULT; }\n',
    'configure.sh': script,
    'generate.sh': `echo built > ${dir}/inside/a; echo built > ${root}/sibling/b; echo 'int generated;' > "$1"`,
  })
  symlinkSync(join(root, 'sibling/g'), join(dir, 'absolute-link'))
  symlinkSync('../sibling/h', join(dir, 'relative-link'))
  symlinkSync('../sibling/missing', join(dir, 'dangling-link'))
  symlinkSync(join(root, 'sibling'), join(dir, 'outside-link'))
  symlinkSync(join(dir, 'inside'), join(dir, 'inside-link'))
  linkSync(join(root, 'sibling/c'), join(dir, 'hard-link'))
  const before = describeFiles(root)
  expect((await openProject(dir)).get_value()).toBe(7)
  expect(describeFiles(root)).toEqual(before)
})

test('a write that cannot be redirected is stopped, and the error names its path', async () => {
  const root = createDirectory({ 'data.txt': 'user\n' })
  const script = `python3 -c 'import os; os.fchmod(os.open("../data.txt", os.O_RDONLY), 0o600)'`
  writeFiles(join(root, 'project'), { ...createBuildFiles('cmake'), ...VALUE, 'configure.sh': script })
  const before = describeFiles(root)
  await expect(openProject(join(root, 'project'))).rejects.toThrow(`stopped before it changed ${root}/data.txt`)
  expect(describeFiles(root)).toEqual(before)
})

test('an option can name an output directory in the tree, and a prebuilt library in a build directory', async () => {
  const dir = createDirectory({
    ...VALUE,
    'value.c': 'int get_base(void);\nint get_value(void) { return get_base(); }\n',
    'build/CMakeCache.txt': '',
    'build/base.c': 'int get_base(void) { return 5; }\n',
    'CMakeLists.txt': `cmake_minimum_required(VERSION 3.21)
project(value C)
add_library(value SHARED value.c)
target_link_libraries(value PRIVATE \${BASE})`,
  })
  runCompiler(dir, ['-shared', '-fPIC', 'build/base.c', '-o', 'build/libbase.so'])
  const before = describeFiles(dir)
  const args = [`-DBASE=${dir}/build/libbase.so`, `-DCMAKE_LIBRARY_OUTPUT_DIRECTORY=${dir}/lib`]
  expect((await openProject(dir, { args })).get_value()).toBe(5)
  expect(describeFiles(dir)).toEqual(before)
})

test('a tree that Autotools has configured and built in place is neither used nor changed', async () => {
  const dir = createDirectory({ ...createBuildFiles('autotools'), ...VALUE })
  execaSync('sh', ['-c', 'autoreconf --install && ./configure && make'], { cwd: dir })
  writeFiles(dir, { 'value.c': 'int get_value(void) { return 2; }\n' })
  const before = describeFiles(dir)
  expect((await openProject(dir)).get_value()).toBe(2)
  expect(describeFiles(dir)).toEqual(before)
})

test.each([
  ['beside its includer, over an outdated one', 'config.h', 'config.h', { 'config.h': '#define SIZE 4\n' }],
  ['elsewhere, after an outdated one is removed', 'config.h', 'include/config.h', { 'config.h': '#define SIZE 4\n' }],
  ['above its includer', '../config.h', '../config.h', {}],
])('a header that is generated %s is read as the build wrote it', async (_, include, output, outdatedFiles) => {
  const dir = join(createDirectory(), 'project')
  writeFiles(dir, {
    ...createBuildFiles('cmake', 'include_directories(include)'),
    ...outdatedFiles,
    'configure.sh': `rm -f config.h; mkdir include; echo '#define SIZE 16' > ${output}`,
    'value.h': `#include "${include}"\ntypedef struct { char bytes[SIZE]; } buffer;\nvoid fill(buffer *b, int extra);\n`,
    'value.c': '#include "value.h"\nvoid fill(buffer *b, int extra) { b->bytes[SIZE - 1 + extra] = 0; }\n',
  })
  const lib = await openProject(dir, { checker: 'memcheck' })
  expect(check(() => lib.fill(lib.$.new('buffer'), 0))).toEqual([])
  expect(check(() => lib.fill(lib.$.new('buffer'), 1))).toMatchObject([{ kind: 'invalid-write' }])
})

test.each(SYSTEMS)('%s builds in a directory with special characters, and findings name it', async (system) => {
  const parent = join(createDirectory(), system === 'meson' ? "user's (é) & $x" : `user's "(é)" & $x;#[1]`)
  const dir = join(parent, 'my project')
  writeFiles(parent, { 'size.h': '#define SIZE 4\n' })
  writeFiles(dir, {
    ...createBuildFiles(system),
    ...VALUE,
    'value.c': '#include <stdlib.h>\n#include "../size.h"\nint get_value(void) { return !malloc(SIZE); }\n',
  })
  const lib = await openProject(dir, { checker: 'memcheck' })
  const [{ stack }] = check(() => lib.get_value())
  expect(stack).toContainEqual(expect.objectContaining({ file: join(dir, 'value.c'), line: 3 }))
})

test('the error names a character that Meson cannot handle in a path', async () => {
  const dir = join(createDirectory(), 'a|b')
  writeFiles(dir, { ...createBuildFiles('meson'), ...VALUE })
  await expect(openProject(dir)).rejects.toThrow(`${dir} contains "|"`)
})

test.each([
  [
    'cmake',
    { 'configure.sh': 'echo "error: harmless"; seq 200; echo "frob is missing" >&2; exit 1' },
    'frob is missing',
  ],
  ['meson', { 'generate.sh': 'echo "frob is missing" >&2; exit 1' }, 'frob is missing'],
  ['autotools', { 'configure.sh': 'printf "checking for frob... "; echo "error: no frob" >&2; exit 1' }, 'no frob'],
  ['autotools', {}, /unrecognized .*-fno-such-flag|unknown argument/, 'CFLAGS=-fno-such-flag'],
])("a failed %s build shows the tool's cause (%#)", async (system, files, cause, args) => {
  const dir = createDirectory({ ...createBuildFiles(system), ...VALUE, ...files })
  await expect(openProject(dir, { args })).rejects.toThrow(cause)
})
