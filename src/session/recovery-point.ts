import type { Host } from './host.ts'
import type { Scope } from './scopes/scope.ts'

/** A state that the main host can be restored to after a crash, and a summary of the changes that came after it. */
export class RecoveryPoint {
  /** An idle fork of the main host. Without one, recovery loads the library again. */
  readonly host: Host | undefined
  #lastChangedBy: Scope | undefined
  #hasEarlierChanges: boolean

  constructor(host?: Host, hasEarlierChanges = false) {
    this.host = host
    this.#hasEarlierChanges = hasEarlierChanges
  }

  /** Each set-up change is a separate unit. The changes of one test, or of one outermost `check`, form one unit. */
  recordChange({ outermostChecked }: Scope): void {
    this.#hasEarlierChanges ||= this.#lastChangedBy?.isSetUp === true || this.#isChangedByAnother(outermostChecked)
    this.#lastChangedBy = outermostChecked
  }

  /** Whether recovery from a crash in `scope` would discard changes that were not its own. */
  wouldDiscardChanges({ outermostChecked }: Scope): boolean {
    return this.#hasEarlierChanges || this.#isChangedByAnother(outermostChecked)
  }

  /** Call it when the main host has been discarded. */
  forgetChanges(): void {
    this.#lastChangedBy = undefined
    this.#hasEarlierChanges = false
  }

  #isChangedByAnother(scope: Scope): boolean {
    return this.#lastChangedBy !== undefined && this.#lastChangedBy !== scope
  }
}
