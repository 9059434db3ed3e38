// Large values are transferred separately from their messages.
import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { CHECKERS, listKinds, openC } from '../helpers/index.js'

const CODE = `
void swap(uint8_t *a, const char *tag, uint8_t *b, size_t size) {
  for (size_t i = 0; i < size; i++) { uint8_t kept = a[i]; a[i] = b[i] + *tag; b[i] = kept; }
}
void poke(uint8_t *bytes, size_t at) { bytes[at] = 1; }
uint8_t *partly_set(size_t size, size_t set) { return memset(malloc(size), 7, set); }
int add(int a, int b) { return a + b; }
void release(void *block) { free(block); }`
const createPatternBuffer = (size, seed) => Buffer.alloc(size, Buffer.from([seed, 0, 255, 3, 195, 128, seed + 1]))
const SIZE = 200_000

describe.each([...CHECKERS, 'none'])('%s', async (checker) => {
  const lib = await openC(CODE, { checker })

  test.each([65_535, 65_536, 1_100_000])('two buffers of %i bytes round-trip, each to its own destination', (size) => {
    const [a, b] = [createPatternBuffer(size, 1), createPatternBuffer(size, 9)]
    lib.swap(a, '', b, size)
    expect([a.equals(createPatternBuffer(size, 9)), b.equals(createPatternBuffer(size, 1))]).toEqual([true, true])
    expect(lib.add(1, 2)).toBe(3)
  })

  test('a pointer reads what was written through it', () => {
    const block = lib.$.new(`uint8_t[${SIZE}]`, createPatternBuffer(SIZE, 5))
    expect(block.bytes(SIZE).equals(createPatternBuffer(SIZE, 5))).toBe(true)
  })

  if (checker === 'none') return

  test('an overrun of a large buffer is detected, and its last byte may be written', () => {
    expect(listKinds(check(() => lib.poke(Buffer.alloc(SIZE), SIZE)))).toEqual(['invalid-write'])
    expect(check(() => lib.poke(Buffer.alloc(SIZE), SIZE - 1))).toEqual([])
  })

  test('an out-of-bounds write is a finding, and the next call still works', () => {
    const findings = check(() => {
      const block = lib.$.cast(`uint8_t (*)[${SIZE}]`, lib.$.new('uint8_t[8]'))
      block.value = createPatternBuffer(SIZE, 1)
    })
    expect([listKinds(findings), lib.add(1, 2)]).toEqual([['invalid-write'], 3])
  })

  test.runIf(checker === 'memcheck')('one uninitialised byte in a large read is found', () => {
    const read = (set) =>
      check(() => {
        const block = lib.partly_set(SIZE, set)
        block.bytes(SIZE)
        lib.release(block)
      })
    expect([listKinds(read(SIZE - 1)), read(SIZE)]).toEqual([['uninitialised'], []])
  })
})
