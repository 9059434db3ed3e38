import { realpathSync, rmSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { CacheSlot } from '../build/cache.ts'
import { hasGcdaPath, isSystemFile } from '../build/coverage-detection.ts'
import { tryRealPath } from '../build/file-stamps.ts'
import type { BuiltLibrary } from '../build/library.ts'
import { isMemoryChecker } from '../checkers/descriptors.ts'
import { MemvetError } from '../errors.ts'
import { shortenPath } from '../findings/format-findings.ts'
import type { Settings } from '../options.ts'
import { excludedDirectories } from '../overlay/excluded-directories.ts'
import { realProcess } from '../package.ts'
import { buildForChecker } from '../session/build.ts'
import type { HostLauncher } from '../session/host-launcher.ts'
import { listOpenSessions } from '../session/open-sessions.ts'
import { getRunnerContext } from '../session/scopes/runner-context.ts'
import { createRunDirectory } from '../system/run-directory.ts'
import { ensureCounterFile, readCounterFiles } from './counter-file.ts'
import { type CounterScan, scanCounters } from './counter-scan.ts'
import { findInstrumentedDependencies } from './dependencies.ts'
import { buildCoverageHelper, symlinkHelper } from './helper-library.ts'
import { recordIncompleteReason } from './incomplete-reasons.ts'
import { recordTerminations } from './interruptions.ts'
import { mergeIntoGcda } from './write-gcda.ts'

/** Measures coverage in the libraries that hosts load. */

function getEnvironment({ env }: Settings): NodeJS.ProcessEnv {
  return { ...process.env, ...env }
}

async function scanLibrary(built: BuiltLibrary, settings: Settings): Promise<CounterScan[]> {
  const env = getEnvironment(settings)
  const slot = new CacheSlot<string[]>('counted', [built.path, env.LD_LIBRARY_PATH, settings.cwd])
  const { data: files } = await slot.getOrBuild(async () => {
    const archives = built.files.filter((path) => path.endsWith('.a') && !isSystemFile(path))
    const shared = await findInstrumentedDependencies([built.path], env, settings.cwd)
    return { data: [...[built.path].filter(hasGcdaPath), ...shared, ...archives], inputs: shared }
  })
  return files.map(scanCounters)
}

function wrapWithHelper(launcher: HostLauncher, getHelperPath: () => string): HostLauncher {
  return {
    ...launcher,
    open(built, host) {
      const helper = getHelperPath()
      // The counter files are in the helper's directory.
      excludedDirectories.add(realpathSync(dirname(helper)))
      host.symbols.getHandle(helper)
      launcher.open(built, host)
    },
    // A pre-forked host would load the library before the helper.
    preforkNextHost() {},
  }
}

/** Creates a counter file in `directory` for each binary of the library, and reports the uninstrumented binaries. */
async function registerLibrary(directory: string, built: BuiltLibrary, settings: Settings): Promise<CounterScan[]> {
  const scans = await scanLibrary(built, settings)
  for (const scan of scans) ensureCounterFile(directory, scan)
  const instrumentedScans = scans.filter(({ units, unitsWithoutGcno }) => units.length + unitsWithoutGcno.length > 0)
  const instrumentedPaths = instrumentedScans.map(({ path }) => tryRealPath(path))
  const requestedPaths = settings.libraries.flatMap((library) => tryRealPath(resolve(settings.base, library)) ?? [])
  const uninstrumentedPaths = requestedPaths.filter(
    (path) => /\.(a|so[.\d]*)$/.test(path) && !isSystemFile(path) && !instrumentedPaths.includes(path),
  )
  const hint = 'Build it with --coverage and do not strip it, or list its C files in "sources".'
  for (const path of uninstrumentedPaths)
    recordIncompleteReason(directory, `${shortenPath(path)} has no counters. ${hint}`)
  return scans
}

/** Whether memvet can write all the .gcda data that the object's own runtime would write. */
function canWriteGcda({ units, unitsWithoutGcno, hasNonArcCounters }: CounterScan): boolean {
  return units.some(({ functions }) => functions.length > 0) && unitsWithoutGcno.length === 0 && !hasNonArcCounters
}

/** For a run that does not collect coverage: stores the counts in a private directory until the library closes. */
async function createGcdaWritingLauncher(
  launcher: HostLauncher,
  built: BuiltLibrary,
  settings: Settings,
): Promise<HostLauncher> {
  const [helper, scans] = await Promise.all([buildCoverageHelper(), scanLibrary(built, settings)])
  let directory: string | undefined
  const onClosed = (): void => {
    if (!directory) return
    for (const { unit, counts } of readCounterFiles(directory).flatMap(({ units }) => units))
      mergeIntoGcda(unit, counts, getEnvironment(settings), settings.cwd)
    rmSync(directory, { recursive: true, force: true })
    excludedDirectories.delete(directory)
    directory = undefined
    realProcess.off('exit', onProcessExit)
  }
  // A library that is still open is about to be closed, so this handler covers only one that failed to start.
  const onProcessExit = (): void => {
    if (!listOpenSessions().some((session) => session.built === built)) onClosed()
  }
  const prepareHelper = (): string => {
    if (!directory) realProcess.on('exit', onProcessExit)
    directory ??= createRunDirectory()
    for (const scan of scans.filter(canWriteGcda)) ensureCounterFile(directory, scan)
    return symlinkHelper(helper, directory)
  }
  return { ...wrapWithHelper(launcher, prepareHelper), onClosed }
}

/** Returns a launcher whose hosts preserve the library's counts across forks and any kind of termination. */
export async function addCoverageToLauncher(
  launcher: HostLauncher,
  built: BuiltLibrary,
  settings: Settings,
): Promise<HostLauncher> {
  const directory = getRunnerContext().coverage
  if (!isMemoryChecker(settings.checker)) {
    if (directory)
      recordIncompleteReason(
        directory,
        `a library was loaded with checker: '${settings.checker}'. Use 'memcheck' or 'asan'.`,
      )
    return launcher
  }
  if (!directory) return createGcdaWritingLauncher(launcher, built, settings)
  const [helper, scans] = await Promise.all([buildCoverageHelper(), registerLibrary(directory, built, settings)])
  const objectPaths = scans.map(({ path }) => path)
  return {
    ...wrapWithHelper(launcher, () => symlinkHelper(helper, directory)),
    onTermination: (rawFindings) => recordTerminations(directory, rawFindings, objectPaths),
  }
}

/** Includes the sources of `header`'s library in the run's coverage, even if no test loads the library. */
export async function includeLibrary(directory: string, header: string, getSettings: () => Settings): Promise<void> {
  try {
    const settings = getSettings()
    if (isMemoryChecker(settings.checker)) await registerLibrary(directory, await buildForChecker(settings), settings)
  } catch (error) {
    if (!(error instanceof MemvetError)) throw error
    recordIncompleteReason(
      directory,
      `the library of ${shortenPath(header)} cannot be built. ${error.message.split('\n')[0]}`,
    )
  }
}
