import { chmodSync, chownSync, cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { execa, execaSync } from 'execa'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { cliPath, createDirectory, readText, root, runCli, runNode, runScript, writeFiles } from '../helpers/index.js'

const ONE = ['eval', '--code', 'static int one(void) { return 1; }', '-e', 'one()']
const RAW = /^\s+at |Error: E[A-Z]+|uv_/m

function expectErrorWithHint({ all, exitCode }, hint) {
  expect(all).toMatch(hint)
  expect(all).not.toMatch(RAW)
  expect(exitCode, all).toBe(2)
}

function expectSuccess({ all, stdout, exitCode }) {
  expect([exitCode, stdout], all).toEqual([0, expect.stringMatching(/^1$/m)])
}

test('a working directory that has been deleted', async () => {
  const leave = "import { mkdirSync, rmdirSync } from 'node:fs'\nmkdirSync('gone')\nprocess.chdir('gone')\n"
  const attempt = "await load({ code: 'int x;' }).catch(({ name, message }) => console.log(name, message))"
  for (const remembered of ['', 'process.cwd()']) {
    const { all } = await runScript(
      `import { load } from 'memvet'\n${leave}${remembered}\nrmdirSync('../gone')\n${attempt}`,
    )
    expect(all).toMatch(/^MemvetError The working directory has been deleted/)
  }
})

test.each([
  ['a timer', "void setTimeout(() => process.chdir('/absent'))"],
  ['a promise', "void Promise.resolve().then(() => process.chdir('/absent'))"],
])('a system error in %s has a hint, and status 2', async (_, source) => {
  expectErrorWithHint(
    await runCli(createDirectory(), [...ONE.slice(0, -1), source]),
    /memvet: The system refused.*Check the path/,
  )
})

test('output that cannot be written has a hint, and status 2', async () => {
  const args = ['-c', '"$@" >/dev/full', 'sh', process.execPath, cliPath, ...ONE]
  expectErrorWithHint(await execa('sh', args, { reject: false, all: true }), /Free some space/)
})

test('a library that cannot be checked at exit gives status 2', async () => {
  const { all, exitCode } = await runScript(`import { load } from 'memvet'
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
await load({ code: 'int x;' })
fs.closeSync = () => { throw new Error('broken') }
syncBuiltinESMExports()`)
  expect([all, exitCode]).toEqual([expect.stringContaining('could not check a library at exit'), 2])
})

test('doctor reports an untested platform', async () => {
  const directory = createDirectory({ 'other.cjs': 'process.report.getReport = () => ({ header: {} })' })
  const env = { CC: 'absent' }
  expect((await runCli(directory, ['doctor'], { env })).all).toMatch(/Platform: \S+ with glibc \d/)
  const { all } = await runNode(directory, ['--require', './other.cjs', cliPath, 'doctor'], { env })
  expect(all).toMatch(/! Platform: .* a libc other than glibc is not tested/)
})

describe.skipIf(process.getuid() !== 0)('on a machine with other users', () => {
  const STRANGER = 54_321
  let shared
  let installed

  /** A world-readable copy, independent of the checkout's location. */
  beforeAll(() => {
    shared = mkdtempSync(join(tmpdir(), 'mv-shared-'))
    chmodSync(shared, 0o755)
    const { packages } = JSON.parse(readText(root, 'package-lock.json'))
    const needed = Object.keys(packages).filter((path) => path && !packages[path].dev && existsSync(join(root, path)))
    for (const path of needed) cpSync(join(root, path), join(shared, path), { recursive: true })
    for (const name of ['package.json', 'dist', 'worker', 'include'])
      cpSync(join(root, name), join(shared, 'node_modules/memvet', name), { recursive: true })
    installed = join(shared, 'node_modules/memvet/dist/harness/cli/main.js')
  })
  afterAll(() => rmSync(shared, { recursive: true }))

  function directory(mode) {
    const path = mkdtempSync(join(shared, 'directory-'))
    chmodSync(path, mode)
    return path
  }

  let temporary
  /** The other user has no account and no home directory. */
  function asStranger(args, env, cwd = shared) {
    temporary ??= directory(0o1777)
    const all = { PATH: '/usr/bin:/bin', TMPDIR: temporary, ...env }
    const options = { cwd, env: all, extendEnv: false, uid: STRANGER, gid: STRANGER, reject: false, all: true }
    return execa(process.execPath, [installed, ...args], options)
  }

  test('with no home directory, and an unreadable directory on PATH', async () => {
    expectSuccess(await asStranger(ONE, { PATH: `${directory(0o700)}/bin:/usr/bin:/bin` }))
  })

  test("in a shared cache, no user executes another user's entries", async () => {
    const env = { MEMVET_CACHE: directory(0o1777), MEMVET_CHECKER: 'none' }
    const program =
      "import { load } from 'memvet'\nconsole.log((await load({ code: 'static int one(void) { return 1; }' })).one())"
    writeFiles(shared, { 'one.mjs': program })
    const options = { cwd: shared, env, reject: false, all: true }
    for (const uid of [0, STRANGER])
      expectSuccess(await execa(process.execPath, ['one.mjs'], { ...options, uid, gid: uid }))
    expect(readdirSync(env.MEMVET_CACHE).sort()).toEqual(['user-0', `user-${STRANGER}`])
  })

  test('a cache that another user could change is not used', async () => {
    const [open, taken] = [directory(0o777), directory(0o1777)]
    const place = join(taken, `user-${STRANGER}`)
    mkdirSync(place)
    chmodSync(place, 0o777)
    chownSync(place, STRANGER + 1, STRANGER + 1)
    for (const cache of [open, taken]) {
      const result = await asStranger(ONE, { MEMVET_CACHE: cache })
      expectSuccess(result)
      expect(result.stderr).toMatch(/Another user could replace/)
    }
    expect([readdirSync(open), readdirSync(place)]).toEqual([[], []])
  })

  test('read-only directories', async () => {
    expectErrorWithHint(await asStranger(ONE, { MEMVET_CACHE: directory(0o755) }), /Set MEMVET_CACHE/)
    expectErrorWithHint(await asStranger(ONE, { TMPDIR: directory(0o755) }), /Set (MEMVET_CACHE|TMPDIR)/)
  })

  test.each(['a.h', 'a.c', 'inner.h'])('an unreadable %s', async (name) => {
    const cwd = directory(0o755)
    writeFiles(cwd, { 'a.h': 'int f(void);', 'a.c': '#include "inner.h"\nint f(void) { return 1; }', 'inner.h': '' })
    chmodSync(join(cwd, name), 0o600)
    expectErrorWithHint(
      await asStranger(['eval', 'a.h', 'a.c', '-e', 'f()'], {}, cwd),
      new RegExp(`${name} cannot be read`),
    )
  })

  const canMount = !execaSync('unshare', ['--mount', 'true'], { reject: false }).failed
  /** Runs memvet with a small private file system mounted at `path`. */
  function mounted(options, path, env, args = ONE) {
    const steps = ['sh', '-c', 'mount -t tmpfs -o "$1" tmpfs "$2" && shift 2 && exec "$@"', 'sh', options, path]
    const command = ['--mount', ...steps, process.execPath, installed, ...args]
    return execa('unshare', command, { cwd: shared, env, reject: false, all: true })
  }

  test.skipIf(!canMount).each([
    ['noexec', /noexec.*Set MEMVET_CACHE/],
    ['ro', /Set MEMVET_CACHE/],
    ['size=4k', /MEMVET_CACHE/],
    ['nr_inodes=4', /MEMVET_CACHE/],
  ])('a cache that is mounted %s', async (options, hint) => {
    const cache = directory(0o700)
    expectErrorWithHint(await mounted(`mode=700,${options}`, cache, { MEMVET_CACHE: cache }), hint)
  })

  test.skipIf(!canMount)('a noexec home or TMPDIR', async () => {
    const [home, other] = [directory(0o700), directory(0o700)]
    expectSuccess(await mounted('noexec', home, { MEMVET_CACHE: '', XDG_CACHE_HOME: home, TMPDIR: other }))
    expectSuccess(await mounted('noexec', other, { TMPDIR: other }))
  })

  test.skipIf(!canMount)('a TMPDIR that is mounted ro', async () => {
    const path = directory(0o700)
    expectErrorWithHint(await mounted('ro', path, { TMPDIR: path }), /TMPDIR/)
  })

  // Clean code may need no disk space for a log, so these cases have findings.
  test.skipIf(!canMount).each([
    ['a leak', 'block = 0;'],
    ['an overrun', 'block[3] = 1; free(block);'],
  ])('a TMPDIR with no free space to log %s', async (_, mistake) => {
    const path = directory(0o700)
    const code = `#include <stdlib.h>\nstatic void slip(void) { char *block = malloc(3); ${mistake} }`
    const run = (size) => mounted(`size=${size}`, path, { TMPDIR: path }, ['eval', '--code', code, '-e', 'slip()'])
    expect((await run('100m')).exitCode).toBe(1)
    expectErrorWithHint(await run('4k'), /TMPDIR/)
  })
})
