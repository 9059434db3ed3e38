import { MemvetError } from '../errors.ts'
import { FileOverlay } from '../overlay/file-overlay.ts'
import { runInOverlay } from '../overlay/node-overlay.ts'
import { overlaysByScope } from '../session/fault-injector.ts'
import { type Body, createCheckScope, runScope, type ScopeOutcome, type Steps } from '../session/scopes/check.ts'
import type { Scope } from '../session/scopes/scope.ts'
import type { SweepRole } from '../session/scopes/sweep-role.ts'

export interface ContainedOutcome extends ScopeOutcome {
  /** Why a file operation was blocked. If it is set, the other fields are invalid. */
  unsupportedReason?: string
  hasChangedFiles: boolean
}

/** An isolated scope whose file changes are discarded with its forked hosts. */
export class ContainedRun {
  readonly scope: Scope
  readonly #overlay = new FileOverlay()
  #isClosed = false

  constructor(sweepRole: SweepRole, parent?: Scope) {
    this.scope = createCheckScope({ ...(parent && { parent }), isolated: true, sweep: sweepRole })
    overlaysByScope.set(this.scope, this.#overlay)
  }

  *run(body: Body): Steps<ContainedOutcome> {
    try {
      return yield* this.runAndKeepFiles(body)
    } finally {
      this.close()
    }
  }

  /** Call `close` afterwards. */
  *runAndKeepFiles(body: Body): Steps<ContainedOutcome> {
    const overlay = this.#overlay
    const outcome = yield* runScope(typeof body === 'function' ? () => runInOverlay(overlay, body) : body, this.scope)
    return { ...outcome, unsupportedReason: overlay.findUnsupportedReason(), hasChangedFiles: overlay.isChanged }
  }

  /** The run need not have been started. `appliesFiles` is as for `FileOverlay.close`. */
  close(appliesFiles = false): void {
    if (this.#isClosed) return
    this.#isClosed = true
    try {
      this.scope.end(true)
    } finally {
      this.#overlay.close(appliesFiles)
    }
  }
}

export function describeBlockedOperation(unsupportedReason: string): string {
  return `A file operation could not be redirected to a private copy, and was not made: ${unsupportedReason}. Move it out of the body, or mock the function that makes it.`
}

/** Runs `body` once, and leaves neither the library's state nor any file changed. */
export function* runContained(body: Body): Steps<void> {
  const { thrown, unsupportedReason } = yield* new ContainedRun({ role: 'plain' }).run(body)
  if (unsupportedReason) throw new MemvetError('NOT_CHECKED', describeBlockedOperation(unsupportedReason))
  if (thrown) throw thrown.error
}
