import { loadArrays } from 'memvet/sclib'
import { expect, test } from 'vitest'

const lib = await loadArrays({ sources: new URL('statistics.c', import.meta.url), functions: ['extremes'] })

test('inputs go in, and outputs come back', () => {
  const [least, most] = lib.extremes([2, -1, 7], [3])
  expect([least, most]).toEqual([Float64Array.of(-1), Float64Array.of(7)])
})

test('lengths can change, and a count past them is caught', () => {
  lib.extremes.inputLengths = [2, 1]
  expect(lib.extremes([4, 5], [2])[1]).toEqual(Float64Array.of(5))
  expect(() => lib.extremes([4, 5], [3])).toHaveMemoryError('invalid-read')
})
