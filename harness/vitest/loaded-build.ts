import type { Settings } from '../../src/entries/basics.ts'
import type { BuiltLibrary } from '../../src/entries/builds.ts'

/** A library that a test file loaded, as plain data from which it can be built again. */
export interface LoadedBuild {
  settings: Settings
  /** The build cache gives the same path for as long as no input changes. */
  libraryPath?: string
}

export function describeLoadedBuild(settings: Settings, result: PromiseSettledResult<BuiltLibrary>): LoadedBuild {
  // Only the names of `implement` affect a build, and functions cannot be sent to the reporter.
  const implement = Object.fromEntries(Object.keys(settings.implement).map((name) => [name, null as never]))
  const { LD_LIBRARY_PATH } = settings.env
  const env = LD_LIBRARY_PATH ? { LD_LIBRARY_PATH } : {}
  return {
    settings: { ...settings, implement, env, functions: {}, wrappers: {} },
    libraryPath: result.status === 'fulfilled' ? result.value.path : undefined,
  }
}
