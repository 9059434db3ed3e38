// Runs the tests of the checkers again on Debian 13, which has a later Valgrind, gcc and glibc.
// Arguments replace vitest's default test directories. MEMVET_DEBIAN_ROOT sets the path of the root file system.
import * as fs from 'node:fs'
import { join, resolve } from 'node:path'
import { execaSync } from 'execa'
import { BASE, createProgramCheck, EXTRA } from './packages.js'

const SUITE = 'trixie'
const TEST_DIRECTORIES = ['findings', 'checkers', 'linking', 'differential', 'programs'].map((name) => `test/${name}`)
/** Node needs libatomic. The browser and the formatter are for steps that do not run here. */
const PACKAGES = ['libatomic1', ...Object.keys({ ...BASE, ...EXTRA.test })].filter(
  (name) => !/^(chromium|clang-format)/.test(name),
)
const IN_NAMESPACE = '--in-namespace'
const ENV = {
  PATH: '/usr/local/bin:/usr/sbin:/usr/bin',
  HOME: '/root',
  LANG: 'C.UTF-8',
  DEBIAN_FRONTEND: 'noninteractive',
}

const checkout = fs.realpathSync(join(import.meta.dirname, '..'))
const systemRoot = resolve(process.env.MEMVET_DEBIAN_ROOT || `/var/cache/memvet-ci/${SUITE}`)
/** Marker file beside a root file system that this script created. Empty until debootstrap has finished. */
const markerPath = `${systemRoot}.packages`

const runCommand = (name, args, options) => execaSync(name, args, { stdio: 'inherit', ...options })
const readOutputLines = (name, args) => execaSync(name, args).stdout.split('\n')

function runInChroot(args, options) {
  const passed = Object.entries(process.env).filter(([name]) => /^(CI|NO_COLOR|(https?|no)_proxy)$/i.test(name))
  const env = { ...Object.fromEntries(passed), ...ENV }
  return runCommand('chroot', [systemRoot, ...args], { env, extendEnv: false, ...options })
}

/** Returns the Debian mirror that this machine's apt uses. */
function findMirror() {
  const ask = () =>
    readOutputLines('apt-get', ['indextargets', '--format', '$(REPO_URI)', 'Label: Debian']).find(Boolean)
  if (!ask()) runCommand('apt-get', ['update'])
  return ask()
}

function bootstrapSystem(mirror) {
  if (fs.existsSync(systemRoot)) removeIncompleteSystem()
  if (!createProgramCheck('debootstrap')()) {
    runCommand('apt-get', ['update'])
    runCommand('apt-get', ['install', '--yes', '--no-install-recommends', 'debootstrap'], { env: ENV })
  }
  fs.mkdirSync(systemRoot, { recursive: true })
  fs.writeFileSync(markerPath, '')
  const certificates = mirror.startsWith('https:') ? ['--include=ca-certificates'] : []
  // debootstrap mounts /proc, and may be killed before it unmounts it.
  runCommand('unshare', ['--mount', 'debootstrap', '--variant=minbase', ...certificates, SUITE, systemRoot, mirror])
  fs.writeFileSync(markerPath, 'base')
}

function removeIncompleteSystem() {
  const real = fs.realpathSync(systemRoot)
  const mounts = JSON.parse(readOutputLines('findmnt', ['--json', '--list', '--output', 'TARGET']).join('')).filesystems
  if (mounts.some(({ target }) => `${target}/`.startsWith(`${real}/`)))
    throw new Error(`Something is mounted in ${systemRoot}. Unmount it first.`)
  if (!fs.existsSync(markerPath) && fs.readdirSync(systemRoot).length > 0)
    throw new Error(`${systemRoot} was not made by this script. Set MEMVET_DEBIAN_ROOT to a new directory.`)
  runCommand('rm', ['--recursive', '--force', '--one-file-system', real])
}

function installPackages() {
  const wanted = PACKAGES.join(' ')
  if (fs.readFileSync(markerPath, 'utf8') === wanted) return
  // The chroot reaches the mirror with this machine's network configuration.
  for (const file of ['/etc/hosts', '/etc/resolv.conf'].filter(fs.existsSync))
    fs.writeFileSync(join(systemRoot, file), fs.readFileSync(file))
  const settings = readOutputLines('apt-config', ['dump']).filter((line) =>
    /^Acquire::(Check-|https?::Proxy )/i.test(line),
  )
  fs.writeFileSync(join(systemRoot, 'etc/apt/apt.conf.d/99outer'), `${settings.join('\n')}\n`)
  runInChroot(['dpkg', '--configure', '--pending'])
  runInChroot(['apt-get', 'update'])
  runInChroot(['apt-get', 'install', '--yes', '--no-install-recommends', ...PACKAGES])
  runInChroot(['apt-get', 'clean'])
  fs.writeFileSync(markerPath, wanted)
}

/** The mounts are private to this process, and are removed when it exits. */
function testInNamespace(args) {
  if (fs.readlinkSync('/proc/self/ns/mnt') === fs.readlinkSync(`/proc/${process.ppid}/ns/mnt`))
    throw new Error(`${IN_NAMESPACE} is for this script's own use.`)
  // A test that creates its own namespace needs the root directory to be a mount point.
  runCommand('mount', ['--bind', systemRoot, systemRoot])
  const modules = fs.realpathSync(join(checkout, 'node_modules'))
  for (const directory of ['/proc', '/dev', checkout, modules]) {
    fs.mkdirSync(join(systemRoot, directory), { recursive: true })
    runCommand('mount', ['--rbind', directory, join(systemRoot, directory)])
  }
  // Debian's own Node is too old.
  fs.copyFileSync(process.execPath, join(systemRoot, 'usr/local/bin/node'))
  installPackages()
  runInChroot(['valgrind', '--version'])
  const missing = TEST_DIRECTORIES.filter((directory) => !fs.existsSync(join(checkout, directory)))
  if (missing.length > 0) throw new Error(`TEST_DIRECTORIES names directories that do not exist: ${missing.join(', ')}`)
  const chosen = args.length > 0 ? args : TEST_DIRECTORIES
  const vitest = ['node', 'node_modules/vitest/vitest.mjs', 'run', ...chosen]
  return runInChroot(['env', `--chdir=${checkout}`, ...vitest], { reject: false })
}

function reportFailure(reason) {
  console.error(`The tests on Debian 13 cannot run: ${reason}.`)
  return { failed: true }
}

function main(args) {
  if (args[0] === IN_NAMESPACE) return testInNamespace(args.slice(1))
  if (process.getuid() !== 0) return reportFailure('they need root, for debootstrap and chroot')
  if (
    !fs.existsSync(join(systemRoot, 'etc')) ||
    !fs.existsSync(markerPath) ||
    fs.readFileSync(markerPath, 'utf8') === ''
  ) {
    const mirror = createProgramCheck('apt-get')() && findMirror()
    if (!mirror) return reportFailure("apt's configuration names no Debian mirror")
    bootstrapSystem(mirror)
  }
  const again = [process.execPath, import.meta.filename, IN_NAMESPACE, ...args]
  return runCommand('unshare', ['--mount', '--propagation', 'private', ...again], { reject: false })
}

process.exitCode = main(process.argv.slice(2)).failed ? 1 : 0
