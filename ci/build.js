// Writes dist/: declarations from tsc, and the code in a few bundles, since each test file loads it anew.
import { createHash } from 'node:crypto'
import { chmodSync, globSync, readFileSync, rmSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { execa } from 'execa'
import { build } from 'rolldown'

const root = join(import.meta.dirname, '..')
const dist = join(root, 'dist')
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
const ENTRIES = [
  'src/index.ts',
  'src/sclib/index.ts',
  // src/lazy-modules.ts requires these two by their paths.
  'src/library/mocks/index.ts',
  'src/assertions/sweeps.ts',
  'harness/assert/index.ts',
  'harness/cli/main.ts',
  'harness/vitest/index.ts',
  'harness/vitest/setup.ts',
  // vitest transforms a setup file, so all but its one call is kept apart.
  'harness/vitest/worker.ts',
  'harness/vitest/c-test-runner.ts',
  // The benchmarks run their baselines with the same flags.
  'src/checkers/memcheck/valgrind.ts',
]
const FOR_JEST = ['src/index.ts', 'src/sclib/index.ts', 'harness/assert/index.ts']
/** Each takes in what it imports, unless an earlier one has that. The rest is loaded when it is needed. */
const CHUNKS = {
  // What every front end needs in order to start Valgrind.
  basics: [
    'src/*.ts',
    'src/build/build-helper.ts',
    'src/system/run-directory.ts',
    'src/checkers/descriptors.ts',
    'src/checkers/memcheck/valgrind.ts',
    'src/checkers/memcheck/diagnose.ts',
    'src/build/sibling-implementation.ts',
  ],
  // The rest of what the plugin needs for that.
  start: [
    'src/checkers/prestart-supervisor.ts',
    'src/build/project/detect-build-system.ts',
    'src/checkers/memcheck/index.ts',
    'harness/vitest/options.ts',
    'harness/vitest/header-loader-key.ts',
    'harness/vitest/header-modules.ts',
  ],
  // What whole programs and libraries have in common.
  findings: [
    'src/findings/*.ts',
    'src/report/excerpt.ts',
    'src/session/scopes/runner-context.ts',
    'src/binary/elf.ts',
    'src/checkers/termination-findings.ts',
    'src/checkers/memcheck/repeated-errors.ts',
    'src/checkers/memcheck/host-xml.ts',
    'harness/vitest/failure.ts',
    'harness/vitest/task-record.ts',
  ],
  // The rest of what each test file needs.
  core: [
    'src/library/load.ts',
    'src/session/scopes/check.ts',
    'src/assertions/verdicts.ts',
    'src/checkers/memcheck/monitor.ts',
    'src/assertions/budget.ts',
  ],
  reports: ['src/report/text.ts', 'src/report/annotations.ts'],
  programs: [
    'src/programs/run-program.ts',
    'src/programs/coverage-environment.ts',
    'src/programs/suites/discover.ts',
    'src/programs/suites/run-suite.ts',
    'src/programs/suites/selection.ts',
    'src/programs/suites/suite-report.ts',
  ],
  // The command line, as far as `memvet test` needs it.
  commands: ['harness/cli/program.ts', 'harness/cli/test.ts'],
}

const toInputs = (files) => Object.fromEntries(files.map((file) => [file.replace(/\.ts$/, ''), file]))

rmSync(dist, { recursive: true, force: true })
if ((await execa('tsc', { cwd: root, preferLocal: true, stdio: ['ignore', 2, 2], reject: false })).failed)
  process.exit(1)
const external = Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies })

const groups = Object.entries(CHUNKS).map(([name, patterns]) => {
  const modules = patterns.flatMap((pattern) => {
    const files = globSync(pattern, { cwd: root, exclude: ['src/index.ts'] })
    if (files.length === 0) throw new Error(`The chunk ${name} names ${pattern}, which matches no file.`)
    return files.map((file) => join(root, file))
  })
  return { name, test: (id) => modules.includes(id) }
})

// The digest keys the build cache, so that one build of memvet never reads another's entries.
const digest = createHash('sha256')
const sourceFiles = globSync(['src/**/*.ts', 'worker/**'], { cwd: root, withFileTypes: true })
  .filter((entry) => entry.isFile())
  .map(({ parentPath, name }) => resolve(root, parentPath, name))
for (const file of sourceFiles.sort()) digest.update(readFileSync(file))
const transform = { define: { MEMVET_DIGEST: JSON.stringify(digest.digest('hex')) } }

await build({
  cwd: root,
  input: toInputs(ENTRIES),
  external: [...external, 'vitest/node'],
  platform: 'node',
  transform,
  // Commands that `memvet test` needs are in its chunk, and the others still import them by name.
  checks: { ineffectiveDynamicImport: false },
  // An entry file exports much, and a command should load only what it uses of that.
  treeshake: { moduleSideEffects: false },
  output: {
    dir: dist,
    comments: false,
    chunkFileNames: 'chunks/[name].js',
    codeSplitting: { groups },
  },
})

// Jest's `require` cannot load ES modules. Node's can, and takes the bundles above.
await build({
  cwd: root,
  input: toInputs(FOR_JEST),
  external,
  platform: 'node',
  // As under Vite, these modules are not Node's own: see src/lazy-modules.ts.
  transform: { define: { ...transform.define, 'import.meta.env': '{}' } },
  output: {
    dir: dist,
    format: 'cjs',
    entryFileNames: '[name].cjs',
    chunkFileNames: 'chunks/[name].cjs',
    dynamicImportInCjs: false,
  },
})

chmodSync(join(dist, 'harness/cli/main.js'), 0o755)
