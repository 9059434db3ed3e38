import { getErrorMessage, wrapSystemError } from '../errors.ts'
import { type Finding, isError } from '../findings/finding.ts'
import { describeFindings } from '../findings/format-findings.ts'
import { MemoryError } from '../findings/memory-error.ts'
import { realProcess } from '../package.ts'
import { warnOnce } from '../warnings.ts'
import { getCurrentScope } from './scopes/runner-context.ts'
import type { Session } from './session.ts'

const activeSessions = new Set<Session>()
const EXIT_STATUS = { findings: 1, unchecked: 2 }

export function trackSession(session: Session): void {
  if (activeSessions.size === 0) realProcess.on('exit', checkAtExit)
  activeSessions.add(session)
}

export function listOpenSessions(): Session[] {
  return [...activeSessions]
}

/** Returns the library's findings. With `reusable`, its next call loads it again. */
export function closeSession(session: Session, failed = false, reusable = false): Finding[] {
  activeSessions.delete(session)
  // Jest loads this module anew for each test file, and the listeners would pile up.
  if (activeSessions.size === 0) realProcess.off('exit', checkAtExit)
  return session.close(failed, reusable)
}

export function closeOrThrow(session: Session, failed: boolean): void {
  const findings = closeSession(session, failed)
  const scope = getCurrentScope()
  if (scope) scope.recordFindings(findings)
  else printWarnings(findings)
  const incompleteReasons = session.takeIncompleteReasons()
  scope?.failures.push(...incompleteReasons)
  if (findings.some(isError)) throw new MemoryError(findings.filter(isError))
  if (incompleteReasons[0]) throw incompleteReasons[0]
}

function printWarnings(findings: Finding[]): void {
  const warnings = findings.filter((finding) => !isError(finding))
  if (warnings.length > 0) warnOnce(describeFindings(warnings))
}

/** Closes and checks the libraries that were left open. `failures` holds the reasons why some could not be checked. */
export function closeRemainingSessions(failed: boolean, reusable: boolean): { errors: Finding[]; failures: unknown[] } {
  const findings: Finding[] = []
  const failures: unknown[] = []
  for (const session of listOpenSessions()) {
    try {
      findings.push(...closeSession(session, failed, reusable))
      failures.push(...session.takeIncompleteReasons())
    } catch (error) {
      failures.push(wrapSystemError(error))
    }
  }
  printWarnings(findings)
  return { errors: findings.filter(isError), failures }
}

function checkAtExit(status: number): void {
  // After a failure, the clean-up never ran.
  const { errors, failures } = closeRemainingSessions(status !== 0, false)
  if (errors.length > 0) realProcess.stderr.write(`MemoryError at exit: ${describeFindings(errors)}\n`)
  for (const failure of failures)
    realProcess.stderr.write(`memvet could not check a library at exit: ${getErrorMessage(failure)}\n`)
  if (errors.length > 0) realProcess.exitCode = status || EXIT_STATUS.findings
  else if (failures.length > 0) realProcess.exitCode = status || EXIT_STATUS.unchecked
}
