import type { RunnerTask } from 'vitest'
import type { Scope } from '../../src/entries/checks.ts'
import { formatHeadline, isError } from '../../src/entries/findings.ts'
import { getUserFrameLines, prependSourceFrame, type SerializedFailure, toFailures } from './failure.ts'
import { ensureTaskRecord } from './task-record.ts'

type TaskError = NonNullable<NonNullable<RunnerTask['result']>['errors']>[number]

/** Stored by task, so that a later repeat that passes or is skipped cannot clear the failures. */
const failures = new WeakMap<RunnerTask, SerializedFailure[]>()

/** Whether the task ended with an exception, so that its clean-up code never ran. */
export function hasFailedOrSkipped({ result }: RunnerTask): boolean {
  return result?.state === 'fail' || result?.state === 'skip'
}

/** Unwraps a `SuppressedError`, in which `using` combines the body's exception with the one from disposal. */
function getNonFindingErrors(error: TaskError): TaskError[] {
  if (error.name === 'SuppressedError')
    return [error.suppressed, error.error].flatMap((inner) => (inner ? getNonFindingErrors(inner as TaskError) : []))
  return error.name === 'MemoryError' ? [] : [error]
}

/** Fails `task` for the findings and failures of its ended `scope`, even if the test caught the exceptions. */
export function applyScopeResult(task: RunnerTask, scope: Scope): void {
  const { result } = task
  const matcherFindings =
    result?.state === 'fail' && !(task.type === 'test' && task.fails) ? scope.matcherFindings.splice(0) : []
  const errors = scope.findings.filter(isError)
  const previousFailures = failures.get(task) ?? []
  if (scope.findings.length + matcherFindings.length + scope.failures.length + previousFailures.length === 0) return
  const record = ensureTaskRecord(task)
  if (record.findings !== scope.findings) record.findings.push(...scope.findings)
  record.findings.push(...matcherFindings)
  for (const error of result?.errors ?? []) {
    const finding = matcherFindings.find((candidate) => error.message?.includes(formatHeadline(candidate)))
    if (finding) prependSourceFrame(error, finding)
  }
  if (scope.failures.length > 0) record.incomplete = true

  const newFailures: SerializedFailure[] = [
    ...toFailures(errors),
    ...scope.failures.slice(0, 1).map(({ name, message, stack }) => ({
      name,
      message,
      stack: [`${name}: ${message}`, ...getUserFrameLines(stack)].join('\n'),
    })),
  ]
  const allFailures = [...previousFailures, ...newFailures]
  if (!result || allFailures.length === 0) return
  failures.set(task, allFailures)
  const otherErrors = (result.errors ?? [])
    .flatMap(getNonFindingErrors)
    .filter((error) => !allFailures.some(({ message }) => message === error.message))
  Object.assign(result, { state: 'fail', pending: false, errors: [...allFailures, ...otherErrors] })
  if (task.type === 'test') Object.assign(task, { fails: false, retry: { count: 0, condition: /(?!)/ } })
}
