/** Whole programs under Valgrind, and a project's own C tests. */

export {
  addCoverageEnvironment,
  createCoverageEnvironment,
  recordProgramCrashes,
} from '../programs/coverage-environment.ts'
export { DEFAULT_WAIT_MS, runProgram } from '../programs/run-program.ts'
export { discoverTests } from '../programs/suites/discover.ts'
export { withFileLock } from '../programs/suites/file-lock.ts'
export type { RegisteredTest } from '../programs/suites/registered-test.ts'
export { runSuite, type SuiteOptions } from '../programs/suites/run-suite.ts'
export { filterTests, findUnmatchedPatterns, selectShard } from '../programs/suites/selection.ts'
export { collectNotes, filterCases, toReport, toReportedTest } from '../programs/suites/suite-report.ts'
export { splitIntoIndependentGroups } from '../programs/suites/test-dependencies.ts'
export { DEFAULT_TIMEOUT_SCALE } from '../programs/suites/test-options.ts'
export type { TestReportEntry, TestResult } from '../programs/suites/test-result.ts'
