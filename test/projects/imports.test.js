import { expect, test } from 'vitest'
import { createDirectory } from '../helpers/index.js'
import { createConfigFile, runVitest } from '../helpers/project.js'
import { startWatchMode } from '../helpers/watch.js'

const createCmakeLists = (step) => `cmake_minimum_required(VERSION 3.13)
project(x C)
add_library(cell cell.c)
add_library(twin cell.c)
add_compile_definitions(STEP=${step})
`
const createSource = (extra) => `#include <stdlib.h>
static int made;
struct cell { int value; };
struct cell *cell_new(int value) {
  struct cell *c = malloc(sizeof *c);
  c->value = value;
  made++;
  return c;
}
int cell_take(struct cell *c) {
  int value = c->value;
  free(c);
  return value;
}
int cell_count(void) { return made; }
int cell_step(void) { return STEP + ${extra}; }
`
const LIBRARY = {
  'package.json': '{ "type": "module" }',
  'c/CMakeLists.txt': createCmakeLists(1),
  'c/cell.c': createSource(0),
  'c/make.h': 'struct cell *cell_new(int value);\nint cell_step(void);\n',
  'c/take.h': 'struct cell;\nint cell_take(struct cell *c);\nint cell_count(void);\n',
  'c/twin.h': 'int cell_count(void);\n',
}
const PLUGIN = "project: { dir: 'c', target: 'cell' }, libraries: { 'c/twin.h': { project: { target: 'twin' } } }"
const START = "import { expect, test } from 'vitest'\n"

test('headers of one target share a process, however they are imported, and other targets are isolated', async () => {
  const directory = createDirectory({
    ...LIBRARY,
    ...createConfigFile(PLUGIN),
    'first.js': "import { cell_new } from './c/make.h'\nexport const first = cell_new(5)\nexport { cell_new }",
    'shared.test.js': `${START}import { cell_new, first } from './first.js'
import { cell_count, cell_take } from './c/take.h'
import twin from './c/twin.h'
test('shared', () => expect([cell_take(first), cell_take(cell_new(6)), cell_count(), twin.cell_count()]).toEqual([5, 6, 2, 0]))
test('leaks', () => void cell_new(7))`,
    'early.test.js': `${START}import { cell_new } from './c/make.h'
import { cell_take } from '/c/take.h'
test('early', () => expect(cell_take(cell_new(6))).toBe(6))`,
    'late.test.js': `${START}import { cell_step } from './c/make.h'
test('late', async () => {
  cell_step()
  await import('/c/take.h')
})`,
  })
  const { tests, output } = await runVitest(directory)
  expect(tests, output).toMatchObject({
    shared: { status: 'passed' },
    leaks: { status: 'failed', text: expect.stringContaining('leaked 4 bytes') },
    early: { status: 'passed' },
    late: { status: 'failed', text: expect.stringContaining('cannot join that process now') },
  })
})

test('watch mode follows sources and build files, through a failure of each', async () => {
  const step = `${START}import { cell_step } from './c/make.h'\ntest('step', () => console.log('step is', cell_step()))`
  const afterSaving = startWatchMode(createDirectory({ ...LIBRARY, ...createConfigFile(PLUGIN), 'step.test.js': step }))
  expect(await afterSaving({})).toContain('step is 1')
  expect(await afterSaving({ 'c/CMakeLists.txt': 'oops(' })).toContain('CMake Error')
  expect(await afterSaving({ 'c/CMakeLists.txt': createCmakeLists(2) })).toContain('step is 2')
  expect(await afterSaving({ 'c/cell.c': createSource(')') })).toContain('does not build')
  expect(await afterSaving({ 'c/cell.c': createSource(10) })).toContain('step is 12')
})
