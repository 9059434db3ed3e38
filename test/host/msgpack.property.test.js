// msgpackr is the oracle for Node's side of the wire.
import * as fc from 'fast-check'
import { pack, unpack } from 'msgpackr'
import { expect, test } from 'vitest'
import { MsgpackReader, MsgpackWriter } from '../../src/forkserver/msgpack.ts'

const createValueArbitrary = (numbers) =>
  fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 2 },
      numbers,
      fc.bigInt({ min: 0n, max: 2n ** 64n - 1n }),
      fc.constantFrom(null, Buffer.alloc(20_000, 7)),
      fc.uint8Array({ maxLength: 300, size: 'max' }).map((bytes) => Buffer.from(bytes)),
      fc.array(tie('value'), { maxLength: 20, size: 'max' }),
    ),
  })).value

const writer = new MsgpackWriter()

function writeValue(value) {
  if (Array.isArray(value)) {
    writer.writeArrayHeader(value.length)
    value.forEach(writeValue)
  } else if (typeof value === 'number') writer.writeNumber(value)
  else if (typeof value === 'bigint') writer.writeUint64(value)
  else writer.writeBytes(value)
}

function encodeValue(value) {
  writer.reset(0)
  writeValue(value)
  return writer.getBytes()
}

/** Comparing buffers byte by byte is slow. */
function toComparable(value) {
  return Array.isArray(value) ? value.map(toComparable) : Buffer.isBuffer(value) ? value.toString('hex') : value
}

test("msgpackr decodes the encoder's output", async () => {
  const property = fc.property(createValueArbitrary(fc.integer({ min: -(2 ** 31), max: 2 ** 32 - 1 })), (value) => {
    expect(toComparable(unpack(encodeValue(value)))).toEqual(toComparable(value))
  })
  await fc.assert(property, { seed: 1 })
  expect(unpack(encodeValue(2 ** 40 + 1))).toBe(2n ** 40n + 1n)
})

test('encoded values round-trip, and truncated input is rejected', async () => {
  const property = fc.property(
    createValueArbitrary(fc.integer({ min: 0, max: 2 ** 32 - 1 })),
    fc.nat(),
    (value, cut) => {
      const bytes = encodeValue(value)
      expect(toComparable(new MsgpackReader(bytes, []).readValue())).toEqual(toComparable(value))
      expect(() => new MsgpackReader(bytes.subarray(0, cut % bytes.length), []).readValue()).toThrow(/is damaged/)
    },
  )
  await fc.assert(property, { seed: 2 })
})

test('rejects a value that no host writes', () => {
  expect(() => new MsgpackReader(pack({ a: 1.5 }), []).readValue()).toThrow(
    expect.objectContaining({ code: 'CHECKER_FAILED' }),
  )
})
