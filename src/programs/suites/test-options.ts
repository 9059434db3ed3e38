import type { LogFilter } from '../../report/report-builder.ts'

export const DEFAULT_TIMEOUT_SCALE = 30

export interface TestOptions {
  /** The directory that a report's paths are relative to. */
  base: string
  filter: LogFilter
  /** Globs for the test functions of a program with no known framework. */
  cases?: string[]
  valgrindArgs?: string[]
  /** The timeout, in milliseconds, for descendants that outlive a test. */
  wait?: number
  /** In milliseconds. Overrides each test's own timeout. */
  timeout?: number
  timeoutScale?: number
  signal?: AbortSignal
}
