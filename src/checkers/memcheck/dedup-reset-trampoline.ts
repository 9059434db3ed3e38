import type { HostClient } from '../../forkserver/client.ts'

/** Each reload lengthens Valgrind's error list, which it searches at every error. */
const MAX_RELOAD_COUNT = 500

/**
 * Valgrind deduplicates errors by their top four frames, and logs only the first. But a suppression may distinguish
 * their callers. Valgrind stops matching an error when code on its stack is unloaded, so calls pass through a small
 * shared object, which is reloaded before a different function could cause the same error.
 */
export class DedupResetTrampoline {
  readonly #path: string
  readonly #client: HostClient
  #reloadCount: number
  #currentFunctionName: string | undefined
  /** The function whose errors Valgrind currently deduplicates against. */
  #errorFunctionName: string | undefined

  constructor(path: string, client: HostClient, parent?: DedupResetTrampoline) {
    this.#path = path
    this.#client = client
    this.#reloadCount = parent ? parent.#reloadCount : 0
    this.#errorFunctionName = parent ? parent.#errorFunctionName : undefined
  }

  beforeCall(functionName: string): void {
    this.#currentFunctionName = functionName
    const needsReload =
      this.#reloadCount === 0 || (this.#errorFunctionName !== undefined && this.#errorFunctionName !== functionName)
    if (!needsReload || this.#reloadCount >= MAX_RELOAD_COUNT) return
    this.#client.renewRelay({ path: this.#path })
    this.#reloadCount++
    this.#errorFunctionName = undefined
  }

  recordErrors(): void {
    this.#errorFunctionName = this.#currentFunctionName
  }
}
