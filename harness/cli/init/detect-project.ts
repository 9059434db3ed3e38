import {
  createOptionError,
  getErrorMessage,
  type LoadOptions,
  MemvetError,
  toList,
  toSettings,
} from '../../../src/entries/basics.ts'
import { buildInterface, isFile } from '../../../src/entries/builds.ts'
import type { BuildStrategy, FailureReporter } from './build-strategy.ts'
import { formatTruncatedList } from './classify-files.ts'
import { generateCompileCommandsStrategies, generatePrebuiltStrategies } from './from-build-artifacts.ts'
import { generateProjectStrategies } from './from-build-system.ts'
import { createHeuristicStrategy, findImplementationMacro } from './from-file-names.ts'
import { generateMakeStrategies } from './from-make.ts'
import { appendHeader, type ProbeRun, probeHeader } from './probe-header.ts'
import { findConstructorHeaders, type HeaderCandidate, rankHeaders } from './rank-headers.ts'

/** Detects how the C project in the working directory is built, and what a smoke test can call. */

export interface ProjectDetection {
  strategy: BuildStrategy
  selectedHeader: HeaderCandidate
  /** The other headers, best first. */
  otherHeaders: HeaderCandidate[]
  options: LoadOptions
  /** Absent if the library did not load. */
  probe?: ProbeRun
  /** Why the configuration does not work. */
  failure?: string
}

type LoadAttempt = Pick<ProjectDetection, 'options' | 'probe' | 'failure'>

const MAX_CANDIDATE_HEADER_COUNT = 6
/** Some headers expect these standard headers to be included before them. */
const PRELUDE_FLAGS = ['stddef.h', 'stdint.h', 'stdio.h'].flatMap((name) => ['-include', name])

/** Yields build strategies, from the most reliable to the least. */
async function* generateStrategies(
  header: string | undefined,
  reportFailure: FailureReporter,
): AsyncGenerator<BuildStrategy> {
  yield* generateProjectStrategies(header, reportFailure)
  yield* generateCompileCommandsStrategies(reportFailure)
  yield* generateMakeStrategies(reportFailure)
  yield* generatePrebuiltStrategies()
  yield createHeuristicStrategy()
}

/** Returns the first strategy that works, or else the best failing one. Each failure goes to `printMessage`. */
export async function detectProject(
  requestedHeader: string | undefined,
  printMessage: (text: string) => void,
): Promise<ProjectDetection> {
  if (requestedHeader && !isFile(requestedHeader))
    throw new MemvetError('HEADER_NOT_FOUND', `The header ${requestedHeader} does not exist.`)
  const reportedMessages = new Set<string>()
  const reportFailure: FailureReporter = (operation, error) => {
    const message = getErrorMessage(error)
    if (!reportedMessages.has(message)) printMessage(`${operation} did not work:\n${message.replace(/^(?=.)/gm, '  ')}`)
    reportedMessages.add(message)
  }
  let best: ProjectDetection | undefined
  for await (const strategy of generateStrategies(requestedHeader, reportFailure)) {
    const ranked = rankHeaders(strategy)
    const candidates = requestedHeader
      ? [{ header: requestedHeader, file: requestedHeader, isNamed: true, rankingReasons: ['you named it'] }]
      : ranked.slice(0, MAX_CANDIDATE_HEADER_COUNT)
    for (const selectedHeader of candidates) {
      const otherHeaders = ranked.filter(({ header }) => header !== selectedHeader.header)
      const attempt = await tryStrategy(strategy, selectedHeader, reportFailure)
      if (!attempt) break
      const detection = { strategy, selectedHeader, otherHeaders, ...attempt }
      if (!detection.failure) return addConstructorHeader(detection)
      // Try the next header only if this one declares nothing to call. Any other failure is caused by the build.
      const isEmpty = declaresNothing(detection)
      if (!best || (declaresNothing(best) && !isEmpty)) best = detection
      if (!isEmpty) break
    }
  }
  if (best) return best
  throw createOptionError(
    'No C header was found in the working directory. Run this in the directory of a C project, or name a header: memvet init path/to/x.h',
  )
}

function declaresNothing({ probe }: LoadAttempt): boolean {
  return probe?.defined.length === 0 && probe.missing.length === 0
}

