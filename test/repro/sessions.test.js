import { join } from 'node:path'
import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { runSteps, sweepAllocations } from '../../src/entries/checks.ts'
import { startRecording } from '../../src/entries/repro.ts'
import { COMPILERS } from '../helpers/compilers.js'
import { fixtures, openLibrary } from '../helpers/index.js'
import {
  buildProgram,
  createCleanReproducer,
  createReproducer,
  runValgrind,
  runWithAsan,
  stripHeaderComment,
} from './programs.js'

const directory = join(fixtures, 'repro')
const KIT = [`-I${directory}`, join(directory, 'kit.c')]
const CONFIRMED = 'Confirmed: Valgrind shows the finding.'

startRecording()

function hashBytes(bytes) {
  return [...bytes].reduce((sum, byte, index) => (sum + byte * (index + 1)) >>> 0, 0)
}

describe('session operations', async () => {
  const lib = await openLibrary({
    header: join(directory, 'kit.h'),
    sources: join(directory, 'kit.c'),
    functions: { list_print: { free: 'free' } },
    implement: { ask_outside: (question) => 10 * question },
  })
  const { $ } = lib

  function passValues() {
    lib.want_numbers(-128, 2n ** 64n - 1n, -(2n ** 63n), 0.1, Number.NaN, 1.5, true, 113, lib.BLUE)
    const binary = Buffer.from(Array.from({ length: 600 }, (_, index) => index * 7))
    for (const text of ['"); abort(); /* */ ??/ \\ %n \n\u00017 é \u00001\u0000', binary])
      lib.want_text(text, Buffer.byteLength(text), hashBytes(Buffer.from(text)))
    lib.want_wide('é😀')
    const bits = { wide: 5, tall: 9, value: { text: 'hello' }, measure: lib.text_length }
    lib.want_shape({ label: 'box', corners: [{}, { y: 4 }], colour: lib.GREEN, ...bits })
    lib.want_point({ x: 3, y: -4 })
    const first = { name: 'first' }
    first.next = { name: 'second', next: first }
    lib.want_ring(first)
    lib.want_series({ length: 3, items: [10, 20, 30] })
    lib.want_words(['one', 'two', null])
    lib.want_arguments(4, $.cast('double', 2), -1n, 'x', null)
    $.errno = 5
    lib.want_errno(5)
    const values = Float64Array.of(1, 2.5)
    lib.double_all(values, 2)
    lib.double_all(values, 2)
  }

  function writeMemory() {
    const pointer = $.new('shape', { label: 'bo' })
    const shape = Object.assign(pointer.value, { label: 'box', colour: lib.GREEN, wide: 5, tall: 9 })
    shape.corners[1].y = 4
    shape.value.text = 'hello'
    shape.measure = (text) => text.length
    lib.want_shape(pointer)
    lib.want_int(pointer.field('corners').offset(1).field('y'), 4)
    lib.want_series($.new('series', { length: 3, items: [10, 20, 30] }))
    const numbers = $.new('int[]', [1, 2, 3])
    lib.want_int(numbers.offset(2), 3)
    lib.want_int($.cast('int *', numbers.cast('char *').offset(4)), 2)
    lib.ITEM($.token('int'), numbers, 1)
    lib.level = 6
    lib.LEVEL += 1
    lib.origin.y = 2
    lib.current_level = $.addressOf('level')
    lib.want_globals()
    lib.POINT_X(lib.origin)
    lib.POINT_X($.cast('point', { x: 1, y: 2 }))
  }

  function handBack() {
    lib.pick_measure()('abc')
    lib.slice_free(lib.slice_new('abc'))
    lib.handle_free(lib.handle_new())
    lib.file_close(lib.file_open())
    lib.take_text($.malloc('char[]', 'mine'))
    lib.want_no_list(lib.NO_LIST)
    const list = new lib.List()
    list.list_print()
    list[Symbol.dispose]()
  }

  function callBack() {
    lib.with_allocator((size) => $.malloc('char[]', size), $.free)
    lib.want_answer()
    const out = [null]
    lib.list_open('a', out)
    for (let value = 0; value < 6; value++) lib.list_add(out[0], value)
    const slot = $.new('list *')
    lib.list_open('b', slot)
    const reversed = slot.value
    const visit = (_, value, context) => {
      lib.list_add(context, 9 - value)
      return value
    }
    lib.list_each(out[0], visit, reversed)
    lib.list_sort(reversed, (a, b) => a - b)
    lib.LIST_DROP(reversed)
    lib.list_free(out[0])
  }

  test('produce a clean program that passes the library the same values, with each compiler', async () => {
    const reproducer = await createCleanReproducer(() => {
      for (const part of [passValues, writeMemory, handBack, callBack]) part()
    })
    expect(reproducer.notes).toEqual([])
    for (const { name } of COMPILERS)
      expect(await runWithAsan(reproducer.path, KIT, name)).toMatchObject({ exitCode: 0, stderr: '' })
    const code = stripHeaderComment(reproducer)
    expect(code).not.toMatch(/memvet|0x[\da-f]{8}|#pragma/)
    for (const line of [
      'want_point((point){.x = 3, .y = -4});',
      'shape_2->colour = GREEN;',
      'shape_2->tall = 9;',
      'double values_2[2] = {2.0, 5.0};',
      'want_int(&shape_2->corners[1].y, 4);',
      'current_level = &level;',
      'file_close(fd_1);',
      'for (int i = 0; i < 6; i++) list_add(list_2, i);',
      'list_add(context, 9);',
    ])
      expect(code).toContain(line)
  })

  const freed = (type) => {
    const pointer = $.malloc(type)
    $.free(pointer)
    return pointer
  }
  const MISTAKES = {
    'an argument that is kept': ['invalid-read', 'kept_length', () => [lib.keep_text('soon gone'), lib.kept_length()]],
    'an argument that is too short': ['invalid-read', 'want_text', () => lib.want_text(Buffer.alloc(3), 4, 0)],
    'an argument that is freed': ['invalid-free', 'take_text', () => lib.take_text('not yours')],
    'a block of $.new that is freed': ['invalid-free', 'replay', () => lib.take_text($.new('char[4]'))],
    'a returned string that is freed': ['invalid-read', 'replay', () => lib.freed_text()],
    'a result that is unset': ['uninitialised', 'inspect', () => lib.unset_result()],
    'an unset member that JS reads': ['uninitialised', 'inspect', () => lib.half_new().unset],
    'an unset member that goes back to C': ['uninitialised', 'want_half', () => lib.want_half(lib.half_new())],
    'a read by JS': ['invalid-read', 'inspect', () => freed('point').value.y],
    'a write by JS': ['invalid-write', 'replay', () => Object.assign(freed('point').value, { y: 1 })],
    'a macro': ['invalid-read', 'replay', () => lib.ITEM($.token('int'), $.new('int[]', [1]), 1)],
    'a block of the caller': ['leak', 'replay', () => $.malloc('point')],
    'a call in a callback': [
      'invalid-read',
      'list_length',
      () =>
        lib.with_allocator(
          () => $.malloc('char[16]'),
          (block) => [$.free(block), lib.list_length(block)],
        ),
    ],
  }

  test.concurrent.for(Object.keys(MISTAKES))('reproduces %s, and no other error', async (name, { expect }) => {
    const [kind, where, body] = MISTAKES[name]
    const [finding] = check(body)
    const { path, text, verdict } = await createReproducer({ finding })
    expect(verdict, text).toBe(CONFIRMED)
    const { errors, stderr } = await runValgrind(await buildProgram(path, KIT))
    expect(errors[0], stderr).toEqual({ kind, at: expect.arrayContaining([where]) })
    if (kind !== 'leak') expect(errors.map((error) => error.kind)).not.toContain('leak')
  })

  test('a finding of a sweep fails the same allocation, under Valgrind and under each sanitizer', async () => {
    const body = () => {
      lib.list_free(lib.list_new())
      const list = lib.list_new()
      if (!list) return
      lib.list_add(list, 1)
      lib.list_free(lib.list_clone(list))
      lib.list_free(list)
    }
    const [finding] = runSteps(sweepAllocations(body, {})).findings
    const reproducer = await createReproducer({ finding, shrinks: 'everything' })
    expect(reproducer).toMatchObject({ verdict: CONFIRMED, calls: 3 })
    expect(reproducer.text).toContain('fail_allocation(2, 0);\n  list_clone(list_1);')
    for (const { name } of COMPILERS)
      expect((await runWithAsan(reproducer.path, KIT, name)).stderr).toContain('24 byte(s) leaked in 1 allocation')
  })

  test("shrinking never turns the library's leak into the caller's", async () => {
    const [finding] = check(() => {
      const [parent, child] = [lib.list_new(), lib.list_new()]
      lib.list_length(child)
      lib.list_adopt(parent, child)
      lib.list_free(parent)
    })
    const { text, calls } = await createReproducer({ finding, shrinks: 'everything' })
    expect(text).toContain('list_adopt(list_1, list_2);\n  list_free(list_1);')
    expect(calls).toBe(4)
  })

  test('an operation that cannot be replayed is noted in the file and in the verdict', async () => {
    const [finding] = check(() => {
      const list = lib.list_new()
      lib.list_free(list)
      lib.want_int($.cast('int *', list.address + 4n), 0)
    })
    const { text, verdict, notes } = await createReproducer({ finding })
    expect(verdict).toMatch(/^(Not confirmed|Confirmed: .*but also)/)
    expect(notes).toEqual([expect.stringContaining('A pointer that no recorded call gave')])
    expect(text).toMatch(/\/\* Not replayed: A pointer .*\n {2}want_int/)
  })

  test('recording stops at its limit, reports it, and resumes in the next test', async () => {
    const megabyte = Buffer.alloc(2 ** 20)
    const [finding] = check(() => {
      for (let round = 0; round < 33; round++) lib.text_length(new DataView(megabyte.buffer))
      lib.unset_result()
    })
    const { verdict, notes } = await createReproducer({ finding })
    expect(verdict).toMatch(/^Not confirmed/)
    expect(notes).toContainEqual(expect.stringContaining('Recording stopped at its limit'))
    expect((await createCleanReproducer(() => lib.text_length(megabyte))).calls).toBe(1)
  })
})
