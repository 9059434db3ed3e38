import { existsSync, readFileSync, realpathSync } from 'node:fs'
import { dirname, isAbsolute, join, resolve } from 'node:path'
import { MemvetError } from '../../errors.ts'
import { shortenPath } from '../../findings/format-findings.ts'
import { findProgram } from '../../system/find-program.ts'
import { chooseConfig } from './ctest-config.ts'
import {
  type CTestProperties,
  findUnsupportedReason,
  getEnvironmentChanges,
  getProperties,
} from './ctest-properties.ts'
import { type CTestListing, type ListedTest, queryTests, runShowOnly } from './ctest-query.ts'
import { findGeneratedSpecFile } from './ctest-resources.ts'
import { type CTestSettings, readCTestSettings } from './ctest-settings.ts'
import { parseAssignment } from './environment.ts'
import type { CTestExpectation, RegisteredTest, ResourceRequest } from './registered-test.ts'
import { isVersionAtLeast } from './version.ts'

export { CTEST_FILE } from './ctest-query.ts'

interface CTestBuild {
  directory: string
  config: string | undefined
  cmakeRoot: string | undefined
  listing: CTestListing
  settings: CTestSettings
  specFile: string | undefined
}

const DEFAULT_GRACE_PERIOD_SECONDS = 1

/** A test directory may be at any depth below the root of its build. */
function findBuildRoot(directory: string): string | undefined {
  if (existsSync(join(directory, 'CMakeCache.txt'))) return directory
  return dirname(directory) === directory ? undefined : findBuildRoot(dirname(directory))
}

function readCMakeCache(buildRoot: string | undefined): (name: string) => string | undefined {
  const text = buildRoot ? readFileSync(join(buildRoot, 'CMakeCache.txt'), 'utf8') : ''
  return (name) => new RegExp(`^${name}:\\w+=(.+)$`, 'm').exec(text)?.[1]
}

/** A relative program in a relative working directory is found only by a listing in the build directory itself. */
async function addRelativeCommands(
  tests: ListedTest[],
  listInBuildDirectory: () => Promise<ListedTest[]>,
): Promise<void> {
  const unresolved = tests.filter((test) => !test.command && !isAbsolute(getProperties(test).WORKING_DIRECTORY ?? '/'))
  if (unresolved.length === 0) return
  const relisted = await listInBuildDirectory()
  for (const test of unresolved) test.command = relisted.find(({ name }) => name === test.name)?.command
}

function findSpecFile(listing: CTestListing, directory: string, topDirectory: string): string | undefined {
  if (listing.resourceSpecFile) return resolve(directory, listing.resourceSpecFile)
  const allProperties = listing.tests.map(getProperties)
  if (!allProperties.some((properties) => properties.RESOURCE_GROUPS && properties.FIXTURES_REQUIRED)) return undefined
  const listed = allProperties.find((properties) => properties.GENERATED_RESOURCE_SPEC_FILE)
  if (listed || !isVersionAtLeast(listing.cmakeVersion, '3.28')) return listed?.GENERATED_RESOURCE_SPEC_FILE
  return findGeneratedSpecFile(topDirectory)
}

/** With no specification, CTest ignores RESOURCE_GROUPS. A generated one exists only after its fixture. */
function getResourceRequest(
  properties: CTestProperties,
  { specFile, listing }: CTestBuild,
): ResourceRequest | undefined {
  if (!specFile || (!properties.RESOURCE_GROUPS && !listing.resourceSpecFile)) return undefined
  const groups = (properties.RESOURCE_GROUPS ?? []).map(({ requirements }) =>
    requirements.map(({ '.type': type, slots }) => ({ type, slotCount: slots })),
  )
  const errorAction = properties.RESOURCE_ERROR_ACTION ?? listing.resourceErrorAction
  return { specFile, groups, skipsIfInsufficient: errorAction.toUpperCase() === 'SKIP' }
}

function getExpectation(properties: CTestProperties, cmakeVersion: string): CTestExpectation {
  const afterMatch = properties.TIMEOUT_AFTER_MATCH
  return {
    shouldFail: properties.WILL_FAIL,
    skipStatus: properties.SKIP_RETURN_CODE,
    passPatterns: properties.PASS_REGULAR_EXPRESSION,
    failPatterns: properties.FAIL_REGULAR_EXPRESSION,
    skipPatterns: properties.SKIP_REGULAR_EXPRESSION,
    timeoutAfterMatch: afterMatch && { timeout: afterMatch.timeout, patterns: afterMatch.regex },
    maxGroupCount: isVersionAtLeast(cmakeVersion, '3.26') ? 31 : 9,
  }
}

