import { relative } from 'node:path'
import type { RunnerTask, TestCase, TestModule } from 'vitest/node'
import { formatCount, getDefaultChecker, isMemoryChecker } from '../../src/entries/basics.ts'
import { mergeSuppressionUsage } from '../../src/entries/findings.ts'
import { findSelectionIncompleteReasons, type Report } from '../../src/entries/reports.ts'
import { getTaskRecord, type TaskRecord } from './task-record.ts'

/** Builds one report from the records that the workers stored on their tasks. */

export function getRunnerTask(entity: TestModule | TestCase): RunnerTask {
  return (entity as unknown as { task: RunnerTask }).task
}

export function* walkTasks(task: RunnerTask, names: string[] = []): Generator<[RunnerTask, string]> {
  if (task.type === 'suite') for (const child of task.tasks) yield* walkTasks(child, [...names, child.name])
  yield [task, names.join(' > ')]
}

export function addIncompleteReasons(report: Report, reasons: string[]): void {
  if (reasons.length === 0) return
  report.complete = false
  report.unchecked = [...new Set([...(report.unchecked ?? []), ...reasons])]
}

export function buildReport(modules: readonly TestModule[], root: string, isRunComplete: boolean): Report {
  const report: Report = { version: 1, checker: '', complete: true, calls: 0, findings: [] }
  const incompleteFiles = new Set<string>()
  const checkers = new Set<string>()
  // The order must not depend on timing or sharding.
  const sorted = modules.toSorted((a, b) =>
    `${a.moduleId}\0${a.project.name}`.localeCompare(`${b.moduleId}\0${b.project.name}`, 'en'),
  )
  for (const module of sorted) {
    const file = relative(root, module.moduleId)
    for (const [task, name] of walkTasks(getRunnerTask(module))) {
      const record = getTaskRecord(task)
      if (isPartlyUnchecked(task)) incompleteFiles.add(file)
      for (const finding of record?.findings ?? []) report.findings.push({ test: { file, name }, ...finding })
      if (record?.cTest) addCTest(report, record.cTest)
      for (const checker of record?.checkers ?? []) checkers.add(checker)
      report.calls = (report.calls ?? 0) + (record?.calls ?? 0)
    }
  }
  if (report.tests && report.calls === 0) report.calls = undefined
  report.checker = [...checkers].sort().join('+') || getDefaultChecker()
  const suppressions = mergeSuppressionUsage(
    sorted.flatMap((module) => getTaskRecord(getRunnerTask(module))?.suppressions ?? []),
  )
  if (suppressions.length > 0) report.suppressions = suppressions
  addIncompleteReasons(report, [
    ...(isRunComplete ? [] : ['the run was interrupted, or had an unhandled error.']),
    ...(incompleteFiles.size > 0 ? [describeIncompleteFiles([...incompleteFiles])] : []),
    ...([...checkers].every(isMemoryChecker) ? [] : ["a library was loaded with checker: 'none'."]),
  ])
  return report
}

function describeIncompleteFiles([first, ...others]: string[]): string {
  const rest = others.length > 0 ? ` and of ${formatCount(others.length, 'other file')}` : ''
  return `some or all of ${first}${rest}. The failures say why.`
}

function isPartlyUnchecked(task: RunnerTask): boolean {
  const { state, errors = [] } = task.result ?? {}
  if (getTaskRecord(task)?.incomplete || state === 'run' || state === 'queued') return true
  // A matcher throws NOT_CHECKED when it could not check its body.
  if (errors.some(({ code }) => code === 'NOT_CHECKED')) return true
  // A file or hook that failed for another reason prevented its tests from running.
  return task.type === 'suite' && errors.some((error) => error.name !== 'MemoryError')
}

function addCTest(
  report: Report,
  { incompleteReasons, notes, wasChecked: _, ...test }: NonNullable<TaskRecord['cTest']>,
): void {
  report.tests ??= []
  report.tests.push(test)
  addIncompleteReasons(report, incompleteReasons)
  if (notes.length > 0) report.notes = [...new Set([...(report.notes ?? []), ...notes])]
}

/**
 * Returns the reasons why a whole run, or a merge of its shards, is incomplete although vitest passes it.
 * `nameFilter` is the command line's filter of test names or tags.
 */
export function findRunIncompleteReasons(modules: readonly TestModule[], nameFilter: string | undefined): string[] {
  const tasks = modules.flatMap((module) => [...walkTasks(getRunnerTask(module))].map(([task]) => task))
  const tests = tasks.filter(({ type }) => type === 'test')
  if (nameFilter && tests.length > 0 && tests.every(({ mode }) => mode === 'skip' || mode === 'todo'))
    return [`No test matches ${nameFilter}.`]
  const cTests = tasks.flatMap((task) => getTaskRecord(task)?.cTest ?? [])
  return findSelectionIncompleteReasons([{ checkedNothing: cTests.length > 0 && cTests.every(hasCheckedNothing) }])
}

function hasCheckedNothing({ wasChecked, incompleteReasons }: NonNullable<TaskRecord['cTest']>): boolean {
  return wasChecked === false && incompleteReasons.length === 0
}
