import { check } from 'memvet'
import { expect, test } from 'vitest'
import { formatHeadline } from '../../src/findings/format-findings.ts'
import { openC } from '../helpers/index.js'

const CODE = `#include <assert.h>
  static const char *kept;
  void keep(const char *text) { kept = text; }
  char peek(void) { return *kept; }
  void insist(void) { assert(!"Not ready. Call start first"); }`

test('the summary omits the hint, and the call is named between them', async () => {
  const lib = await openC(CODE)
  lib.keep('abc')
  const [finding] = check(() => lib.peek())
  expect(finding.summary).toBe('invalid read of size 1: 0 bytes inside a freed block of 4 bytes')
  expect(formatHeadline(finding)).toContain('4 bytes, during peek(). A JS argument lives only during its call')
})

test("a full stop in the user's own text does not end the summary", async () => {
  const lib = await openC(CODE)
  const [finding] = check(() => lib.insist())
  expect(finding).not.toHaveProperty('summary')
  expect(formatHeadline(finding)).toMatch(/Not ready\. Call start first.* failed, during insist\(\)$/)
})
