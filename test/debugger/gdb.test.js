import { cpSync, mkdtempSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { execa } from 'execa'
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import {
  cliPath,
  findProcessesByCommandLine,
  fixtures,
  nodePath,
  runCli,
  runCompiler,
  scratch,
} from '../helpers/index.js'
import { createProject, vitestPath } from '../helpers/project.js'

const TESTS = `import { test } from 'vitest'
import { fine, known, overrun } from './faults.h'
test('before', () => known())
test('overruns', () => overrun(6))
test('after', () => fine())
`
const directory = createProject(
  { 'faults.test.js': TESTS },
  "isolate: true, timeout: 5000, suppressions: 'known.supp'",
  'testTimeout: 2000',
)
const SUPPRESSED = ['--suppressions', 'known.supp']

beforeAll(() => {
  cpSync(join(fixtures, 'debugger'), directory, { recursive: true })
  runCompiler(directory, ['-g', '-w', 'main.c', 'faults.c', '-o', 'program'])
})

/** Runs memvet with `input` as gdb commands, and checks that it cleans up on exit. */
async function runWithGdb(args, input, env) {
  const TMPDIR = mkdtempSync(join(scratch, "it's tmp-"))
  const result = await runCli(directory, args, { input, env: { TMPDIR, ...env } })
  expect(readdirSync(TMPDIR).filter((name) => /memvet|vgdb/.test(name))).toEqual([])
  expect(findProcessesByCommandLine(TMPDIR)).toEqual([])
  return result
}

const evaluateWithGdb = (script, input, ...flags) =>
  runWithGdb(['eval', 'faults.h', '--gdb', ...flags, '-e', script], input)

describe('memvet eval', () => {
  test('skips a suppressed error, stops at the faulting instruction, and then reports as usual', async () => {
    const input = 'print size\nx/i $pc\neval "monitor get_vbits %p 5", block\n'
    const { stdout, all, exitCode } = await evaluateWithGdb('known(); overrun(4)', input, ...SUPPRESSED)
    expect(stdout).toMatch(/\$1 = 4\n.*=> .*<overrun\+\d+>:\s+movb/)
    expect(all).toContain('ffffffff __')
    expect(stdout).toContain('2 calls checked by memcheck, 1 finding (1 invalid-write)')
    expect(exitCode).toBe(1)
  })

  test.each([
    ['free_twice', 11, 'invalid-free'],
    ['give_up', 12, 'crash'],
    ['leave', 13, 'exit'],
    ['overlap', 14, 'overlap'],
  ])("selects the library's own frame in %s", async (name, clue, kind) => {
    const { stdout } = await evaluateWithGdb(`${name}()`, 'print clue\n')
    expect(stdout).toContain(`$1 = ${clue}`)
    expect(stdout).toContain(`1 finding (1 ${kind})`)
  })

  test('stops in a child that the library forked', async () => {
    expect((await evaluateWithGdb('in_child()', 'print size\n')).stdout).toContain('$1 = 16')
  })

  test('for a leak, reports that there is no faulting instruction, and lists the block', async () => {
    const { all, exitCode } = await evaluateWithGdb('lose()', 'continue\n')
    expect(all).toContain('A leak has no faulting instruction')
    expect(all).toMatch(/0x[\dA-F]+\[14\]/)
    expect(exitCode).toBe(1)
  })

  test('repeats are still counted after "continue", and stdout contains only JSON', async () => {
    const script = 'for (let i = 0; i < 6; i++) try { overrun(3) } catch {}'
    const { stdout } = await evaluateWithGdb(script, 'continue\n'.repeat(6), '--format', 'json')
    expect(JSON.parse(stdout).findings).toHaveLength(6)
  })

  test('a run with no finding never starts gdb', async () => {
    const { all, exitCode } = await evaluateWithGdb('fine(); known(); lose()', 'echo opened\n', ...SUPPRESSED)
    expect(all).toContain('gdb was not opened')
    expect(exitCode).toBe(0)
  })

  test("rejects 'asan', and explains how to install a missing gdb", async () => {
    const underAsan = await evaluateWithGdb('fine()', '', '--checker', 'asan')
    expect([underAsan.exitCode, underAsan.stderr]).toEqual([2, expect.stringContaining('--checker memcheck')])
    const missing = await runWithGdb(['run', '--gdb', './program'], '', { MEMVET_GDB: 'no-such-gdb' })
    expect([missing.exitCode, missing.stderr]).toEqual([2, expect.stringContaining('apt-get install gdb')])
  })
})

describe('memvet run', () => {
  test('stops in a program that a script starts, skipping suppressed errors and leaks in system tools', async () => {
    const script = 'sort /dev/null; ./program lose; ./program known overrun'
    const { stdout, exitCode } = await runWithGdb(['run', '--gdb', ...SUPPRESSED, 'sh', '-c', script], 'print size\n')
    expect(stdout).toContain('$1 = 5')
    expect(stdout).toMatch(/1 finding \(1 invalid-write\), 2 suppressed$/)
    expect(exitCode).toBe(1)
  })

  test('stops at exit for a leak, where the monitor commands work', async () => {
    const { all } = await runWithGdb(['run', '--gdb', './program', 'lose'], 'monitor leak_check full\n')
    expect(all).toMatch(/0x[\dA-F]+\[14\].*definitely lost: 14 /s)
    expect(all).toMatch(/1 finding \(1 leak\)$/)
  })

  test('in a terminal, Ctrl-C reaches only gdb', async () => {
    const command = '"$NODE" "$MEMVET" run --gdb ./program overrun spin'
    const terminal = execa('script', ['--quiet', '--return', '--command', command, '/dev/null'], {
      cwd: directory,
      env: { NODE: nodePath, MEMVET: cliPath, SHELL: '/bin/sh', TERM: 'dumb' },
      reject: false,
    })
    onTestFinished(() => terminal.kill())
    let screen = ''
    terminal.stdout.on('data', (chunk) => {
      screen += chunk
    })
    const typeAfter = async (pattern, keys) => {
      await vi.waitFor(() => expect(screen).toMatch(pattern), 60_000)
      terminal.stdin.write(keys)
    }
    await typeAfter(/\(gdb\) $/, 'tbreak spin\ncontinue\ncontinue\n')
    await typeAfter(/Continuing.*Continuing/s, '\x03')
    await typeAfter(/received signal.*\(gdb\) $/s, 'set confirm off\nreturn\nquit\n')
    expect((await terminal).exitCode).toBe(1)
    expect(screen).toContain('1 finding (1 invalid-write)')
  })
})

describe('memvet test', () => {
  test('stops for a leak in a forked process', async () => {
    const { all } = await runWithGdb(['test', '--gdb', './program', '--', 'lose_in_child'], '')
    expect(all).toMatch(/0x[\dA-F]+\[14\]/)
  })
})

// These tests mostly sleep.
describe.concurrent('timeouts', () => {
  test("stops in an infinite loop, and stays stopped beyond the host's exit timeout", async () => {
    const { stdout } = await evaluateWithGdb('spin()', 'shell sleep 6\nprint clue\n', '--timeout', '500')
    expect(stdout).toContain('$1 = 15')
    expect(stdout).toContain('1 finding (1 timeout)')
  })

  test('does not stop waiting for a process that is in gdb', async () => {
    const { stdout } = await runWithGdb(
      ['run', '--gdb', '--wait', '3000', './program', 'outlive'],
      'shell sleep 8\np size\n',
    )
    expect(stdout).toContain('$1 = 17')
    expect(stdout).toMatch(/1 finding \(1 invalid-write\)$/)
  })

  test("a test's timeout is suspended while gdb is stopped", async () => {
    const args = ['test', '--gdb', '--timeout', '8000', './program', '--', 'give_up']
    const { stdout } = await runWithGdb(args, 'shell sleep 9\nprint clue\n')
    expect(stdout).toContain('$1 = 12')
    expect(stdout).toContain('1 finding (1 crash)')
  })

  test('does not stop for a host that terminates because its test runner exited', async () => {
    const abandon = `import { load } from 'memvet'
      await load({ header: 'faults.h', sources: 'faults.c' })
      const { closeSync, readdirSync, readlinkSync } = await import('node:fs')
      for (const name of readdirSync('/proc/self/fd').slice(0, -1))
        try { if (/\\.requests$/.test(readlinkSync('/proc/self/fd/' + name))) closeSync(Number(name)) } catch {}
      setTimeout(() => process.kill(process.pid, 'SIGKILL'), 2000)`
    const { all } = await runWithGdb(['gdb', '--', nodePath, '--input-type=module', '-e', abandon], 'bt\n')
    expect(all).toContain('there was nothing to stop at')
  })

  test('memvet gdb stops in an isolated vitest test, and the test does not time out', async () => {
    const { all, exitCode } = await runWithGdb(
      ['gdb', '--', nodePath, vitestPath, 'run'],
      'shell sleep 6\nprint size\n',
    )
    expect(all).toContain('$1 = 6')
    expect(all).toContain('1 failed | 2 passed')
    expect(all).not.toMatch(/timed out/i)
    expect(exitCode).toBe(1)
  })
})
