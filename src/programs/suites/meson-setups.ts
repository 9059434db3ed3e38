import type { EnvironmentChange } from './registered-test.ts'
import { DEFAULT_TIMEOUT_SCALE } from './test-options.ts'
import { findValgrindCommand, selectsMemcheck } from './valgrind-settings.ts'

/** What the `add_test_setup` calls of a Meson project mean for a test. */

/** From worker/meson-tests.py. */
export interface TestSetup {
  /** As "project:name". */
  name: string
  isDefault: boolean
  wrapper: string[]
  environment: EnvironmentChange[]
  /** 0 or less is no timeout. */
  timeoutMultiplier: number
  excludedSuites: string[]
  unknownFields: string[]
}

export interface AppliedSetups {
  /** The wrappers, without Valgrind. */
  launcher: string[]
  valgrindFlags: string[]
  environment: EnvironmentChange[]
  timeoutMultiplier: number
  skipReason: string | undefined
  unknownFields: string[]
}

function splitWrapper(wrapper: string[]): { launcher: string[]; flags?: string[] } {
  const valgrindCommand = findValgrindCommand(wrapper)
  if (!valgrindCommand) return { launcher: wrapper }
  const flags = selectsMemcheck(valgrindCommand.flags) ? valgrindCommand.flags : undefined
  return { launcher: wrapper.toSpliced(valgrindCommand.index, 1 + valgrindCommand.flags.length), flags }
}

/** The setup with which the test's project, or else the main one, runs Memcheck, as by `meson test --setup valgrind`. */
function findMemcheckSetup(setups: TestSetup[], projects: string[]): TestSetup | undefined {
  const candidates = setups.filter(({ wrapper }) => splitWrapper(wrapper).flags)
  const projectSetups = projects.flatMap((project) => candidates.filter(({ name }) => name.startsWith(`${project}:`)))
  return (
    candidates.find(({ isDefault }) => isDefault) ??
    projectSetups.find(({ name }) => /:(valgrind|memcheck)$/.test(name)) ??
    projectSetups[0]
  )
}

/** Both are "project:suite", and `selector` may leave out either part. A bare name is a project or a suite. */
function matchesSuite(selector: string, qualifiedSuite: string): boolean {
  const [selectedProject, selectedSuite] = selector.split(/:(.*)/s)
  const [project, suite] = qualifiedSuite.split(/:(.*)/s)
  if (!selectedSuite) return selectedProject === project || selectedProject === (suite ?? '')
  return selectedSuite === suite && (!selectedProject || selectedProject === project)
}

/** Applies the default setup, and then the Memcheck one. `projects` are the test's own and the main one. */
export function applySetups(setups: TestSetup[], projects: string[], suites: string[]): AppliedSetups {
  const defaultSetup = setups.find(({ isDefault }) => isDefault)
  const memcheckSetup = findMemcheckSetup(setups, projects)
  const applied = [...new Set([defaultSetup, memcheckSetup])].filter((setup) => setup !== undefined)
  const excludingSetup = applied.find(({ excludedSuites }) =>
    excludedSuites.some((selector) => suites.some((suite) => matchesSuite(selector, suite))),
  )
  const multipliers = [
    defaultSetup?.timeoutMultiplier ?? 1,
    // The Memcheck setup's multiplier compensates for Valgrind's slowdown, as memvet's own scale does.
    (memcheckSetup?.timeoutMultiplier ?? 1) / DEFAULT_TIMEOUT_SCALE,
  ]
  return {
    launcher: applied.flatMap(({ wrapper }) => splitWrapper(wrapper).launcher),
    valgrindFlags: splitWrapper(memcheckSetup?.wrapper ?? []).flags ?? [],
    environment: applied.flatMap(({ environment }) => environment),
    timeoutMultiplier: Math.min(...multipliers) <= 0 ? 0 : Math.max(...multipliers),
    skipReason: excludingSetup && `the test setup ${excludingSetup.name} excludes its suite`,
    unknownFields: applied.flatMap(({ unknownFields }) => unknownFields),
  }
}
