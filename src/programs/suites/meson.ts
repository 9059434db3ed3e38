import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { WORKER_DIRECTORY } from '../../build/build-helper.ts'
import { getErrorMessage, MemvetError } from '../../errors.ts'
import { requireLazily } from '../../package.ts'
import { createListingError, runBuildTool } from './build-tool.ts'
import { applySetups, type TestSetup } from './meson-setups.ts'
import type { EnvironmentChange, MesonExpectation, RegisteredTest } from './registered-test.ts'
import { isVersionAtLeast } from './version.ts'

interface IntrospectedTest {
  name: string
  cmd: string[]
  workdir: string | null
  timeout: number | null
  suite: string[]
  is_parallel: boolean
  priority: number
  protocol: string
}

/** From worker/meson-tests.py. */
interface SerialisedTest {
  name: string
  project: string
  interpreter: string[]
  /** The `exe_wrapper` of a cross file. */
  emulator: string[]
  needsEmulator: boolean
  shouldFail: boolean
  passingStatus: number
  environment: EnvironmentChange[]
  unknownFields: string[]
}

interface SerialisedBuild {
  project: string
  setups: TestSetup[]
  tests: SerialisedTest[]
}

interface MesonInfo {
  directories: { source: string }
  meson_version: { full: string }
}

export const MESON_FILE = 'meson-info/intro-tests.json'
const PROTOCOLS: Record<string, MesonExpectation['protocol']> = {
  exitcode: 'exitcode',
  gtest: 'exitcode',
  tap: 'tap',
  rust: 'rust',
}
const HALT_OPTIONS = 'halt_on_error=1:abort_on_error=1:print_summary=1'
/** Each entry begins with the first Meson version that sets the variable. */
const DEFAULT_VARIABLES = [
  // Meson chooses a random byte.
  ['0.0', 'MALLOC_PERTURB_', '165'],
  ['1.3', 'ASAN_OPTIONS', HALT_OPTIONS],
  ['1.3', 'UBSAN_OPTIONS', `${HALT_OPTIONS}:print_stacktrace=1`],
  ['1.4', 'MSAN_OPTIONS', `${HALT_OPTIONS}:print_stacktrace=1`],
  ['1.13', 'TSAN_OPTIONS', HALT_OPTIONS],
] as const

function createReadError(directory: string, file: string, reason: string): MemvetError {
  const hint = `Run "meson setup --reconfigure ${directory}".`
  return new MemvetError('LOAD_FAILED', `Meson's ${file} cannot be read: ${reason}. ${hint}`)
}

function readInfo<Info>(directory: string, file: string): Info {
  try {
    return JSON.parse(readFileSync(join(directory, file), 'utf8'))
  } catch (error) {
    throw createReadError(directory, file, getErrorMessage(error))
  }
}

/** Without its setups, a test might run other code, or one that the project excludes might run. */
async function readSerialisedBuild(directory: string): Promise<SerialisedBuild> {
  try {
    return JSON.parse(await runBuildTool(['python3', '-I', join(WORKER_DIRECTORY, 'meson-tests.py')], directory))
  } catch (error) {
    throw createListingError(directory, error)
  }
}

function getMesonVariables({ emulator }: SerialisedTest, mesonVersion: string): EnvironmentChange[] {
  const changes = DEFAULT_VARIABLES.filter(([firstVersion]) => isVersionAtLeast(mesonVersion, firstVersion)).map(
    ([, name, value]): EnvironmentChange => ({ operation: 'default', name, value }),
  )
  changes.push({ operation: 'set', name: 'MESON_TEST_ITERATION', value: '1' })
  if (emulator.length === 0) return changes
  const value = (requireLazily('shlex') as typeof import('shlex')).join(emulator)
  return [...changes, { operation: 'set', name: 'MESON_EXE_WRAPPER', value }]
}

function getCommand({ name, cmd, workdir, protocol }: IntrospectedTest, serialised: SerialisedTest): string[] {
  const { interpreter, emulator, needsEmulator } = serialised
  const reportFlags = protocol === 'gtest' ? [`--gtest_output=xml:${workdir ? `${workdir}/` : ''}${name}.xml`] : []
  return [...(needsEmulator && interpreter.length === 0 ? emulator : interpreter), ...cmd, ...reportFlags]
}

function findUnsupportedReason(protocol: string, unknownFields: string[]): string | undefined {
  const features = [...unknownFields, ...(PROTOCOLS[protocol] ? [] : [`protocol "${protocol}"`])]
  if (features.length === 0) return undefined
  return `memvet does not implement Meson's ${features.join(', ')}. Name the test's program itself.`
}

/** A serial test with a priority prepares for the others or cleans up, so that order holds across shards and files too. */
function isPredecessor(earlier: IntrospectedTest, later: IntrospectedTest): boolean {
  return earlier.priority > later.priority && [earlier, later].some((test) => !test.is_parallel && test.priority !== 0)
}

export async function listMesonTests(directory: string): Promise<RegisteredTest[]> {
  const listed = readInfo<IntrospectedTest[]>(directory, MESON_FILE)
  const { directories, meson_version } = readInfo<MesonInfo>(directory, 'meson-info/meson-info.json')
  const mesonVersion = meson_version.full
  const build = await readSerialisedBuild(directory)
  const names = listed.map(({ name }) => name)
  if (JSON.stringify(names) !== JSON.stringify(build.tests.map(({ name }) => name)))
    throw createReadError(directory, MESON_FILE, 'its tests differ from those of meson_test_setup.dat')
  const uniqueNames = listed.map(({ name, suite }) =>
    names.indexOf(name) === names.lastIndexOf(name) ? name : `${suite[0]} / ${name}`,
  )
  return listed.map((test, index) => {
    const serialised = build.tests[index] as SerialisedTest
    const { shouldFail, passingStatus, needsEmulator, emulator } = serialised
    const setups = applySetups(build.setups, [serialised.project, build.project], test.suite)
    const predecessors = uniqueNames.filter((_, otherIndex) =>
      isPredecessor(listed[otherIndex] as IntrospectedTest, test),
    )
    const lacksEmulator = needsEmulator && emulator.length === 0
    return {
      name: uniqueNames[index] as string,
      origin: directory,
      command: [...setups.launcher, ...getCommand(test, serialised)],
      cwd: test.workdir ?? directory,
      environment: [...setups.environment, ...serialised.environment, ...getMesonVariables(serialised, mesonVersion)],
      roots: [directory, directories.source],
      timeout: Math.max(test.timeout ?? 0, 0) * setups.timeoutMultiplier,
      skipReason: lacksEmulator ? 'it is cross-compiled, and the cross file has no exe_wrapper' : setups.skipReason,
      unsupportedReason: findUnsupportedReason(test.protocol, [...serialised.unknownFields, ...setups.unknownFields]),
      expectation: { protocol: PROTOCOLS[test.protocol] ?? 'exitcode', shouldFail, passingStatus, mesonVersion },
      valgrindFlags: setups.valgrindFlags,
      // `meson test` also builds the programs that only tests need.
      buildCommand: ['meson', 'test', '-C', directory],
      constraints: { isSerial: !test.is_parallel, isBarrier: !test.is_parallel, dependsOn: predecessors },
    }
  })
}
