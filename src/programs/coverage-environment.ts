import type { Finding } from '../findings/finding.ts'
import { getRunnerContext } from '../session/scopes/runner-context.ts'
import { applyEnvironmentChanges } from './suites/environment.ts'
import type { EnvironmentChange, RegisteredTest } from './suites/registered-test.ts'

/** When coverage is measured, makes whole programs write their counters to the run's coverage directory. */

type ProgramCommand = Pick<RegisteredTest, 'command' | 'cwd'>

async function getCoverageEnvironmentChanges(
  commands: ProgramCommand[],
  buildDirectories: string[],
): Promise<EnvironmentChange[]> {
  const coverageDirectory = getRunnerContext().coverage
  if (!coverageDirectory) return []
  const { prepareProgramCoverage } = await import('../coverage/programs.ts')
  const { preload, prefix } = await prepareProgramCoverage(coverageDirectory, commands, buildDirectories)
  return [
    { operation: 'append', name: 'LD_PRELOAD', value: preload, separator: ':' },
    { operation: 'set', name: 'GCOV_PREFIX', value: prefix },
    { operation: 'unset', name: 'GCOV_PREFIX_STRIP' },
  ]
}

export async function createCoverageEnvironment(command: string[]): Promise<NodeJS.ProcessEnv> {
  return applyEnvironmentChanges(
    process.env,
    await getCoverageEnvironmentChanges([{ command, cwd: process.cwd() }], []),
  )
}

export async function addCoverageEnvironment(tests: RegisteredTest[]): Promise<RegisteredTest[]> {
  const buildDirectories = new Set(tests.flatMap(({ isStandalone, origin }) => (isStandalone ? [] : origin)))
  const changes = await getCoverageEnvironmentChanges(tests, [...buildDirectories])
  return tests.map((test) => ({ ...test, environment: [...test.environment, ...changes] }))
}

/** The counters of a program that crashed are correct only if the stack at the crash is known. */
export async function recordProgramCrashes(findings: Finding[]): Promise<void> {
  const coverageDirectory = getRunnerContext().coverage
  if (coverageDirectory) (await import('../coverage/interruptions.ts')).recordTerminations(coverageDirectory, findings)
}