/** Returns the attempt with the first option candidate that works, or else the first attempt. */
async function tryStrategy(
  strategy: BuildStrategy,
  selectedHeader: HeaderCandidate,
  reportFailure: FailureReporter,
): Promise<LoadAttempt | undefined> {
  const optionCandidates = new Map(
    strategy.getOptionCandidates(selectedHeader.header).map((options) => [JSON.stringify(options), options]),
  )
  let firstAttempt: LoadAttempt | undefined
  for (const options of optionCandidates.values()) {
    if (strategy.failure) return { options, failure: strategy.failure }
    // After a failed attempt, a smaller set of sources is accepted only if it defines every declared function.
    const attempt = await tryWithWorkarounds(selectedHeader, options, firstAttempt !== undefined)
    if (!attempt.failure) return attempt
    // A library can consist of macros only, but most macro-only headers are configuration headers.
    if (declaresNothing(attempt) && attempt.probe?.sample && selectedHeader.isNamed)
      return { ...attempt, failure: undefined }
    reportFailure(`${selectedHeader.header}, with the library built ${strategy.origin},`, attempt.failure)
    firstAttempt ??= attempt
  }
  return firstAttempt
}

/** Supplies what a header may require of its includer: an implementation macro, or earlier includes. */
async function tryWithWorkarounds(
  { header, file }: HeaderCandidate,
  baseOptions: LoadOptions,
  requiresAllDefinitions: boolean,
): Promise<LoadAttempt> {
  const withPrelude = { ...baseOptions, cflags: [...toList(baseOptions.cflags), ...PRELUDE_FLAGS] }
  const options = (await needsPrelude(header, baseOptions, withPrelude)) ? withPrelude : baseOptions
  const baseAttempt = await tryOptions(header, options, requiresAllDefinitions)
  const macro = baseAttempt.probe?.missing.length || baseAttempt.failure ? findImplementationMacro(file) : undefined
  if (!macro || !baseAttempt.probe) return baseAttempt
  const implemented = await tryOptions(
    header,
    { ...options, defines: { ...options.defines, [macro]: true } },
    requiresAllDefinitions,
  )
  const isBetter = (implemented.probe?.defined.length ?? 0) > baseAttempt.probe.defined.length
  return isBetter || baseAttempt.failure ? implemented : baseAttempt
}

async function needsPrelude(header: string, baseOptions: LoadOptions, withPrelude: LoadOptions): Promise<boolean> {
  const getBuildError = (options: LoadOptions): Promise<unknown> =>
    buildInterface(toSettings(appendHeader(options, header))).then(
      () => undefined,
      (error) => error,
    )
  const error = await getBuildError(baseOptions)
  return error instanceof MemvetError && error.code === 'COMPILE_FAILED' && !(await getBuildError(withPrelude))
}

async function tryOptions(header: string, options: LoadOptions, requiresAllDefinitions: boolean): Promise<LoadAttempt> {
  let probe: ProbeRun
  try {
    probe = await probeHeader(header, options)
  } catch (error) {
    if (!(error instanceof MemvetError)) throw error
    return { options, failure: error.message }
  }
  const { defined, missing } = probe
  if (declaresNothing({ options, probe })) return { options, probe, failure: `${header} declares no function.` }
  // A library may be built without some of its declared functions, but not without most of them.
  if (missing.length <= (requiresAllDefinitions ? 0 : 2 * defined.length)) return { options, probe }
  const hint =
    'Add the files that define them to "sources" or "library", or set the macro that enables them in "defines".'
  return {
    options,
    probe,
    failure: `${header} declares ${formatTruncatedList(missing)}, which nothing defines. ${hint}`,
  }
}

async function addConstructorHeader(detection: ProjectDetection): Promise<ProjectDetection> {
  if (detection.probe?.passingTest) return detection
  for (const { header } of findConstructorHeaders(detection.selectedHeader, detection.otherHeaders).slice(0, 2)) {
    const attempt = await tryOptions(detection.selectedHeader.header, appendHeader(detection.options, header), false)
    if (attempt.probe?.passingTest) return { ...detection, ...attempt }
  }
  return detection
}
