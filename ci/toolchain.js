// Runs test/toolchain with conda-forge's gcc, Valgrind, CMake and Meson, which are newer than Debian's.
// Arguments go to vitest. MEMVET_TOOLCHAIN_ROOT says where the tools are installed.
import { delimiter, join, resolve } from 'node:path'
import { execaSync } from 'execa'
import { createProgramCheck } from './packages.js'

/** Pinned, so that a new release cannot fail a commit that did not change. */
const PACKAGES = ['gcc=16.2', 'gxx=16.2', 'valgrind=3.27', 'cmake=4.4', 'meson=1.12', 'ninja', 'actionlint']

const checkout = join(import.meta.dirname, '..')
const prefix = resolve(process.env.MEMVET_TOOLCHAIN_ROOT || '/var/cache/memvet-ci/conda-forge')

if (!createProgramCheck('micromamba')()) {
  console.error('The tests of the newer toolchain need micromamba, which installs it. Put micromamba on PATH.')
  process.exit(1)
}
const isInstalled = createProgramCheck(join(prefix, 'bin/valgrind'))()
const target = ['--yes', '--quiet', '--prefix', prefix, '--channel', 'conda-forge']
execaSync('micromamba', [isInstalled ? 'install' : 'create', ...target, ...PACKAGES], { stdio: 'inherit' })

const { failed } = execaSync('vitest', ['run', '--project', 'toolchain', ...process.argv.slice(2)], {
  cwd: checkout,
  env: { PATH: [join(prefix, 'bin'), process.env.PATH].join(delimiter) },
  preferLocal: true,
  stdio: 'inherit',
  reject: false,
})
process.exitCode = failed ? 1 : 0
