// These tests run without memvet's plugin, which is itself under test in projects of their own.
import { join } from 'node:path'

const source = (path) => join(import.meta.dirname, path)

/** Quick, and in need of no bundle and no system package beyond the compiler and Valgrind. */
const UNIT = [
  'test/host/*.test.js',
  'test/worker/*.test.js',
  'test/values/{values,structs.property}.test.js',
  'test/library/{callbacks,directives}.test.js',
  'test/checkers/valgrind-xml.test.js',
  'test/docs/{api,architecture,blocks,cli,links}.test.js',
]

/** These need the newer tools that ci/toolchain.js puts on PATH. */
const TOOLCHAIN = ['test/toolchain/*.test.js']

const SCRATCH = 'test/helpers/make-scratch.js'
const WITH_BUNDLE = [SCRATCH, 'test/helpers/install-bundle.js']

export default {
  // What a test imports is always the source. Only the programs that tests start use the bundle.
  resolve: {
    alias: [
      { find: /^memvet$/, replacement: source('src/index.ts') },
      { find: 'memvet/assert', replacement: source('harness/assert/index.ts') },
      { find: 'memvet/sclib', replacement: source('src/sclib/index.ts') },
    ],
  },
  // Each run has a build cache of its own, so any digest will do.
  define: { MEMVET_DIGEST: '"source"' },
  test: {
    testTimeout: 180_000,
    hookTimeout: 180_000,
    maxWorkers: 2,
    coverage: { include: ['src/**', 'harness/**'], reporter: ['text', 'html'] },
    projects: [
      { extends: true, test: { name: 'unit', include: UNIT, globalSetup: SCRATCH } },
      {
        extends: true,
        test: {
          name: 'full',
          include: ['test/**/*.test.js'],
          exclude: [...UNIT, ...TOOLCHAIN],
          globalSetup: WITH_BUNDLE,
        },
      },
      { extends: true, test: { name: 'toolchain', include: TOOLCHAIN, globalSetup: WITH_BUNDLE } },
    ],
  },
}
