import { join } from 'node:path'
import { check } from 'memvet'
import { expect, test } from 'vitest'
import { createDirectory, openLibrary } from '../helpers/index.js'

const SOURCE = 'static int get_inner(int value) { return value; }\nint get_outer(void) { return get_inner(3); }'

test.each(['zstd', 'zlib', 'zlib-gnu'])(
  'a mock gets its type from debug sections compressed with %s',
  async (format) => {
    const sources = join(createDirectory({ 'outer.c': SOURCE }), 'outer.c')
    const lib = await openLibrary({
      code: 'int get_outer(void);',
      sources,
      ldflags: `-Wl,--compress-debug-sections=${format}`,
    })
    const findings = check(() => {
      lib.$.mock('get_inner', (value) => value + 4)
      expect(lib.get_outer()).toBe(7)
    })
    expect(findings).toEqual([])
  },
)
