import { join } from 'node:path'
import { load } from 'memvet'
import { describe, expect, test } from 'vitest'
import { expectRejection, openWithCompiler } from '../helpers/compilers.js'
import { captureError, createDirectory, createTsconfig, openC, readText, runCli, runTsc } from '../helpers/index.js'

const generateLines = (count, line) =>
  Array.from({ length: count }, (_, index) => `${line(index, index + 1)}\n`).join('')

const DOUBLING = {
  pointers: (n) =>
    `typedef void (*p0)(int);\n${generateLines(n, (a, b) => `typedef void (*p${b})(p${a}, p${a});`)}int f(p${n});\n`,
  functions: (n) =>
    `typedef void t0(int);\n${generateLines(n, (a, b) => `typedef t${a} *t${b}(t${a}, t${a});`)}int g(t${n});\n`,
  arrays: (n) =>
    `typedef int a0;\n${generateLines(n, (a, b) => `typedef void (*a${b}[1])(a${a}, a${a});`)}int h(a${n});\n`,
  typeofs: (n) =>
    `void o0(int);\n${generateLines(n, (a, b) => `void o${b}(__typeof__(o${a}) *, __typeof__(o${a}) *);`)}`,
}
const generateDoublingTypes = (levels) =>
  Object.values(DOUBLING)
    .map((write) => write(levels))
    .join('')

test('types with shared subtypes produce declarations that grow linearly, and compile', async () => {
  const directory = createDirectory({
    'package.json': '{ "type": "module" }',
    'tsconfig.json': createTsconfig({ module: 'nodenext', types: ['node'] }),
    'small.h': generateDoublingTypes(20),
    'large.h': generateDoublingTypes(40),
    'use.ts': "import { f } from './small.h'\nf((a) => a(null, null))\n// @ts-expect-error\nf((a) => a(1, null))\n",
  })
  expect((await runCli(directory, ['types', 'small.h', 'large.h'])).exitCode).toBe(0)
  expect(readText(directory, 'large.d.h.ts').length).toBeLessThan(2.5 * readText(directory, 'small.d.h.ts').length)
  expect((await runTsc(directory)).all).toBe('')
})

const NESTED = {
  parentheses: (n) => `static int ${'('.repeat(n)}x${')'.repeat(n)}(void) { return 1; }`,
  parameters: (n) => `int x(${'int (*)('.repeat(n)}int${')'.repeat(n)});`,
  typeof: (n) => `extern ${'__typeof__('.repeat(n)}int${')'.repeat(n)} x;`,
  'struct bodies': (n) => `${'struct { '.repeat(n)}int x;${' } x;'.repeat(n)}`,
  pointers: (n) => `extern int ${'*'.repeat(n)}x;`,
  arrays: (n) => `extern int x${'[1]'.repeat(n)};`,
  typedefs: (n) => `typedef int t0;\n${generateLines(n, (a, b) => `typedef t${a} t${b};`)}`,
  structs: (n) => `struct s0 { int x; };\n${generateLines(n, (a, b) => `struct s${b} { struct s${a} x; };`)}`,
  'structs named ahead': (n) =>
    `${generateLines(n + 1, (a) => `typedef struct s${a} t${a};`)}struct s0 { int x; };\n${generateLines(n, (a, b) => `struct s${b} { t${a} x; };`)}`,
}

test.each(Object.keys(NESTED))('%s nested beyond the limit are rejected, with the line number', async (kind) => {
  const header = join(createDirectory({ 'deep.h': NESTED[kind](20_000) }), 'deep.h')
  const error = await load({ header }).catch((thrown) => thrown)
  expect([error.code, error.message]).toEqual([
    'LIMIT_EXCEEDED',
    expect.stringMatching(/deep\.h:\d+: .*(256|1024) deep/),
  ])
})

describe('up to the limits', async () => {
  const header = [
    NESTED.parentheses(250),
    NESTED.typedefs(1020),
    NESTED.structs(1020),
    'static t1020 echo(t1020 n) { return n; }',
    'static struct s1020 same(struct s1020 s) { return s; }',
    `static int ${'*'.repeat(1020)}stars, cube${'[1]'.repeat(1020)};`,
    DOUBLING.arrays(40),
    // In reverse order, so that the longest chain is visited first.
    generateLines(20_000, (a, b) => `#define DOWN${a} DOWN${b}`).replace(/DOWN20000/, 'undefined_name'),
    `#define UP0 1\n${generateLines(1030, (a, b) => `#define UP${b} UP${a}`)}`,
    `#define TWICE(x) (x + x)\n#define NESTED ${'TWICE('.repeat(40)}1${')'.repeat(40)}`,
    `#define BRACKETS ${'('.repeat(20_000)}1${')'.repeat(20_000)}`,
    `#define WIDE0 unknown\n${generateLines(60, (a, b) => `#define WIDE${b} (WIDE${a} + WIDE${a})`)}`,
  ].join('\n')
  const lib = await openWithCompiler('gcc', { header })

  test('deep types work', async () => {
    expect([lib.x(), lib.echo(3), lib.stars, lib.cube.length, lib.UP1000]).toEqual([1, 3, null, 1, 1])
    expect(Object.keys(lib.same(lib.same({})))).toEqual(['x'])
    const directory = createDirectory({ 'x.h': header })
    expect((await runCli(directory, ['types', 'x.h'])).all).toBe('Wrote x.d.h.ts')
    expect(readText(directory, 'x.d.h.ts').length).toBeLessThan(header.length)
  })

  test('a message about a very large type is short', () => {
    expect(captureError(() => lib.h()).message.length).toBeLessThan(5000)
  })

  test.each(['DOWN0', 'UP1030', 'NESTED', 'BRACKETS', 'WIDE60'])(
    'rejects the macro %s without affecting other declarations',
    (name) => {
      expectRejection(() => lib[name], new RegExp(`macro ${name} expands`), 'LIMIT_EXCEEDED')
    },
  )

  test('the limits also apply to a type that a test names', () => {
    expectRejection(() => lib.$.sizeof(`int ${'*'.repeat(20_000)}`), /1024 deep/, 'LIMIT_EXCEEDED')
  })
})

test('with clang, a macro may have more brackets than its default allows', async () => {
  const lib = await openWithCompiler('clang', { header: `#define DEEP ${'('.repeat(1000)}7${')'.repeat(1000)}` })
  expect(lib.DEEP).toBe(7)
})

test('a list of JS objects can be as long as the limit, and no longer', async () => {
  const lib = await openC(`struct node { struct node *next; int n; };
int length(struct node *node) { int n = 0; for (; node; node = node->next) node->n = ++n; return n; }`)
  const list = (length, end = {}) => Array.from({ length: length - 1 }).reduce((next) => ({ next }), end)
  const last = {}
  expect([lib.length(list(2048, last)), last.n, lib.length(lib.$.new('struct node', list(2048)))]).toEqual([
    2048, 2048, 2048,
  ])
  expect(() => lib.length(list(2048, { n: 'x' }))).toThrow(TypeError)
  expectRejection(() => lib.length(list(100_000)), /Argument 1 \(node\) of length\(\).*2048/, 'LIMIT_EXCEEDED')
})

test('functions beyond the first few thousand signatures can be called', async () => {
  const header = generateLines(2100, (n) => `struct s${n} { int n; }; int f${n}(struct s${n});`)
  const lib = await openWithCompiler('gcc', { header, source: 'int f2099(struct s2099 s) { return s.n; }' })
  expect(lib.f2099({ n: 4 })).toBe(4)
  expectRejection(() => lib.f2098({}), /f2098 is declared/, 'SYMBOL_NOT_FOUND')
})
