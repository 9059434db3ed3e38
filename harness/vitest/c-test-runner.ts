import { describe, type TestContext, test } from 'vitest'
import type { LeakKind } from '../../src/entries/basics.ts'
import { isError, toPrintable } from '../../src/entries/findings.ts'
import {
  addCoverageEnvironment,
  collectNotes,
  type RegisteredTest,
  recordProgramCrashes,
  runSuite,
  type SuiteOptions,
  type TestReportEntry,
  type TestResult,
  toReportedTest,
  withFileLock,
} from '../../src/entries/programs.ts'
import { readSuppressions } from '../../src/entries/reports.ts'
import { type SerializedFailure, toFailures } from './failure.ts'
import { ensureTaskRecord } from './task-record.ts'

/** The data in a test file that c-test-files.ts generates. */
export interface CTestFile {
  tests: RegisteredTest[]
  /** The directory of the generated test files. */
  directory: string
  leakKinds: readonly LeakKind[]
  checksDescriptorsOutsideCases?: boolean
  suppressions: string[]
  origins: boolean
  options: Omit<SuiteOptions, 'filter'>
}

/** Returns the case's failure that no finding represents, if it has one. */
function toNonFindingFailures({ state, message, output }: TestReportEntry): SerializedFailure[] {
  if (message === undefined || state === 'skipped') return []
  const name = state === 'failed' ? 'CTestError' : 'MemvetError'
  const prefix = { failed: 'Failed', 'not-run': 'Not run' }[state as string] ?? 'Not checked'
  const text = toPrintable(`${prefix}: ${message}\n${output ?? ''}`.trimEnd())
  return [{ name, message: text, stack: `${name}: ${text}` }]
}

function reportCaseResult(entry: TestReportEntry, result: TestResult, { task, skip }: TestContext): void {
  const { test: registered, incompleteReasons } = result
  const notes = collectNotes([result])
  const record = ensureTaskRecord(task)
  record.findings.push(...entry.findings)
  record.cTest = { ...toReportedTest(entry), incompleteReasons, notes, wasChecked: result.wasChecked }
  record.incomplete = incompleteReasons.length > 0
  const fileRecord = ensureTaskRecord(task.file)
  fileRecord.checkers = ['memcheck']
  fileRecord.inputs = [
    ...new Set([...(fileRecord.inputs ?? []), ...registered.command.filter((argument) => argument.startsWith('/'))]),
  ]
  const failures = [...toFailures(entry.findings.filter(isError)), ...toNonFindingFailures(entry)]
  // vitest reports each element of a thrown array as a separate error.
  if (failures.length > 0) throw failures
  if (entry.state === 'skipped') skip(entry.message)
}

function registerTestResult(result: TestResult): void {
  const { name } = result.test
  const registerCases = (): void => {
    for (const entry of result.entries)
      test(toPrintable(entry.caseName ?? entry.name), { retry: 0 }, (context) =>
        reportCaseResult(entry, result, context),
      )
  }
  if (result.entries.every(({ caseName = name }) => caseName === name)) registerCases()
  else describe(toPrintable(name), registerCases)
}

/** Test cases are known only after their program has run, so the program runs during vitest's collection phase. */
export async function runCTests({
  tests,
  directory,
  leakKinds,
  checksDescriptorsOutsideCases,
  suppressions,
  origins,
  options,
}: CTestFile): Promise<void> {
  const filter = {
    leakKinds,
    checksDescriptorsOutsideCases,
    origins,
    suppressions: suppressions.flatMap(readSuppressions),
  }
  // Each file runs the commands of CTestCustom.cmake around its tests, and they could interfere with another file's.
  const isExclusive = tests.some(
    ({ constraints, ctest }) => constraints.isSerial || ctest?.preCommands.length || ctest?.postCommands.length,
  )
  const counted = await addCoverageEnvironment(tests)
  const results = await withFileLock(directory, isExclusive, () => runSuite(counted, { ...options, filter, jobs: 1 }))
  await recordProgramCrashes(results.flatMap(({ entries }) => entries.flatMap(({ findings }) => findings)))
  for (const result of results) registerTestResult(result)
}
