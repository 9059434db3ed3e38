import { setMaxListeners } from 'node:events'
import { availableParallelism } from 'node:os'
import { assertNoReservedFlags, findValgrind } from '../../checkers/memcheck/valgrind.ts'
import { getMonotonicTime } from '../../clock.ts'
import { MemvetError } from '../../errors.ts'
import { requireLazily } from '../../package.ts'
import { findProgram } from '../../system/find-program.ts'
import { buildNamedCases } from '../cases/named-cases.ts'
import { buildPreloads, type PreloadPaths } from '../cases/preloads.ts'
import { buildHelpers } from '../helper-binaries.ts'
import type { CheckerTools } from './checker-setup.ts'
import { allocateResources } from './ctest-resources.ts'
import { CTestRun } from './ctest-run.ts'
import { saveDurations, sortLongestFirst } from './durations.ts'
import { prepareLaunch, type TestLaunch } from './launch.ts'
import type { RegisteredTest } from './registered-test.ts'
import { runTest } from './run-test.ts'
import { scheduleTests } from './schedule.ts'
import { isSetUpFor, splitAtBarriers } from './test-dependencies.ts'
import type { TestOptions } from './test-options.ts'
import { createUnstartedResult, type TestResult } from './test-result.ts'
import { createFilterExtender, describeRejectedFlags } from './valgrind-settings.ts'

export interface SuiteOptions extends TestOptions {
  jobs?: number
  onStart?(test: RegisteredTest): void
  onResult?(result: TestResult): void
}

const INTERRUPTED_REASON = 'memvet was interrupted.'
const MAX_PROGRAM_SEARCH_DEPTH = 6

/** A script might start any program of the project's. */
function findProgramsUnder(roots: string[]): string[] {
  const { globSync } = requireLazily('tinyglobby') as typeof import('tinyglobby')
  const options = {
    absolute: true,
    deep: MAX_PROGRAM_SEARCH_DEPTH,
    followSymbolicLinks: false,
    ignore: ['**/node_modules', '**/CMakeFiles'],
  }
  const files = roots.flatMap((cwd) => (findProgram(cwd) ? cwd : globSync(['**', '**/.libs/*'], { ...options, cwd })))
  return files.filter((file) => findProgram(file) && !/\.so[.\d]*$/.test(file))
}

/** Builds the wrappers for `globs` once for all the tests that may run the same programs. */
function createNamedCasesBuilder(
  globs: string[],
): (test: RegisteredTest, launch: TestLaunch) => Promise<string | undefined> {
  const preloadsByKey = new Map<string, Promise<string | undefined>>()
  return async ({ roots }, { programs }) => {
    if (globs.length === 0) return undefined
    const key = JSON.stringify(programs.length > 0 ? programs : roots)
    if (!preloadsByKey.has(key))
      preloadsByKey.set(key, buildNamedCases(programs.length > 0 ? programs : findProgramsUnder(roots), globs))
    return preloadsByKey.get(key)
  }
}

function createCTestRuns(tests: RegisteredTest[], signal: AbortSignal | undefined): Map<string, CTestRun> {
  const runs = new Map<string, CTestRun>()
  for (const test of tests)
    if (test.ctest && !runs.has(test.origin)) runs.set(test.origin, new CTestRun(test, test.ctest, signal))
  return runs
}

