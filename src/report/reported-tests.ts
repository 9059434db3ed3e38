import { isObject } from '../options.ts'
import { formatCount } from '../text.ts'

/** `unchecked` means that the test passed, but some of its code was not checked. */
const TEST_STATES = ['passed', 'failed', 'skipped', 'unchecked', 'not-run'] as const

/** One of a project's own C tests, or one case of it. */
export interface ReportedTest {
  file: string
  name: string
  /** A test with a finding is also `failed`. */
  state: (typeof TEST_STATES)[number]
  /** In milliseconds. */
  duration?: number
  /** Why the test did not pass, apart from any findings. */
  message?: string
  /** The tail of the test's output, if it failed independently of the checker. */
  output?: string
}

export function isReportedTest(test: unknown): test is ReportedTest {
  if (!isObject(test) || !TEST_STATES.some((state) => state === test.state)) return false
  const texts = [test.file, test.name, test.message ?? '', test.output ?? '']
  return texts.every((text) => typeof text === 'string') && typeof (test.duration ?? 0) === 'number'
}

/** Returns the tests that would also have failed without a checker. */
export function filterNativeFailures(tests: ReportedTest[] = []): ReportedTest[] {
  return tests.filter(({ state, message }) => state === 'failed' && message !== undefined)
}

export function formatTestTitle({ file, name }: Pick<ReportedTest, 'file' | 'name'>): string {
  return [file, name].filter(Boolean).join(' > ')
}

/** Returns a summary such as "12 C tests (10 passed, 2 failed)". */
export function summariseTests(tests: ReportedTest[]): string {
  const stateCounts = TEST_STATES.flatMap((state) => {
    const testCount = tests.filter((test) => test.state === state).length
    return testCount > 0 ? `${testCount} ${state.replace('-', ' ')}` : []
  })
  return formatCount(tests.length, 'C test') + (stateCounts.length > 0 ? ` (${stateCounts.join(', ')})` : '')
}
