import { expect, test } from 'vitest'
import { splitFlags } from '../../src/split-flags.ts'
import { openLibrary } from '../helpers/index.js'

test.each([
  ['  -O2\t-g ', ['-O2', '-g']],
  ['-DX="a b" -g', ['-DX=a b', '-g']],
  [`-DX='"a b"' '-DY="c d"'`, ['-DX="a b"', '-DY="c d"']],
  [String.raw`-DX="\"a b\""`, ['-DX="a b"']],
  [String.raw`-DX=\"a\" -DY='"b"'`, ['-DX="a"', '-DY="b"']],
  [String.raw`-I"my dir" -I "x" -Ia\ b`, ['-Imy dir', '-I', 'x', '-Ia b']],
  ["-Wl,-rpath,'$ORIGIN/a b'", ['-Wl,-rpath,$ORIGIN/a b']],
  [String.raw`-DA="x" -DB='y' -D C="z\n" -DQ='"'`, ['-DA="x"', "-DB='y'", '-D', String.raw`C="z\n"`, `-DQ='"'`]],
  ["-I/o'b/x -I/o'b/y", ["-I/o'b/x", "-I/o'b/y"]],
])('%s', (text, words) => {
  expect(splitFlags(text)).toEqual(words)
})

test('quoted flags reach the compiler', async () => {
  const code = 'static int sum(void) { return SUM; }\nstatic const char *name(void) { return NAME; }'
  const lib = await openLibrary({ code, cflags: '-DSUM="1 + 2" -DNAME="x"', checker: 'none' })
  expect([lib.sum(), lib.name()]).toEqual([3, 'x'])
})
