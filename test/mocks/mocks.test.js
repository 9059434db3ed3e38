import { constants } from 'node:fs'
import { constants as system } from 'node:os'
import { check, load, Pointer } from 'memvet'
import { assertSurvivesAllocationFailure } from 'memvet/assert'
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest'
import { COMPILERS, expectRejection } from '../helpers/compilers.js'
import { CHECKERS, captureError, getSourceLine, listKinds } from '../helpers/index.js'
import { createShopOptions } from './shop.js'

const { EACCES, ENOENT } = system.errno
const SETUPS = COMPILERS.flatMap(({ name }) => CHECKERS.map((checker) => [name, checker]))
const listStackFunctions = ({ stack }) => stack.filter(({ file }) => file).map((frame) => frame.function)

describe.each(SETUPS)('%s, %s', (compiler, checker) => {
  let lib
  let $
  beforeAll(async () => {
    vi.stubEnv('CC', compiler)
    lib = await load({ ...createShopOptions(), checker })
    $ = lib.$
  })
  afterAll(() => {
    vi.unstubAllEnvs()
    lib.$.close()
  })
  /** Declares a test that runs in a scope, and must have no findings. */
  const clean = (name, body) => test(name, async () => expect(await check(body)).toEqual([]))

  describe("the library's own functions", () => {
    clean('calls from the same file, another file, a pointer and a macro are intercepted', () => {
      const price = vi.fn(() => 7)
      $.mock('price', price)
      expect(lib.total(3, 2)).toBe(14)
      expect(lib.total_in_other_file(4)).toBe(7)
      expect(lib.by_pointer(50)).toBe(12)
      expect(lib.apply(lib.price, 6)).toBe(7)
      expect(lib.PRICE_OF(8)).toBe(7)
      expect(price.mock.calls).toEqual([[3], [4], [50], [6], [8]])
      expect(lib.price(1)).toBe(10)
    })

    clean('a static function is intercepted, and the library exposes the real function', () => {
      const real = $.mock('tax', (amount) => lib.tax(amount) + 1)
      expect(lib.taxed(100)).toBe(111)
      expect([real(50), lib.tax(50)]).toEqual([5, 5])
    })

    clean('each step of a recursion is intercepted', () => {
      const factorial = vi.fn((n) => lib.factorial(n))
      $.mock('factorial', factorial)
      expect(lib.factorial(4)).toBe(24)
      expect(factorial.mock.calls).toEqual([[3], [2], [1]])
    })

    clean('a real function that starts with a loop or a call still works', () => {
      const takeAll = vi.fn(() => lib.take_all())
      $.mock('take_all', takeAll)
      $.mock('pass_on', () => lib.pass_on() + 1)
      expect([lib.drain(), lib.forward()]).toEqual([0, 2])
      expect(takeAll).toHaveBeenCalledOnce()
    })

    clean("types that only the source has work, and the header's stay its own", () => {
      $.mock('fill', (cart) => {
        cart.value.count = 2 * cart.value.weight
      })
      $.mock('grow', (size, by) => ({ ...lib.grow(size, 2 * by), width: 10 }))
      $.mock('shift', () => lib.shift($.new('point', { x: 41 })))
      const inspect = vi.fn((flags) => lib.inspect(flags))
      $.mock('inspect', inspect)
      expect([lib.weigh(), lib.measure(), lib.move_point(1), lib.read_flags()]).toEqual([5, 18, 42, 5])
      expect(inspect).toHaveBeenCalledWith({ low: 5, middle: -9, letter: 97, code: 97, pair: [1, 2] })
    })

    clean("every copy of a header's static function is caught", () => {
      $.mock('twice', (n) => lib.twice(n) + 1)
      expect(lib.both_twice(5)).toBe(22)
    })

    clean('of two static functions with one name, a file name selects one', () => {
      expectRejection(() => $.mock('first', () => 9), /more than one function.*'a\.c:first' or 'b\.c:first'/)
      expectRejection(() => $.mock('c.c:first', () => 9), /no file named c\.c/, 'SYMBOL_NOT_FOUND')
      $.mock('b.c:first', () => lib.first() + 7)
      expect([lib.first_in_a(), lib.first_in_b()]).toEqual([1, 9])
    })

    clean('strings that pass through a mock keep their addresses', () => {
      const copyName = vi.fn((name) => lib.copy_name(name))
      $.mock('copy_name', copyName)
      $.mock('skip_word', (text) => lib.skip_word(text))
      expect([lib.name_length('pear'), lib.find_colon()]).toEqual([4, 3])
      expect(copyName).toHaveReturnedWith('pear')
      $.mock('skip_word', () => lib.skip_word('key:value'))
      expect(lib.after_colon()).toBe('value')
    })

    clean('text with a length and no NUL arrives as a Pointer, as does any for a raw callback', () => {
      $.mock('count_slice', (text, length) => text.string(length).length)
      expect(lib.scan_slice()).toBe(2)
      $.mock(
        'skip_word',
        $.callback((text) => text.offset(1), { raw: true }),
      )
      expect(lib.find_colon()).toBe(1)
    })

    clean("a thread's calls are caught, and a forked child's are not", () => {
      $.mock('price', () => 7)
      expect([lib.in_thread(), lib.in_child()]).toEqual([7, 10])
    })
  })

  describe('variadic functions', () => {
    clean('arguments of unknown types are forwarded to the real function', () => {
      const sum = vi.fn((count) => lib.sum(count - 1))
      $.mock('sum', sum)
      $.mock('mixed', (start) => lib.mixed(start + 100))
      expect([lib.use_sum(), lib.use_mixed()]).toEqual([28, 166.5])
      expect(sum).toHaveBeenCalledWith(8)
    })

    clean('an option or a format string specifies variadic argument types', () => {
      $.mock('sum', (_, ...values) => lib.sum(2, values[0], values[7]), {
        variadic: (count) => Array(count).fill('int'),
      })
      const [mixed, note] = [vi.fn(() => 0), vi.fn(() => 0)]
      $.mock('mixed', mixed, { variadic: [...Array(9).fill('double'), 'long double', 'int'] })
      $.mock('note', note)
      expect([lib.use_sum(), lib.use_mixed(), lib.use_note()]).toEqual([9, 0, 0])
      expect(mixed).toHaveBeenCalledWith(0.5, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11)
      expect(note).toHaveBeenCalledWith(1, '%s has %ld at %.1f', 'cart', 3, 2.5)
    })

    clean('a va_list is a pointer that can be forwarded', () => {
      $.mock('write_list', (_, list) => lib.write_list('%d%d!', list))
      expect(lib.use_list('%d%d', 12, 345)).toBe(6)
    })
  })

  describe('libc', () => {
    clean('errno propagates to C, from the mock or from the real function', () => {
      const open = vi.fn(() => {
        $.errno = EACCES
        return -1
      })
      $.mock('open', open)
      expect(lib.open_errno('/dev/null', 0)).toBe(EACCES)
      lib.open_errno('/dev/null', constants.O_CREAT)
      expect(open.mock.calls).toEqual([
        ['/dev/null', 0],
        ['/dev/null', constants.O_CREAT, 0o640],
      ])
      $.mock('open', (path, flags) => lib.open(`${path}-absent`, flags))
      expect(lib.open_errno('/dev/null', 0)).toBe(ENOENT)
    })

    clean("libc's structs, strings and renamed functions work", () => {
      $.mock('stat', (_, status) => {
        status.value.st_size = 99
        return 0
      })
      $.mock('getenv', (name) => `/home/${name.length}`)
      $.mock('sscanf', (_, format, number) => lib.sscanf('12', format, number))
      $.mock('connect', (_, address) => address.value.sa_family)
      expect([lib.size_of('x'), lib.home(), lib.parse_number('3'), lib.dial()]).toEqual([99, '/home/19', 12, 1])
    })

    clean('a printf mock intercepts a printf that was compiled to puts, but not a direct puts', () => {
      const [printf, fprintf] = [vi.fn(() => 0), vi.fn(() => 0)]
      $.mock('printf', printf)
      $.mock('fprintf', fprintf)
      lib.greet('Ann')
      expect(printf.mock.calls).toEqual([['hello\n'], ['%s\n', 'Ann'], ['%d %s\n', 7, 'Ann'], ['!'], ['bye\n']])
      expect(fprintf.mock.calls).toEqual([
        [expect.any(Pointer), 'done\n'],
        [expect.any(Pointer), '%s', 'Ann'],
      ])
    })

    test('a function pointer that the library stored earlier is intercepted, and is restored', () => {
      lib.remember_allocator()
      const findings = check(() => {
        $.mock('malloc', () => null)
        expect([lib.use_allocator(), lib.is_usual_allocator()]).toEqual([0, 1])
        lib.remember_allocator()
      })
      expect([findings, lib.use_allocator(), lib.is_usual_allocator()]).toEqual([[], 1, 1])
    })

    clean("memvet's own calls are not caught", () => {
      const spies = ['malloc', 'free', 'memcpy'].map((name) => {
        const spy = vi.fn((...args) => lib[name](...args))
        $.mock(name, spy)
        return spy
      })
      const counts = () => spies.map((spy) => spy.mock.calls.length)
      lib.free($.malloc('int'))
      lib.parse_number('1')
      expect(lib.take_crate({ bytes: 'a' })).toBe(97)
      // With clang's sanitizer, the callee copies its argument.
      expect(counts()).toEqual([0, 0, Number(checker === 'asan' && compiler !== 'gcc')])
      spies[2].mockClear()
      lib.load(0)
      lib.copy_bytes(2)
      lib.release_with(lib.free)
      expect(counts()).toEqual([1, 2, 1])
    })
  })

  describe('scopes', () => {
    test('an inner mock takes precedence until its scope ends, and a later one replaces an earlier one', () => {
      check(() => {
        $.mock('price', () => 1)
        check(() => {
          expect(lib.total(1, 1)).toBe(1)
          $.mock('price', () => 2)
          $.mock('price', () => 3)
          expect(lib.total(1, 1)).toBe(3)
        })
        expect(lib.total(1, 1)).toBe(1)
      })
      expect(lib.total(1, 1)).toBe(10)
    })

    test("a mock's exception propagates from the call, and the mock ends with its scope", () => {
      const body = () => {
        $.mock('price', () => {
          throw new Error('closed')
        })
        lib.total(1, 1)
      }
      expect(() => check(body)).toThrow('closed')
      expect(lib.total(1, 1)).toBe(10)
    })

    test('a crash ends the mocks of its own scope, but not those of outer scopes', () => {
      check(() => {
        $.mock('tax', () => 5)
        const findings = check(() => {
          $.mock('price', () => 1)
          $.mock('skip_word', () => lib.skip_word(null))
          lib.find_colon()
        })
        expect(listKinds(findings)).not.toEqual([])
        expect([lib.total(1, 1), lib.taxed(0), lib.find_colon()]).toEqual([10, 5, 3])
      })
    })

    test('interleaved scopes each use their own mocks', async () => {
      const run = (value) =>
        check(async () => {
          if (value !== 10) $.mock('price', () => value)
          for (let round = 0; round < 3; round++) {
            await null
            expect(lib.total(1, 1)).toBe(value)
          }
        })
      expect(await Promise.all([1, 2, 10].map(run))).toEqual([[], [], []])
    })

    test('a sweep uses the mocks of outer scopes and of its body', () => {
      check(() => {
        const fetch = vi.fn(() => -1)
        $.mock('fetch', fetch)
        const results = []
        assertSurvivesAllocationFailure(() => {
          $.mock('malloc', (size) => lib.malloc(size))
          results.push(lib.load(0))
        })
        expect(results).toEqual([-1, -2])
        expect(fetch).toHaveBeenCalledOnce()
      })
    })
  })

  describe('findings', () => {
    test('finds a leak on the path that a mock triggers, and the fixed version is clean', () => {
      const failing = (leaks) =>
        check(() => {
          $.mock('fetch', () => -1)
          expect(lib.load(leaks)).toBe(-1)
        })
      expect(failing(1).map((finding) => [finding.kind, getSourceLine(finding)])).toEqual([
        ['leak', 'char *buffer = malloc(8);'],
      ])
      expect(failing(0)).toEqual([])
    })

    test('a stack is the same before, during and after a mock', () => {
      const overrun = (mocks) =>
        check(() => {
          for (const name of mocks) $.mock(name, (...args) => lib[name](...args))
          lib.overrun()
        }).map((finding) => [
          finding.kind,
          getSourceLine(finding),
          listStackFunctions(finding),
          listStackFunctions(finding.related[0]),
        ])
      const expected = [['invalid-write', 'block[4] = 1;', ['poke', 'overrun'], ['overrun']]]
      expect([[], ['poke', 'malloc'], []].map(overrun)).toEqual([expected, expected, expected])
    })

    test.runIf(checker === 'memcheck')('an uninitialised argument is a finding', () => {
      const findings = check(() => {
        $.mock('price', () => 1)
        lib.pass_unset()
      })
      expect(listKinds(findings)).toEqual(['uninitialised'])
    })

    test('a function that never returns is intercepted, and then runs', () => {
      const die = vi.fn()
      check(() => {
        $.mock('die', die)
        expect(captureError(() => lib.fail()).cause.message).toMatch(/die\(\) never returns/)
      })
      expect(die).toHaveBeenCalledWith(3)
    })
  })

  describe('rejected mocks', () => {
    test.each([
      ['inlined', /has inlined it/, 'UNSUPPORTED'],
      ['shadowed', /a\.c it is a macro for/, 'UNSUPPORTED'],
      ['PRICE_OF', /it is a macro/, 'UNSUPPORTED'],
      ['strlen', /has inlined it.*Add -fno-builtin-strlen to "cflags"/, 'UNSUPPORTED'],
      ['setjmp', /returns twice/, 'UNSUPPORTED'],
      ['sold', /a variable/, 'UNSUPPORTED'],
      ['left', /a variable/, 'UNSUPPORTED'],
      ['rename', /never calls it/, 'SYMBOL_NOT_FOUND'],
      ['prise', /neither defines nor calls/, 'SYMBOL_NOT_FOUND'],
      ['a b', /not a C name/, 'SYMBOL_NOT_FOUND'],
    ])('%s', (name, message, code) => expectRejection(() => $.mock(name, () => 0), message, code))

    clean('rejects invalid arguments and results', () => {
      expect(() => $.mock('price', 7)).toThrow(/name of a C function and a JS function/)
      expect(() => $.mock('price', () => 0, { raw: true })).toThrow(/no option "raw"/)
      expect(() => $.mock('price', () => 0, { variadic: [] })).toThrow(/not variadic/)
      expect(() => $.mock('sum', () => 0, { variadic: ['point'] })).toThrow(/cannot take point/)
      $.mock('price', vi.fn())
      expect(() => lib.total(1, 1)).toThrow(/The result of the mock of price\(\)/)
      $.mock('fork', () => {
        expectRejection(() => lib.fork(), /cannot call the real fork/)
        return -1
      })
      expect(lib.in_child()).toBe(-1)
    })
  })
})
