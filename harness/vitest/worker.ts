import { expect, inject, type RunnerTestFile, TestRunner } from 'vitest'
import { MemvetError, toList } from '../../src/entries/basics.ts'
import { mergeLookups } from '../../src/entries/builds.ts'
import { configureRunner } from '../../src/entries/checks.ts'
import { type Cause, groupCauses, MemoryError, resetSuppressionUsage } from '../../src/entries/findings.ts'
import { getUserFrameLines, toFailure } from './failure.ts'
import { LOADER_KEY } from './header-loader-key.ts'
import { importLibrary } from './imported-libraries.ts'
import { describeLoadedBuild } from './loaded-build.ts'
import { matchers } from './matchers.ts'
import { mapFunctions, reviveFunction, type WorkerOptions } from './options.ts'
import { createFileScopes } from './scopes.ts'
import { ensureTaskRecord, getWatchedInputs } from './task-record.ts'

/** Prepares a worker for the test file that it is about to import. */
export function prepareTestFile(): void {
  const options = mapFunctions((inject as (key: string) => unknown)('memvet') as WorkerOptions, reviveFunction)
  const file = (TestRunner.getCurrentSuite() as unknown as { file: RunnerTestFile }).file
  const record = ensureTaskRecord(file)
  record.suppressions = resetSuppressionUsage()
  configureRunner({
    closesLibraries: true,
    supervisors: options.supervisors,
    coverage: (inject as (key: string) => string | undefined)('memvetCoverage'),
    defaults: options.defaults,
    onBuild(settings, result) {
      record.checkers = [...new Set([...(record.checkers ?? []), settings.checker])]
      record.inputs = [...new Set([...(record.inputs ?? []), ...getWatchedInputs(settings, result)])]
      record.builds = [...(record.builds ?? []), describeLoadedBuild(settings, result)]
      if (result.status === 'rejected') record.buildFailed = true
      else if (options.watch) record.lookups = mergeLookups([...toList(record.lookups), result.value.lookups])
    },
    // Prints through the console, so that vitest attributes the output to the current test.
    print: (stream, bytes) => console[stream === 'stdout' ? 'log' : 'error']('%s', bytes.toString().replace(/\n$/, '')),
  })
  Object.assign(globalThis, {
    [Symbol.for(LOADER_KEY)]: (header: string, exports: object) =>
      importHeader(header, exports, file.filepath, options),
  })
  expect.extend(matchers)
  createFileScopes(file, options)
}

/** Must precede `prepareTestFile`, so that its hook is the outer one and ends after the libraries are closed. */
export async function prepareReproducers(): Promise<void> {
  const { repro } = (inject as (key: string) => unknown)('memvet') as WorkerOptions
  if (!repro) return
  const { reproduceFindings } = await import('./reproducers.ts')
  reproduceFindings((TestRunner.getCurrentSuite() as unknown as { file: RunnerTestFile }).file, repro)
}

async function importHeader(header: string, exports: object, testFile: string, options: WorkerOptions): Promise<void> {
  const getLibrary = await importLibrary(header, testFile, options)
  for (const name of Object.getOwnPropertyNames(getLibrary()))
    Object.defineProperty(exports, name, { get: () => getLibrary()[name], enumerable: true, configurable: true })
  Object.defineProperty(exports, 'default', { get: getLibrary, enumerable: true, configurable: true })
}

// vitest serialises an error through `toJSON` if it has one, and otherwise dumps its every property.
Object.defineProperty(MemoryError.prototype, 'toJSON', {
  configurable: true,
  value(this: MemoryError) {
    return toFailure(groupCauses(this.findings)[0] as Cause)
  },
})
Object.defineProperty(MemvetError.prototype, 'toJSON', {
  configurable: true,
  value(this: MemvetError) {
    return {
      name: this.name,
      code: this.code,
      message: this.message,
      stack: [`${this.name}: ${this.message}`, ...getUserFrameLines(this.stack)].join('\n'),
    }
  },
})
