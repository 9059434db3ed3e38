import type { Command } from 'commander'
import {
  CHECKERS,
  type CheckerName,
  getDefaultChecker,
  getErrorMessage,
  isMemoryChecker,
  MEMORY_CHECKER_NAMES,
  wrapSystemError,
} from '../../src/entries/basics.ts'
import { findCompiler, findValgrindHeaders, runCommand } from '../../src/entries/builds.ts'
import { check, load } from '../../src/entries/checks.ts'
import { createColours } from '../../src/entries/reports.ts'
import { Option } from './commander.ts'
import { addCommand, EXIT_STATUS } from './output.ts'
import { describePlatform, getCurrentPlatform, isTestedPlatform } from './platform.ts'

const TEST_LEAK_SOURCE = `#include <stdlib.h>
void planted_leak(int keep) {
  void *volatile block = malloc(42);
  if (!keep) free(block);
}`
const TEST_LEAK_LINE = 3

export function addDoctorCommand(program: Command): void {
  addCommand(
    program,
    'doctor',
    'test the toolchain by catching a planted leak, and say how to install what is missing',
    '',
    '--checker asan',
  )
    .addOption(new Option('--checker <name>', 'the checker to test (default: memcheck)').choices(MEMORY_CHECKER_NAMES))
    .action(({ checker }: { checker?: CheckerName }) =>
      runDoctor(checker ?? (isMemoryChecker(getDefaultChecker()) ? getDefaultChecker() : 'memcheck')),
    )
}

async function describeVersion(program: { path: string; leadingArgs: string[] }): Promise<string> {
  const { ok, stdout, stderr } = await runCommand(program, ['--version'], process.cwd())
  if (!ok) throw new Error(`${program.path} does not run. Install it again.\n${stderr}`)
  return `${stdout.split('\n')[0]} at ${program.path}`
}

async function verifyLeakDetection(checker: CheckerName): Promise<string> {
  const lib = await load({ code: TEST_LEAK_SOURCE, checker })
  try {
    const [cleanFindings, [leak, ...extraFindings]] = [
      check(() => lib.planted_leak(0)),
      check(() => lib.planted_leak(1)),
    ]
    if (cleanFindings.length + extraFindings.length > 0)
      throw new Error(
        `The checker reported a finding in correct code: ${[...cleanFindings, ...extraFindings][0]?.message}. Check that libc and the checker come from the same release.`,
      )
    if (leak?.bytes !== 42) throw new Error('The leak was not detected, so the checker is unreliable. Reinstall it.')
    if (leak.stack[0]?.line !== TEST_LEAK_LINE)
      throw new Error(
        'The leak was detected without its source line. Check that the checker can read the debug information from -g.',
      )
    return `caught by ${checker} (42 bytes, at the right line), and the version without the leak passes`
  } finally {
    lib.$.close()
  }
}

async function runDoctor(checker: CheckerName): Promise<void> {
  const { green, red, yellow } = createColours(process.stdout)
  const runStep = async (name: string, runCheck: () => Promise<string>): Promise<boolean> => {
    try {
      console.log(`${green('✓')} ${name}: ${await runCheck()}`)
      return true
    } catch (error) {
      console.log(`${red('✗')} ${name}: ${getErrorMessage(wrapSystemError(error))}`)
      return false
    }
  }
  const platform = getCurrentPlatform()
  if (isTestedPlatform(platform)) console.log(`${green('✓')} Platform: ${describePlatform(platform)}`)
  else {
    console.log(
      `${yellow('!')} Platform: ${describePlatform(platform)} is not tested. memvet is tested only on x86-64 with glibc, so confirm a clean result here with plain Valgrind.`,
    )
  }
  const toolResults = [await runStep('C compiler', () => describeVersion(findCompiler()))]
  for (const { name, findPath } of CHECKERS[checker].requiredPrograms)
    toolResults.push(await runStep(name, () => describeVersion({ path: findPath(), leadingArgs: [] })))
  const headerDirectory = checker === 'memcheck' && findValgrindHeaders()
  if (headerDirectory) console.log(`${green('✓')} Valgrind's headers: ${headerDirectory}`)
  const hasPassed = toolResults.every(Boolean) && (await runStep('Planted leak', () => verifyLeakDetection(checker)))
  process.exitCode = hasPassed ? EXIT_STATUS.clean : EXIT_STATUS.unchecked
}
