import { writeSync } from 'node:fs'
import { getErrorMessage, MemvetError } from '../errors.ts'
import { describeFindings } from '../findings/format-findings.ts'
import { closeRemainingSessions, listOpenSessions } from '../session/open-sessions.ts'

/**
 * Supports vitest without memvet's plugin. vitest kills its workers, so no check runs at their exit. This module
 * checks the libraries left open at the end of each test file, through the globals of vitest's worker.
 */

interface VitestTask {
  filepath?: string
  result?: { state: string; errors?: object[] }
}

interface VitestApi {
  TestRunner?: { prototype: { onAfterRunSuite?(suite: VitestTask): Promise<void> } }
  test: { extend(fixtures: object): Record<symbol, { getFixtures?(): object } | undefined> }
}

const PLUGIN_HINT =
  "To have each leak fail the test that caused it, add memvet() from 'memvet/vitest' to the plugins in your vitest config. Or call lib.$.close() yourself."
let isHooked = false

export function installVitestLeakHook(): void {
  const { __vitest_index__: api, __vitest_worker__: worker } = globalThis as {
    __vitest_index__?: VitestApi
    __vitest_worker__?: object
  }
  if (!worker || isHooked) return
  const runner = api?.TestRunner?.prototype
  const original = runner?.onAfterRunSuite
  if (!api || !runner || !original)
    throw new MemvetError(
      'NOT_CHECKED',
      `Without memvet's plugin, this version of vitest cannot be checked for leaks. ${PLUGIN_HINT}`,
    )
  isHooked = true
  // This hook runs after the file's own hooks and fixtures, which may close the libraries.
  runner.onAfterRunSuite = function (this: unknown, suite: VitestTask): Promise<void> {
    if (suite.filepath && listOpenSessions().length > 0) checkOpenLibraries(suite, api)
    return original.call(this, suite)
  }
}

/** Bypasses vitest's console, which `silent` disables, and a thread's stderr, which is lost when the thread exits. */
function writeWarning(message: string): void {
  writeSync(2, `memvet: warning: ${message} ${PLUGIN_HINT}\n`)
}

function checkOpenLibraries(file: VitestTask, api: VitestApi): void {
  const leftOpenMessage = `${file.filepath} left a library open, and vitest is running without memvet's plugin.`
  if (hasWorkerFixture(api)) {
    const cause = "A worker's fixture may still need the library, and vitest ignores errors from its teardown."
    failFile(file, [{ name: 'MemvetError', message: `${leftOpenMessage} ${cause} ${PLUGIN_HINT}` }])
    return
  }
  writeWarning(`${leftOpenMessage} It was checked for leaks only when the file ended.`)
  failFile(file, closeLibraries(file.result?.state === 'fail'))
}

interface TaskError {
  name: string
  message: string
}

function closeLibraries(hasFailed: boolean): TaskError[] {
  // A module may be cached for the worker's next file, so each library must remain reloadable.
  const { errors, failures } = closeRemainingSessions(hasFailed, true)
  const failureErrors = failures.map((failure) => ({ name: 'MemvetError', message: getErrorMessage(failure) }))
  return errors.length > 0
    ? [{ name: 'MemoryError', message: describeFindings(errors) }, ...failureErrors]
    : failureErrors
}

function failFile(file: VitestTask, errors: TaskError[]): void {
  if (errors.length === 0) return
  const taskErrors = errors.map(({ name, message }) => ({ name, message, stack: `${name}: ${message}` }))
  file.result ??= { state: 'fail' }
  file.result.state = 'fail'
  file.result.errors = [...(file.result.errors ?? []), ...taskErrors]
}

/** A worker-scoped fixture is torn down after the run has been reported. */
function hasWorkerFixture({ test }: VitestApi): boolean {
  const extended = test.extend({})
  const registry = Object.getOwnPropertySymbols(extended)
    .map((key) => extended[key]?.getFixtures?.())
    .find(Boolean)
  const registries = registry?.constructor as { getWorkerContexts?(): object[] } | undefined
  return registries?.getWorkerContexts?.().some((context) => Object.keys(context).length > 0) ?? false
}