/** Runs `tests`, and returns their results in the same order, followed by those of failed post-commands. */
export async function runSuite(tests: RegisteredTest[], options: SuiteOptions): Promise<TestResult[]> {
  const { base, cases = [], valgrindArgs = [], jobs = availableParallelism(), signal } = options
  assertNoReservedFlags(valgrindArgs)
  const valgrind = findValgrind()
  // A project's Valgrind flags can add kinds of leak for a test.
  const preloadsByLeakKinds = new Map<string, Promise<PreloadPaths>>()
  const getPreloads = ({ leakKinds }: TestOptions['filter']): Promise<PreloadPaths> =>
    preloadsByLeakKinds.getOrInsertComputed(leakKinds.join(), () => buildPreloads(leakKinds))
  const [helpers] = await Promise.all([buildHelpers(), getPreloads(options.filter)])
  const getNamedCasesPreload = createNamedCasesBuilder(cases)
  const results = new Map<RegisteredTest, TestResult>()
  const durations = new Map<RegisteredTest, number>()
  const extendFilter = createFilterExtender(options.filter)
  const ctestRuns = createCTestRuns(tests, signal)
  /** As in CTest, a setup test that skips still satisfies its fixture. */
  const satisfiesFixture = new Set(tests.filter(({ skipReason }) => skipReason))
  if (signal) setMaxListeners(0, signal)

  const runIfPossible = async (test: RegisteredTest): Promise<TestResult> => {
    if (test.skipReason) return createUnstartedResult(test, base, 'skipped', test.skipReason)
    if (test.unsupportedReason) return createUnstartedResult(test, base, 'not-run', test.unsupportedReason)
    const setupTests = test.constraints.fixturesRequired ? tests.filter((other) => isSetUpFor(test, other)) : []
    const failedSetup = setupTests.find((other) => !satisfiesFixture.has(other))
    if (failedSetup)
      return createUnstartedResult(test, base, 'not-run', `its fixture's set-up, ${failedSetup.name}, did not pass.`)
    const allocation = test.resources ? allocateResources(test.resources) : { environment: [] }
    if ('state' in allocation) {
      if (allocation.state === 'skipped') satisfiesFixture.add(test)
      return createUnstartedResult(test, base, allocation.state, allocation.message)
    }
    const command = test.command.length > 0 ? test.command : await ctestRuns.get(test.origin)?.resolveCommand(test)
    const launch = prepareLaunch({
      ...test,
      command: command ?? [],
      environment: [...test.environment, ...allocation.environment],
    })
    if (typeof launch === 'string') return createUnstartedResult(test, base, 'not-run', launch)
    const filter = extendFilter(launch)
    const preloads = await getPreloads(filter)
    const tools: CheckerTools = {
      ...helpers,
      ...preloads,
      valgrind,
      namedCases: await getNamedCasesPreload(test, launch),
    }
    signal?.throwIfAborted()
    options.onStart?.(test)
    const startTime = getMonotonicTime()
    const { result, outcome } = await runTest(test, launch, tools, { ...options, filter })
    durations.set(test, getMonotonicTime() - startTime)
    if (outcome.state !== 'failed') satisfiesFixture.add(test)
    return { ...result, notes: [...result.notes, ...describeRejectedFlags(launch)] }
  }
  const runAndRecord = async (test: RegisteredTest): Promise<void> => {
    const result = await runIfPossible(test).catch((error) => {
      if (signal?.aborted)
        return {
          ...createUnstartedResult(test, base, 'not-run', INTERRUPTED_REASON),
          incompleteReasons: [INTERRUPTED_REASON],
        }
      // The invalid suppression file is the project's, and other tests may not use it.
      if (error instanceof MemvetError && error.code === 'INVALID_SUPPRESSION')
        return createUnstartedResult(test, base, 'not-run', error.message)
      throw error
    })
    results.set(test, result)
    if (!signal?.aborted) options.onResult?.(result)
  }

  // A project that has never run its tests in parallel may depend on the order in which they are listed.
  const canReorder = options.jobs !== undefined && jobs > 1 && tests.length > jobs
  const commandResults: TestResult[] = []
  const preparedRuns: CTestRun[] = []
  try {
    for (const run of ctestRuns.values()) {
      await run.runPreCommands()
      preparedRuns.push(run)
    }
    for (const batch of splitAtBarriers(tests))
      await scheduleTests(canReorder ? sortLongestFirst(batch) : batch, jobs, runAndRecord)
  } finally {
    for (const run of preparedRuns) commandResults.push(...(await run.runPostCommands(base)))
  }
  if (canReorder && !signal?.aborted) saveDurations(durations)
  return [...tests.map((test) => results.get(test) as TestResult), ...commandResults]
}
