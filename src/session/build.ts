import { COVERAGE_FLAGS } from '../build/coverage-detection.ts'
import { type BuiltLibrary, buildLibrary } from '../build/library.ts'
import { getChecker, isMemoryChecker } from '../checkers/descriptors.ts'
import type { Settings } from '../options.ts'
import { getRunnerContext } from './scopes/runner-context.ts'

export function buildForChecker(settings: Settings): Promise<BuiltLibrary> {
  const coverageFlags = getRunnerContext().coverage && isMemoryChecker(settings.checker) ? COVERAGE_FLAGS : []
  return buildLibrary(settings, [...getChecker(settings).cflags, ...coverageFlags])
}
