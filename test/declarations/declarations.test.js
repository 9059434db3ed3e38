import { join } from 'node:path'
import { expect, test } from 'vitest'
import { createDirectory, createTsconfig, fixtures, readText, runCli, runTsc } from '../helpers/index.js'

const PROJECT = {
  'package.json': '{ "type": "module" }',
  'tsconfig.json': createTsconfig({ module: 'nodenext', target: 'esnext', types: ['node'] }),
}

const HEADER = `#include <stddef.h>
#include <stdint.h>
/** Adds two numbers. */
int add(int a, int b);
typedef struct stack stack;
typedef struct point { int x, y; const char *name; struct point *next; } point;
stack *stack_new(void);
void stack_free(stack *s);
point middle(const point *points, size_t count);
void each(void (*visit)(const char *name, int value));
const char *name_of(int in, ...);
void fill(uint8_t *bytes, char **out);
int delete(int);
enum { FIRST };
#define VERSION "1"
extern int counter;
size_t length(void);
int *level_location(void);
#define LEVEL (*level_location())
#define SUM(in, ...) add(in, __VA_ARGS__)
`
const USE = `import { load, type Pointer } from 'memvet'
import type { Api, point } from './add.h'
const lib = await load<Api>({ header: 'add.h' })
const same = await load<typeof import('./add.h')>({ header: 'add.h' })
const results: [number, number, string, string | null, string | undefined, point] = [lib.add(1, 2), same.delete(lib.FIRST), lib.VERSION, lib.name_of(1, 'x'), lib.add.doc, lib.middle([{ x: 1, name: 'a' }], 1)]
const raw: Pointer<number> = lib.$.raw.name_of(1)
lib.stack_free(lib.stack_new())
lib.stack_free(null)
lib.middle(lib.$.new('point', { x: 1 }), 1n).next.value.name = 'b'
lib.each((name, value) => name.length + value)
lib.fill(new Uint8Array(1), [null])
lib.counter = same.counter = 2
lib.LEVEL = lib.length() + same.LEVEL
lib.counter = lib.SUM(lib.$.token('1'), 2)
using untyped = await load({ header: 'add.h' })
untyped.anything(1).at.all
// @ts-expect-error
lib.add('1', 2)
// @ts-expect-error
lib.add(1)
// @ts-expect-error
lib.nothing()
// @ts-expect-error
lib.middle(lib.stack_new(), 1)
// @ts-expect-error
lib.stack_free({})
// @ts-expect-error
lib.middle({ z: 1 }, 1)
// @ts-expect-error
lib.fill(new Int32Array(1), null)
// @ts-expect-error
lib.each((name: number) => name)
`

test('declarations carry names and comments, and a wrong argument fails tsc', async () => {
  const directory = createDirectory({ ...PROJECT, 'add.h': HEADER, 'use.ts': USE })
  expect((await runCli(directory, ['types', 'add.h'])).exitCode).toBe(0)
  expect(readText(directory, 'add.d.h.ts')).toContain(
    '/** Adds two numbers. */\nexport function add(a: number, b: number): number',
  )
  expect((await runTsc(directory)).all).toBe('')
})

test('directives are reflected in the types', async () => {
  const use = `import { cat, type Api, Rectangle, Tally, get_area, zeros } from './shapes.h'
using rectangle = new Rectangle(2, 5)
rectangle.width = rectangle.get_area() + get_area(rectangle)
const results: [Tally, string | null, Uint8Array | null] = [new Tally(1).counter_copy(), cat('a', 'b'), zeros(1)]
// @ts-expect-error
type Hidden = Api['secret']
// @ts-expect-error
new Rectangle('2', 5)
`
  const directory = createDirectory({ ...PROJECT, 'shapes.h': readText(join(fixtures, 'shapes.h')), 'use.ts': use })
  await runCli(directory, ['types', 'shapes.h'])
  expect((await runTsc(directory)).all).toBe('')
})

test('the declarations of real headers compile', async () => {
  const directory = createDirectory(PROJECT)
  const headers = [
    'zlib.h',
    'sqlite3.h',
    'expat.h',
    'yaml.h',
    'cjson/cJSON.h',
    'stdlib.h',
    'stdio.h',
    'math.h',
    'signal.h',
    'sys/stat.h',
    'sys/socket.h',
  ]
  expect((await runCli(directory, ['types', ...headers.map((name) => `<${name}>`)])).stdout.split('\n')).toHaveLength(
    headers.length,
  )
  expect((await runTsc(directory)).all).toBe('')
})

test('does not overwrite a file that memvet did not generate', async () => {
  const directory = createDirectory({ 'add.h': HEADER, 'add.d.h.ts': 'mine' })
  expect([(await runCli(directory, ['types', 'add.h'])).exitCode, readText(directory, 'add.d.h.ts')]).toEqual([
    2,
    'mine',
  ])
})
