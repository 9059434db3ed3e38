// Sets up a fresh clone: system packages, npm packages and the build. This script cannot import npm packages.
import { spawnSync } from 'node:child_process'
import { statSync } from 'node:fs'
import { join } from 'node:path'
import { BASE, createProgramCheck, EXTRA } from './packages.js'

const root = join(import.meta.dirname, '..')

function runCommand(name, ...args) {
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' }
  const { status } = spawnSync(name, args, { cwd: root, env, stdio: 'inherit' })
  if (status === 0) return
  console.error(`Set-up failed at: ${name} ${args.join(' ')}`)
  process.exit(1)
}

const needed = Object.entries({ ...BASE, ...EXTRA[process.argv[2]] })
const missing = needed.filter(([, isPresent]) => !isPresent()).map(([name]) => name)
if (missing.length > 0 && process.getuid() === 0 && createProgramCheck('apt-get')()) {
  runCommand('apt-get', 'update')
  runCommand('apt-get', 'install', '--yes', '--no-install-recommends', ...missing)
} else if (missing.length > 0) {
  console.error(
    `Some system packages are missing. On Debian or Ubuntu, run:\n\n  sudo apt-get update && sudo apt-get install ${missing.join(' ')}\n`,
  )
  process.exit(1)
}

const getModifiedTime = (path) => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0
if (getModifiedTime('node_modules/.package-lock.json') < getModifiedTime('package-lock.json'))
  runCommand('npm', 'ci', '--ignore-scripts', '--include=dev')
runCommand(process.execPath, 'ci/build.js')
