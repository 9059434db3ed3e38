import { cpSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { execa } from 'execa'

const root = join(import.meta.dirname, '../..')

/** Rebuilds the bundle, and installs a copy in the scratch directory for the programs that tests start. */
async function buildAndCopyBundle() {
  await execa(process.execPath, [join(root, 'ci/build.js')], { stdio: 'inherit' })
  const modules = join(process.env.MEMVET_TEST_SCRATCH, 'node_modules')
  rmSync(modules, { recursive: true, force: true })
  for (const name of ['package.json', 'dist', 'worker', 'include'])
    cpSync(join(root, name), join(modules, 'memvet', name), { recursive: true })
  const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  for (const name of [...Object.keys(manifest.dependencies), 'vitest', 'fast-check', '@types/node']) {
    mkdirSync(dirname(join(modules, name)), { recursive: true })
    symlinkSync(join(root, 'node_modules', name), join(modules, name))
  }
}

export default async function installBundle(project) {
  await buildAndCopyBundle()
  project.onTestsRerun(buildAndCopyBundle)
}
