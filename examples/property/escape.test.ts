import * as fc from 'fast-check'
import { assertMemoryClean } from 'memvet/assert'
import { expect, test } from 'vitest'
import { escape as escapeText } from './escape.h'

test('fast-check shrinks a memory error to its smallest input', async () => {
  // Each run is a scope of its own, so a leak or an overrun belongs to the input that caused it.
  const isClean = fc.property(fc.string(), (text) => assertMemoryClean(() => escapeText(text)))

  // A real test would let this fail. This one catches the error, to show what it reports.
  const failure = await fc.assert(isClean, { seed: 1, numRuns: 500 }).catch((error) => error)
  expect(failure.message).toContain(`Counterexample: ${JSON.stringify(['\\'])}`)
  expect(String(failure.cause)).toContain('invalid write')
})
