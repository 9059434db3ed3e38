/** One test as its build system registers it. Plain data, so that it can be sent to a vitest worker. */
export interface RegisteredTest {
  name: string
  /** The build directory, or the program, as the user would name it to run this test again. */
  origin: string
  /** The test is a program that the user named directly, so its case names have no test name as a prefix. */
  isStandalone?: boolean
  /** Empty if the build system found no program for the test. */
  command: string[]
  cwd: string
  environment: EnvironmentChange[]
  /** The directories and files that contain the project's own programs. */
  roots: string[]
  /** In seconds, for a run with no checker. 0 is no limit. */
  timeout?: number
  /** The signal that the program receives at its timeout, and how many seconds it then has to exit. */
  timeoutSignal?: { name: NodeJS.Signals; gracePeriod: number }
  expectation: TestExpectation
  /** Why the project excludes the test. */
  skipReason?: string
  /** Why memvet cannot run the test as its build system would. */
  unsupportedReason?: string
  requiredFiles?: string[]
  /** The command to suggest if the test's program is missing. */
  buildCommand?: string[]
  constraints: SchedulingConstraints
  /** The flags with which the project runs its tests under Valgrind. */
  valgrindFlags?: string[]
  resources?: ResourceRequest
  /** `index` is the test's index in CTest's listing. */
  ctest?: CTestContext & { index: number }
}

export interface EnvironmentChange {
  /** `default` sets a variable that is unset or empty. */
  operation: 'set' | 'default' | 'unset' | 'append' | 'prepend'
  name: string
  value?: string
  separator?: string
  /** Whether an empty old value is followed or preceded by `separator` too. */
  keepsEmptyValue?: boolean
}

export type TestExpectation = CTestExpectation | MesonExpectation

/** The patterns are CMake's regular expressions, for the test's output. */
export interface CTestExpectation {
  protocol?: undefined
  shouldFail?: boolean
  skipStatus?: number
  passPatterns?: string[]
  failPatterns?: string[]
  skipPatterns?: string[]
  /** At the first match, the timer restarts with `timeout` seconds. */
  timeoutAfterMatch?: { timeout: number; patterns: string[] }
  /** The maximum number of groups in a pattern, in the project's CMake version. */
  maxGroupCount?: number
}

export interface MesonExpectation {
  protocol: 'exitcode' | 'tap' | 'rust'
  shouldFail: boolean
  /** A negative value is the number of a signal. */
  passingStatus: number
  mesonVersion: string
}

/** The names of locks, tests and fixtures are scoped to one `origin`. */
export interface SchedulingConstraints {
  isSerial?: boolean
  /** The tests that are listed before this test finish first, and those after it start once it has finished. */
  isBarrier?: boolean
  /** How many job slots the test occupies. */
  processors?: number
  locks?: string[]
  /** The tests that must finish first, if they are selected. */
  dependsOn?: string[]
  /** CTest's FIXTURES_SETUP, FIXTURES_CLEANUP and FIXTURES_REQUIRED. */
  fixturesSetup?: string[]
  fixturesCleanup?: string[]
  fixturesRequired?: string[]
}

/** CTest's RESOURCE_GROUPS. */
export interface ResourceRequest {
  specFile: string
  groups: { type: string; slotCount: number }[][]
  skipsIfInsufficient: boolean
}

/** What the tests of one CTest directory have in common. */
export interface CTestContext {
  /** The path of `ctest`. */
  program: string
  config?: string
  testCount: number
  preCommands: CustomCommand[]
  postCommands: CustomCommand[]
}

/** A command of CTestCustom.cmake. */
export interface CustomCommand {
  variable: string
  commandLine: string
  cwd: string
}
