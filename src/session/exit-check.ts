import { MemvetError } from '../errors.ts'
import { getBugKey } from '../findings/bugs.ts'
import { type Finding, isFatal } from '../findings/finding.ts'
import type { Settings } from '../options.ts'
import { FileOverlay } from '../overlay/file-overlay.ts'
import { warnOnce } from '../warnings.ts'
import { findDefiniteLeaks } from './check-leaks.ts'
import { containWrites } from './contain-writes.ts'
import { isDescriptorLost, markReachableDescriptors } from './descriptor-reachability.ts'
import { detachFromOriginal } from './exit-guard.ts'
import type { Host } from './host.ts'
import { createDescriptorFinding } from './host-state/descriptor-tracker.ts'
import { configureRunner, getRunnerContext } from './scopes/runner-context.ts'
import type { Scope } from './scopes/scope.ts'
import { LOAD_TIMEOUT_MARGIN_MS } from './unload.ts'

/** An isolated test's host is discarded, so its destructors and exit handlers are checked when the test ends. */

interface ExitCheckOptions {
  /** The library's shared object. */
  path: string
  settings: Settings
  scope: Scope
  /** The host that the checked host was forked from. */
  original: Host | undefined
  markIncomplete(reason: string): void
}

/**
 * Runs the exit handlers in `fork`, and adds their errors and leaks to its raw findings. Their side effects are
 * contained, since the original host also runs them.
 */
export function checkExit(fork: Host, check: ExitCheckOptions): void {
  const { print } = getRunnerContext()
  let overlay: FileOverlay | undefined
  let reason: string | undefined
  try {
    configureRunner({ print() {} })
    overlay = new FileOverlay()
    reason = check.original && detachFromOriginal(fork, check.original)
    if (reason) return
    containWrites(fork, fork.runDirectory, overlay)
    runExitHandlers(fork, check)
  } catch (error) {
    if (!(error instanceof MemvetError) || error.code === 'CHECKER_FAILED') throw error
    reason = error.message
  } finally {
    configureRunner({ print })
    reason ??= overlay?.findUnsupportedReason()
    overlay?.close()
    if (reason)
      check.markIncomplete(
        `The exit handlers were not checked for isolated tests. Turn "isolate" off. Cause: ${reason}`,
      )
  }
}

function runExitHandlers(fork: Host, { path, settings, scope, original }: ExitCheckOptions): void {
  const { leakKinds } = settings
  const timeout = settings.timeout + LOAD_TIMEOUT_MARGIN_MS
  // The original frees what set-up holds.
  fork.rootSet.releaseAll(true)
  fork.client.runExitHandlers({}, timeout)
  fork.addFindings(findDefiniteLeaks(fork, leakKinds))
  fork.collectChildErrors('idle')
  fork.descriptors?.untrackClosed()
  markReachableDescriptors(fork, scope, original)
  for (const descriptor of fork.descriptors?.takeOpenedIn(scope) ?? []) {
    if (isDescriptorLost(descriptor)) fork.addFindings([createDescriptorFinding(descriptor, scope)])
    else
      warnOnce(`the test "${scope.testName}" opened ${descriptor.target}, and the library still holds the descriptor.`)
  }
  // As warnings, these would list the blocks that `afterAll` frees.
  if (!leakKinds.includes('unload') || fork.hasThreadsRunning) return
  fork.client.unload({ handle: fork.symbols.getHandle(path) }, timeout)
  fork.addFindings(fork.leakChecks?.findNewlyLost('unload') ?? [])
}

/** Returns the `findings` that are not in `baseline`, the result of the same check with no test. */
export function subtractBaseline(findings: Finding[], baseline: Finding[]): Finding[] {
  const baselineBytes = new Map(baseline.map((finding) => [getBugKey(finding), finding.bytes ?? 0]))
  return findings.filter((finding) => (finding.bytes ?? 0) > (baselineBytes.get(getBugKey(finding)) ?? -1))
}

/** Exit handlers that terminate the process whatever the test did hide the errors of the handlers after them. */
export function getIncompleteReason(baseline: Finding[]): string | undefined {
  const termination = baseline.find(isFatal)
  if (!termination) return undefined
  return `The exit handlers were not checked for isolated tests, because they fail after set-up alone: ${termination.summary ?? termination.message}. If they depend on afterAll, move that set-up into beforeEach and afterEach, or turn "isolate" off.`
}
