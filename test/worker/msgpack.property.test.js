import { join } from 'node:path'
import * as fc from 'fast-check'
import { pack, unpackMultiple } from 'msgpackr'
import { describe, expect, test } from 'vitest'
import { CHECKERS, fixtures, openLibrary, root } from '../helpers/index.js'

const { value: values } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 2 },
    fc.integer({ min: -(2 ** 31), max: 2 ** 32 - 1 }),
    fc.bigInt({ min: -(2n ** 63n), max: 2n ** 64n - 1n }),
    fc.constantFrom(null, true, false, new Uint8Array(70_000), 'x'.repeat(300)),
    fc.string({ unit: 'grapheme' }),
    fc.uint8Array({ maxLength: 300, size: 'max' }),
    fc.array(tie('value'), { maxLength: 20, size: 'max' }),
  ),
}))

/** Returns the reader's expected output for each value, in traversal order. */
function flattenValue(value) {
  if (Array.isArray(value)) return [['a', BigInt(value.length)], ...value.flatMap(flattenValue)]
  if (value === null) return [['b', null]]
  return [
    typeof value === 'string' || value instanceof Uint8Array
      ? ['b', Buffer.from(value).toString('hex')]
      : ['i', BigInt.asUintN(64, BigInt(value))],
  ]
}

describe.each(CHECKERS)('under %s', async (checker) => {
  const sources = [join(fixtures, 'decode.c'), join(root, 'worker/{msgpack,buffer}.c')]
  const code =
    '#include <stdint.h>\nlong decode(const uint8_t *data, unsigned long size, const char *shape, uint64_t *out);'
  const lib = await openLibrary({
    code,
    sources,
    checker,
    includeDirs: join(root, 'worker'),
    defines: { _GNU_SOURCE: true },
  })

  function decode(bytes, shape) {
    const out = new BigUint64Array(2 * shape.length)
    const used = lib.decode(bytes, bytes.length, shape.join(''), out)
    const slice = (start, size) =>
      start ? Buffer.from(bytes.subarray(Number(start), Number(start + size))).toString('hex') : null
    return {
      used,
      read: shape.map((letter, index) => [
        letter,
        letter === 'b' ? slice(out[2 * index], out[2 * index + 1]) : out[2 * index],
      ]),
    }
  }

  test("the reader decodes msgpackr's output, and rejects truncated input", async () => {
    const property = fc.property(values, fc.nat(), (value, cut) => {
      const [bytes, expected] = [pack(value), flattenValue(value)]
      const shape = expected.map(([letter]) => letter)
      expect(decode(bytes, shape)).toEqual({ used: bytes.length, read: expected })
      expect(decode(bytes.subarray(0, cut % bytes.length), shape).used).toBe(-1)
    })
    await fc.assert(property, { seed: 1, numRuns: 150 })
  })

  test('on corrupt input the reader stays in bounds, and accepts an integer only if msgpackr decodes the same value', async () => {
    const property = fc.property(
      fc.uint8Array({ maxLength: 12 }),
      fc.array(fc.constantFrom(...'ibta'), { maxLength: 4 }),
      (bytes, shape) => {
        expect(decode(bytes, shape).used).toBeLessThanOrEqual(bytes.length)
        const { used, read } = decode(bytes, ['i'])
        if (used >= 0) expect(read).toEqual(unpackMultiple(Buffer.from(bytes.subarray(0, used))).flatMap(flattenValue))
      },
    )
    await fc.assert(property, { seed: 2, numRuns: 1000 })
  })
})
