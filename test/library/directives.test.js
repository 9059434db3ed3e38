import { join } from 'node:path'
import { check, load, Pointer } from 'memvet'
import { describe, expect, test, vi } from 'vitest'
import { CHECKERS, createDirectory, fixtures, listKinds, openLibrary, runCompiler } from '../helpers/index.js'

const SHAPES = { header: join(fixtures, 'shapes.h'), sources: join(fixtures, 'shapes.c') }
const loadHeaderText = (text, options) => load({ header: join(createDirectory({ 'x.h': text }), 'x.h'), ...options })

describe('directives', async () => {
  const traced = []
  const trace =
    (fn) =>
    (...args) =>
      [traced.push(fn.name), fn(...args)][1]
  const lib = await openLibrary({ ...SHAPES, wrappers: { trace } })

  test('a class by parameter name, over void *', () => {
    const rectangle = new lib.Rectangle(2, 5)
    expect([rectangle.get_area(), lib.get_area(rectangle), rectangle instanceof Pointer]).toEqual([10, 10, true])
    rectangle.width = 3
    expect([rectangle.width, rectangle.get_area(), 'concatenate' in rectangle]).toEqual([3, 15, false])
    rectangle[Symbol.dispose]()
    rectangle[Symbol.dispose]()
    expect(listKinds(check(() => new lib.Rectangle(1, 1)))).toEqual(['leak'])
  })

  test('a class by type, whose every result is an instance', () => {
    const first = new lib.Tally(4)
    const second = first.counter_copy()
    expect([second instanceof lib.Tally, second.counter_value()]).toEqual([true, 4])
    second.counter_free()
    expect(check(() => [first, second].map((counter) => counter[Symbol.dispose]()))).toEqual([])
  })

  test('aliases, privacy, lengths and owned results', () => {
    const findings = check(() => {
      expect([lib.cat('a', 'b'), lib.concatenate('c', ''), 'secret' in lib]).toEqual(['ab', 'c', false])
      expect([[...lib.zeros(3)], [...lib.prefix(Buffer.from([0, 7, 9]), [0])]]).toEqual([
        [0, 0, 0],
        [0, 7],
      ])
    })
    expect(findings).toEqual([])
  })

  test('wrappers apply by glob and by class, except to excluded functions', () => {
    traced.length = 0
    const counter = new lib.Tally(1)
    counter.counter_value()
    counter.counter_free()
    lib.cat('', '')
    lib.zeros(1)
    expect(traced).toHaveLength(3)
  })

  test('define replaces text in subsequent declarations', () => {
    expect([lib.is_null(new Uint8Array(1)), lib.is_null(null)]).toEqual([0, 1])
  })
})

test('the functions option replaces directives for a header that cannot be edited', async () => {
  const functions = {
    strdup: { free: 'free', alias: 'copy' },
    strlen: { returns: 'bigint' },
    strchr: { returns: 'pointer' },
    memchr: { returns: 'string' },
    memset: { length: 2 },
    strcmp: { private: true },
  }
  const lib = await openLibrary({ header: '<string.h>', functions })
  const findings = check(() => {
    expect([
      lib.copy('a'),
      lib.strlen('ab'),
      lib.strchr(lib.$.new('char[]', 'ab'), 98).string(),
      lib.memchr('xyz', 121, 3),
    ]).toEqual(['a', 2n, 'b', 'yz'])
    expect([[...lib.memset(Buffer.alloc(3, 1), 0, 2)], lib.strcmp]).toEqual([[0, 0], undefined])
  })
  expect(findings).toEqual([])
})

test.each([
  [
    'an unknown directive beside a known one',
    '// $ private f\nint f(void);\n// $ make install\n',
    /x\.h:3: unknown directive "make"/,
  ],
  ['an unknown function', '// $ func_alias g h\nint f(void);', /x\.h:1: the header declares no function g/],
  ['no function below', '// $ private\n\nint f(void);', /x\.h:1: name the function/],
  ['an unknown class', 'void *f(void);\n// $ init thing f', /x\.h:2: there is no class thing/],
  ['a wrapper that is not supplied', '// $ wrapper loud *\nint f(void);', /Supply it as wrappers: \{ loud/],
])('%s is an error', async (_, text, message) => {
  await expect(loadHeaderText(text)).rejects.toThrow(message)
})

test('a shell prompt in a header without directives is only a comment', async () => {
  const lib = await loadHeaderText('// $ make install\nstatic inline int f(void) { return 1; }')
  expect(lib.f()).toBe(1)
  lib.$.close()
})

describe.each([...CHECKERS, 'none'])('implement, under %s', (checker) => {
  const directory = createDirectory({
    'app.h': 'int fetch(const char *key, int *out);\nint twice(const char *key);\nextern int at_start;\n',
    'app.c':
      '#include "app.h"\nint at_start;\nint twice(const char *key) { int value = 0; return fetch(key, &value) ? -1 : 2 * value; }\n__attribute__((constructor)) static void begin(void) { at_start = twice("start"); }\n',
  })
  runCompiler(directory, [
    '-shared',
    '-fPIC',
    '-Wl,-z,now',
    ...(checker === 'asan' ? ['-fsanitize=address'] : []),
    'app.c',
    '-o',
    'app.so',
  ])

  test.each([{ sources: join(directory, 'app.c') }, { library: join(directory, 'app.so') }])(
    'a mock implements a function that the library leaves undefined',
    async (options) => {
      const fetch = vi.fn((key, out) => {
        out.value = key.length
        return 0
      })
      const lib = await openLibrary({ header: join(directory, 'app.h'), checker, implement: { fetch }, ...options })
      expect([lib.at_start, lib.twice('abc')]).toEqual([10, 6])
      fetch.mockReturnValueOnce(1)
      expect([lib.twice('x'), fetch.mock.calls.map(([key]) => key)]).toEqual([-1, ['start', 'abc', 'x']])
    },
  )
})
