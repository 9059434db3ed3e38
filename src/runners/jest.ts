import { MemoryError } from '../findings/memory-error.ts'
import { closeRemainingSessions } from '../session/open-sessions.ts'

/**
 * Jest gives each test file a `process` that never exits, and ignores its workers' statuses. So a library that is left
 * open is checked when jest-circus, its runner, reports the end of the file, which is after the user's own hooks.
 */

interface CircusState {
  rootDescribeBlock: object
  unhandledErrors: unknown[]
}

type CircusHandler = (event: { name: string }, state: CircusState) => void

/** Call while a library is being loaded. */
export function installJestLeakHook(): void {
  const handlers = (globalThis as Record<symbol, CircusHandler[] | undefined>)[Symbol.for('EVENT_HANDLERS')]
  if (handlers && !handlers.includes(checkAtFileEnd)) handlers.push(checkAtFileEnd)
}

function checkAtFileEnd({ name }: { name: string }, state: CircusState): void {
  if (name !== 'run_finish') return
  const { errors, failures } = closeRemainingSessions(hasFailed(state.rootDescribeBlock), false)
  if (errors.length > 0) state.unhandledErrors.push(new MemoryError(errors))
  state.unhandledErrors.push(...failures)
}

/** A failed test may have skipped its clean-up. */
function hasFailed(testOrBlock: object): boolean {
  const { errors = [], children = [] } = testOrBlock as { errors?: unknown[]; children?: object[] }
  return errors.length > 0 || children.some(hasFailed)
}
