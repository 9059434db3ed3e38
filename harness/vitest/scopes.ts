import { readFileSync } from 'node:fs'
import {
  aroundAll,
  inject,
  type RunnerTask,
  type RunnerTestFile,
  type RunnerTestSuite,
  type TestContext,
  TestRunner,
} from 'vitest'
import { MemvetError } from '../../src/entries/basics.ts'
import { closeSession, configureRunner, getCurrentScope, listOpenSessions, Scope } from '../../src/entries/checks.ts'
import { type FixtureRunners, getFixtureRegistry, interceptFixtures } from './fixtures.ts'
import { TestLimits } from './limits.ts'
import type { WorkerOptions } from './options.ts'
import { applyScopeResult, hasFailedOrSkipped } from './scope-result.ts'
import { ensureTaskRecord } from './task-record.ts'

type HookContinuation = () => Promise<void>

/** A worker's fixtures outlive its files, and keep the libraries that they use open. */
const workerScopes = new Set<Scope>()
/** A test finishes when its hooks and all of its fixtures have finished. */
const runningTests = new WeakMap<Scope, { pendingCount: number; finishScope(): void }>()

/**
 * A recovery snapshot costs a fork, so a test starts with one only if its file matches this pattern. Otherwise the
 * matcher takes the snapshot, and the calls that the test made before the matcher are not rolled back.
 */
const CRASH_EXPECTATION = /(['"`])(crash|exit|timeout)\1|toHaveMemoryError\(\)/

/** Creates a scope for the file, and for each of its suites and tests. */
export function createFileScopes(file: RunnerTestFile, options: WorkerOptions): void {
  const { isFileIsolated = true } = options
  const fileScope = new Scope({ kind: 'setup' })
  const record = ensureTaskRecord(file)
  // The array is shared, so that a finding is reported even if it aborts the import of the file.
  record.findings = fileScope.findings
  configureRunner({ ambientScope: fileScope })
  const registry = getFixtureRegistry()
  const expectsCrash = CRASH_EXPECTATION.test(readFileSync(file.filepath, 'utf8'))

  // biome-ignore lint/correctness/noEmptyPattern: vitest parses this parameter to find the required fixtures
  aroundAll(async (runSuite, {}) => {
    createSuiteScopes(file, fileScope)
    const runners: FixtureRunners = {
      test: (run) => runWithinTest(getCurrentScope(), run),
      file: (run) => fileScope.run(run),
    }
    interceptFixtures(registry, isFileIsolated ? runners : { ...runners, worker: runWorkerFixture })
    // Added directly, since the public `aroundEach` sets up automatic fixtures before it runs.
    getSuiteHooks(file).aroundEach.unshift((run: HookContinuation, { task }: TestContext) =>
      runTest(task, options, expectsCrash, run),
    )
    try {
      await fileScope.run(runSuite)
    } finally {
      const failed = hasFailedOrSkipped(file)
      fileScope.end(failed)
      closeLibraries(fileScope, failed)
      configureRunner({ ambientScope: undefined })
      record.calls = fileScope.checkedCalls
      applyScopeResult(file, fileScope)
    }
  })
}

function getSuiteHooks(suite: RunnerTestSuite): Record<'aroundAll' | 'aroundEach', unknown[]> {
  return TestRunner.getSuiteHooks(suite)
}

function createSuiteScopes({ tasks }: RunnerTestSuite, parent: Scope): void {
  for (const suite of tasks) {
    if (suite.type !== 'suite') continue
    const scope = new Scope({ kind: 'setup', parent })
    createSuiteScopes(suite, scope)
    getSuiteHooks(suite).aroundAll.unshift((runSuite: HookContinuation) =>
      scope.run(runSuite).finally(() => finishScope(suite, scope)),
    )
  }
}

function finishScope(task: RunnerTask, scope: Scope): void {
  scope.end(hasFailedOrSkipped(task))
  applyScopeResult(task, scope)
  // The parent scope inherited these failures, but they have now been reported.
  const parentFailures = scope.options.parent?.failures
  parentFailures?.splice(
    0,
    parentFailures.length,
    ...parentFailures.filter((failure) => !scope.failures.includes(failure)),
  )
}

function runTest(
  task: RunnerTask,
  { isolate, limits }: WorkerOptions,
  expectsCrash: boolean,
  run: HookContinuation,
): Promise<unknown> {
  const scope = new Scope({ kind: 'test', parent: getCurrentScope(), name: task.name, isolated: isolate, expectsCrash })
  const testLimits = new TestLimits(task, scope, limits)
  runningTests.set(scope, {
    pendingCount: 0,
    finishScope() {
      testLimits.measureUsage()
      finishScope(task, scope)
      testLimits.applyFailure()
    },
  })
  return runWithinTest(scope, () => scope.run(run))
}

async function runWithinTest(scope: Scope | undefined, run: () => Promise<unknown>): Promise<unknown> {
  const test = scope && runningTests.get(scope)
  if (!test) return run()
  test.pendingCount++
  try {
    return await run()
  } finally {
    if (--test.pendingCount === 0) test.finishScope()
  }
}

async function runWorkerFixture(run: () => Promise<unknown>): Promise<void> {
  const { appendLateResult, LATE_RESULTS_KEY } = await import('./late-results.ts')
  const resultsPath = (inject as (key: string) => string)(LATE_RESULTS_KEY)
  const scope = new Scope({ kind: 'setup' })
  let failed = true
  workerScopes.add(scope)
  try {
    await scope.run(run)
    failed = false
  } finally {
    workerScopes.delete(scope)
    scope.end(failed)
  }
  closeLibraries(scope, false)
  appendLateResult(resultsPath, { findings: scope.findings, unchecked: scope.failures.map(({ message }) => message) })
}

/** A module may be cached for the worker's next file, so each closed library remains reloadable. */
function closeLibraries(scope: Scope, failed: boolean): void {
  for (const session of listOpenSessions()) {
    if ([...workerScopes].some(({ participants }) => participants.has(session))) continue
    try {
      scope.recordFindings(closeSession(session, failed, true))
      scope.failures.push(...session.takeIncompleteReasons())
    } catch (error) {
      if (!(error instanceof MemvetError)) throw error
      scope.failures.push(error)
    }
  }
}
