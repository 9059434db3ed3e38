import { notifyDebuggerOfTimeout, wasGdbRecentlyOpen } from '../../debugger-ipc.ts'
import type { Subreaper } from '../subreaper.ts'
import type { RegisteredTest } from './registered-test.ts'
import { DEFAULT_TIMEOUT_SCALE, type TestOptions } from './test-options.ts'

/** CTest's default timeout, which is not scaled. */
export const DEFAULT_TIMEOUT_SECONDS = 1500
const MAX_TIMER_MS = 2 ** 31 - 1

/** Stops a test at its timeout. */
export class TestTimer {
  /** The timeout in milliseconds, once it has expired. */
  expiredTimeoutMs: number | undefined
  readonly #test: RegisteredTest
  readonly #subreaper: Subreaper
  readonly #runDirectory: string
  readonly #options: TestOptions
  #timer: NodeJS.Timeout | undefined

  constructor(test: RegisteredTest, subreaper: Subreaper, runDirectory: string, options: TestOptions) {
    this.#test = test
    this.#subreaper = subreaper
    this.#runDirectory = runDirectory
    this.#options = options
    const testTimeoutMs = test.timeout === undefined ? 1000 * DEFAULT_TIMEOUT_SECONDS : this.#scaleSeconds(test.timeout)
    this.#startTimer(options.timeout ?? testTimeoutMs)
  }

  /** Restarts the timer, unless it has expired or the option `timeout` replaces the test's own timeouts. */
  changeTimeout(seconds: number): void {
    if (!this.#timer || this.expiredTimeoutMs !== undefined || this.#options.timeout !== undefined) return
    this.cancel()
    this.#startTimer(this.#scaleSeconds(seconds))
  }

  cancel(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }

  #scaleSeconds(seconds: number): number {
    return Math.min(1000 * seconds * (this.#options.timeoutScale ?? DEFAULT_TIMEOUT_SCALE), MAX_TIMER_MS)
  }

  /** A `requestedMs` of 0 is no timeout. */
  #startTimer(requestedMs: number): void {
    const timeoutMs = Math.min(Math.ceil(requestedMs) || MAX_TIMER_MS, MAX_TIMER_MS)
    this.#timer = setTimeout(() => {
      if (wasGdbRecentlyOpen(timeoutMs)) return void this.#timer?.refresh()
      notifyDebuggerOfTimeout(this.#runDirectory, timeoutMs)
      this.expiredTimeoutMs = timeoutMs
      const { timeoutSignal } = this.#test
      if (!timeoutSignal) return this.#subreaper.stopProcesses()
      this.#subreaper.sendSignal(timeoutSignal.name)
      this.#timer = setTimeout(() => this.#subreaper.stopProcesses(), this.#scaleSeconds(timeoutSignal.gracePeriod))
    }, timeoutMs)
  }
}
