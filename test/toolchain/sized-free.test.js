import { check } from 'memvet'
import { assertAllocatesAtMost, assertSurvivesAllocationFailure } from 'memvet/assert'
import { describe, expect, test } from 'vitest'
import { CHECKERS, listKinds, openC } from '../helpers/index.js'

// Valgrind replaces a library's own definitions as it does those of glibc 2.43, so neither reaches free().
const CODE = `
void free_sized(void *block, size_t size) { free(block); }
void free_aligned_sized(void *block, size_t alignment, size_t size) { free(block); }
void churn(void) { for (int index = 0; index < 10; index++) free_sized(malloc(128), 128); }
void churn_aligned(void) { for (int index = 0; index < 10; index++) free_aligned_sized(aligned_alloc(64, 128), 64, 128); }
void hold_two(void) { void *first = malloc(128), *second = malloc(128); free_sized(first, 128); free_sized(second, 128); }
void free_twice(void) { void *block = malloc(128); free_sized(block, 128); free_sized(block, 128); }
`

describe.each(CHECKERS)('%s', async (checker) => {
  const lib = await openC(CODE, { checker })

  test.each(['churn', 'churn_aligned'])('a budget counts the blocks that %s releases', (name) => {
    assertAllocatesAtMost(() => lib[name](), { peakBytes: 128 })
    expect(() => assertAllocatesAtMost(() => lib.hold_two(), { peakBytes: 128 })).toThrow(/256/)
  })

  test('a double free is a finding, and a sweep of correct code has none', () => {
    expect(listKinds(check(() => lib.free_twice()))).toEqual(['invalid-free'])
    assertSurvivesAllocationFailure(() => lib.hold_two())
  })
})
