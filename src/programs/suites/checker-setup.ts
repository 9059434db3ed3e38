import type { PreloadPaths } from '../cases/preloads.ts'
import type { HelperPaths } from '../helper-binaries.ts'
import { getInterposerLists } from '../interposer-directory.ts'
import { populateRunDirectory, toPreloadablePath } from '../run-directory.ts'
import { createValgrindFlags } from '../run-program.ts'
import { applyEnvironmentChanges } from './environment.ts'
import type { TestLaunch } from './launch.ts'
import type { RegisteredTest } from './registered-test.ts'
import { DEFAULT_TIMEOUT_SCALE, type TestOptions } from './test-options.ts'

export interface CheckerTools extends HelperPaths, PreloadPaths {
  valgrind: string
  /** The wrappers of the functions that `cases` names. */
  namedCases?: string
}

const CASE_FLAGS = [
  // The exec interposer decides which children are checked.
  '--trace-children=no',
  // `v.info all_errors` lists nothing without this flag.
  '--show-error-list=yes',
  '--errors-for-leak-kinds=none',
]

export function populateTestDirectory(
  runDirectory: string,
  test: RegisteredTest,
  launch: TestLaunch,
  tools: CheckerTools,
  options: TestOptions,
): void {
  const { filter, valgrindArgs = [] } = options
  const trackFdsFlag = `--track-fds=${filter.leakKinds.includes('descriptor') ? 'yes' : 'no'}`
  const flags = createValgrindFlags(runDirectory, filter, [
    trackFdsFlag,
    ...launch.valgrindArgs,
    ...valgrindArgs,
    ...CASE_FLAGS,
  ])
  const links = {
    gate: tools.gate,
    cases: toPreloadablePath(tools.cases),
    ...(tools.namedCases && { 'named-cases': toPreloadablePath(tools.namedCases) }),
  }
  populateRunDirectory(runDirectory, tools, tools.valgrind, {
    links,
    lists: { flags, ...getInterposerLists(test.roots) },
  })
}

export function createInterposedEnvironment(
  env: NodeJS.ProcessEnv,
  interposerPath: string,
  { timeoutScale = DEFAULT_TIMEOUT_SCALE }: TestOptions,
): NodeJS.ProcessEnv {
  const checkTimeoutMultiplier = (Number(env.CK_TIMEOUT_MULTIPLIER) || 1) * timeoutScale
  return applyEnvironmentChanges(env, [
    { operation: 'append', name: 'LD_PRELOAD', value: interposerPath, separator: ':' },
    // A sanitised program runs outside Valgrind, and by default aborts if a library is preloaded before its runtime.
    { operation: 'append', name: 'ASAN_OPTIONS', value: 'verify_asan_link_order=0', separator: ':' },
    // The Check framework has its own timeout for each case.
    { operation: 'set', name: 'CK_TIMEOUT_MULTIPLIER', value: String(checkTimeoutMultiplier) },
  ])
}
