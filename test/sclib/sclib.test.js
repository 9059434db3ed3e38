import { join } from 'node:path'
import { check } from 'memvet'
import { loadArrays } from 'memvet/sclib'
import { afterAll, describe, expect, test } from 'vitest'
import { createDirectory, getSourceLine, runCompiler } from '../helpers/index.js'

const directory = createDirectory({
  'arrays.c': `#include "sclib.h"
#include <SClib.h>
PYO(fun, 2, 1, 2); PYO_TYPES(fun, 2, INT, FLOAT); PYI(fun, 2, 1, 2); PYI_TYPES(fun, 2, INT, FLOAT);
void fun(int *out0, float *out1, int *in0, float *in1) { out0[0] = in0[0] * 2; out1[0] = in1[1]; out1[1] = in1[0]; }
SCL_OL(wide, 3, 1, 1, 1)
SCL_OT(wide, 3, LINT, DOUBLE, LDOUBLE)
SCL_IL(wide, 0)
SCL_IT(wide, 0)
void wide(long *a, double *b, long double *c) { *a = 1L << 40; *b = 0.5; *c = 1.5; }
PYO(fill, 1, 2); PYO_TYPES(fill, 1, INT); PYI(fill, 1, 1); PYI_TYPES(fill, 1, LINT);
void fill(int *out, long *count) { for (int i = 0; i < *count; i++) out[i] = i; }
`,
  'built.c': `int _neg_N_INPUTS_ = 1, _neg_INPUT_LEN_[] = {2}, _neg_INPUT_TYPE_[] = {4};
int _neg_N_OUTPUTS_ = 1, _neg_OUTPUT_LEN_[] = {2}, _neg_OUTPUT_TYPE_[] = {3};
void neg(double *out, long double *in) { out[0] = -in[0]; out[1] = -in[1]; }`,
})
const sources = join(directory, 'arrays.c')

describe.each(['memcheck', 'asan', 'none'])('%s', async (checker) => {
  const lib = await loadArrays({ sources, checker, functions: ['fun', 'wide', 'fill'] })
  afterAll(lib.$.close)

  test('inputs are passed to C, and outputs are returned as typed arrays', () => {
    expect(lib.fun([1], Float64Array.of(2, 3))).toEqual([Int32Array.of(2), Float32Array.of(3, 2)])
    expect(lib.wide()).toEqual([BigInt64Array.of(2n ** 40n), Float64Array.of(0.5), Float64Array.of(1.5)])
  })

  test('lengths are checked, and can be changed', () => {
    expect(() => lib.fun([1], [2])).toThrow('Input 1 of fun() must have length 2, but has length 1')
    expect(() => lib.fun([1])).toThrow(TypeError)
    lib.fill.outputLengths = [3]
    lib.fill.inputLengths[0] = 2
    expect(lib.fill([3, 0])).toEqual([Int32Array.of(0, 1, 2)])
  })
})

test('writing past an output, or leaving it uninitialised, is a finding', async () => {
  const lib = await loadArrays({ sources, functions: ['fill'] })
  const [[past], [unset], exact] = [3, 1, 2].map((count) => check(() => lib.fill([count])))
  expect([past.kind, unset.kind, unset.message, exact]).toEqual([
    'invalid-write',
    'uninitialised',
    expect.stringContaining('element 1 of output 0'),
    [],
  ])
  expect([past, unset].map((finding) => getSourceLine(finding).slice(0, 9))).toEqual(['void fill', 'void fill'])
  lib.$.close()
})

test('a library that was built for SClib loads, and a missing function is reported', async () => {
  runCompiler(directory, ['-shared', '-fPIC', 'built.c', '-o', 'built.so'])
  const library = join(directory, 'built.so')
  const lib = await loadArrays({ library, functions: ['neg'] })
  expect(lib.neg([1, -2])).toEqual([Float64Array.of(-1, 2)])
  lib.$.close()
  await expect(loadArrays({ library, functions: ['pos'] })).rejects.toThrow(/does not describe a function pos.*PYI/)
})