function toTest(listed: ListedTest, build: CTestBuild): Omit<RegisteredTest, 'roots'> {
  const { directory, config, settings } = build
  const properties = getProperties(listed)
  const { TIMEOUT = -1, TIMEOUT_SIGNAL_NAME, TIMEOUT_SIGNAL_GRACE_PERIOD = DEFAULT_GRACE_PERIOD_SECONDS } = properties
  const ignoringVariable = settings.ignoredTests.get(listed.name)
  const resources = getResourceRequest(properties, build)
  const resourceLocks = resources?.groups.flat().map(({ type }) => `RESOURCE_GROUPS;${type}`) ?? []
  const locks = [...new Set([...(properties.RESOURCE_LOCK ?? []), ...resourceLocks])]
  return {
    name: listed.name,
    origin: directory,
    command: listed.command ?? [],
    cwd: resolve(directory, properties.WORKING_DIRECTORY ?? ''),
    environment: [
      ...['CTEST_INTERACTIVE_DEBUG_MODE=1', ...(config ? [`CMAKE_CONFIG_TYPE=${config}`] : [])].map(parseAssignment),
      ...getEnvironmentChanges(properties),
      { operation: 'unset', name: 'CTEST_RESOURCE_GROUP_COUNT' },
    ],
    timeout: TIMEOUT < 0 ? settings.timeout : TIMEOUT,
    timeoutSignal: TIMEOUT_SIGNAL_NAME && { name: TIMEOUT_SIGNAL_NAME, gracePeriod: TIMEOUT_SIGNAL_GRACE_PERIOD },
    expectation: getExpectation(properties, build.listing.cmakeVersion),
    skipReason: properties.DISABLED ? 'it is disabled' : ignoringVariable && `${ignoringVariable} lists it`,
    unsupportedReason: findUnsupportedReason(properties, build.cmakeRoot),
    requiredFiles: properties.REQUIRED_FILES,
    valgrindFlags: settings.valgrindFlags,
    resources,
    constraints: {
      isSerial: properties.RUN_SERIAL,
      processors: properties.PROCESSORS,
      locks: locks.length > 0 ? locks : undefined,
      dependsOn: properties.DEPENDS,
      fixturesSetup: properties.FIXTURES_SETUP,
      fixturesCleanup: properties.FIXTURES_CLEANUP,
      fixturesRequired: properties.FIXTURES_REQUIRED,
    },
  }
}

export async function listCTestTests(
  directory: string,
  requestedConfig: string | undefined,
): Promise<RegisteredTest[]> {
  const buildRoot = findBuildRoot(directory)
  const topDirectory = buildRoot ?? directory
  const getCacheVariable = readCMakeCache(buildRoot)
  const program = findProgram(getCacheVariable('CMAKE_CTEST_COMMAND') ?? 'ctest') ?? findProgram('ctest')
  if (!program) {
    throw new MemvetError(
      'LOAD_FAILED',
      `ctest was not found, and ${shortenPath(directory)} needs it. Install CMake 3.14 or later (Debian and Ubuntu: sudo apt-get install cmake).`,
    )
  }
  const isMultiConfig = getCacheVariable('CMAKE_GENERATOR') === 'Ninja Multi-Config'
  const config = isMultiConfig
    ? chooseConfig(topDirectory, getCacheVariable('CMAKE_CONFIGURATION_TYPES')?.split(';') ?? [], requestedConfig)
    : requestedConfig
  const cmake = findProgram(join(dirname(realpathSync(program)), 'cmake')) ?? 'cmake'
  const [listing, settings] = await Promise.all([
    queryTests(program, directory, config),
    readCTestSettings(cmake, directory, topDirectory),
  ])
  const specFile = findSpecFile(listing, directory, topDirectory)
  const build = { directory, config, cmakeRoot: getCacheVariable('CMAKE_ROOT'), listing, settings, specFile }
  const { preCommands, postCommands } = settings
  // A listing in the build directory itself may run the pre- and post-commands.
  if (preCommands.length + postCommands.length === 0)
    await addRelativeCommands(listing.tests, () => runShowOnly(program, directory, config))
  const shared = {
    roots: [topDirectory, getCacheVariable('CMAKE_HOME_DIRECTORY') ?? directory],
    buildCommand: ['cmake', '--build', topDirectory, ...(isMultiConfig && config ? ['--config', config] : [])],
  }
  const context = { program, config, testCount: listing.tests.length, preCommands, postCommands }
  return listing.tests
    .map((listed, index) => ({ listed, index, cost: getProperties(listed).COST ?? 0 }))
    .sort((a, b) => b.cost - a.cost)
    .map(({ listed, index }) => ({ ...toTest(listed, build), ...shared, ctest: { ...context, index } }))
}
