import type { Command } from 'commander'
import { createOptionError, formatCount, MemvetError } from '../../src/entries/basics.ts'
import type { Body, Steps, SweepHooks, SweepOptions, SweepOutcome } from '../../src/entries/checks.ts'
import { resolveIoFunctions, runSteps, sweepAllocations, sweepIo } from '../../src/entries/checks.ts'
import { type Finding, getFailureNumber } from '../../src/entries/findings.ts'
import { appendFlagValue } from './library-flags.ts'
import { runWithProgressBar } from './progress.ts'

/** The sweeps that `hunt` runs. */

export interface SweepFlags {
  only?: number
  io?: boolean
  persistent?: boolean
  allowAbort?: boolean
  distinct?: boolean
  fail?: string[]
  runTimeout?: number
  jobs?: number
}

interface SweepPass {
  subject: 'allocations' | 'I/O calls'
  options: SweepOptions
}

export function addSweepFlags(command: Command): Command {
  return command
    .option('--io', 'fail I/O calls too')
    .option(
      '--fail <function>',
      "fail only this function, which may be the library's own allocator (repeatable)",
      appendFlagValue,
    )
    .option('--distinct', 'fail one call for each distinct call stack, and not every call')
    .option('--allow-abort', 'accept a deliberate abort() or exit() after a failure')
    .option('--persistent', 'only sweep with failures that last')
    .option('--no-persistent', 'only sweep with single failures')
    .option('--only <number>', 'try only this failure, to replay a finding', Number)
    .option('--run-timeout <ms>', 'the limit for all the calls of one run of a sweep', Number)
    .option('-j, --jobs <number>', 'how many runs of the allocation sweep may be under way at once', Number)
}

function listPasses({ only, io, persistent, allowAbort, distinct, fail, runTimeout, jobs }: SweepFlags): SweepPass[] {
  const ioNames = fail?.filter((name) => resolveIoFunctions(name).length > 0) ?? []
  const allocators = fail?.filter((name) => !ioNames.includes(name)) ?? []
  const isReplay = only !== undefined
  const sweepsIo = io || ioNames.length > 0
  const sweepsAllocations = (!fail || allocators.length > 0) && !(isReplay && sweepsIo)
  const persistenceModes = persistent === undefined && !isReplay ? [false, true] : [persistent]
  const createPasses = (subject: SweepPass['subject'], names: string[], extraOptions: SweepOptions = {}): SweepPass[] =>
    persistenceModes.map((isPersistent) => ({
      subject,
      options: {
        only,
        persistent: isPersistent,
        allowAbort,
        distinct,
        timeout: runTimeout,
        functions: names.length > 0 ? names : undefined,
        ...extraOptions,
      },
    }))
  return [
    ...(sweepsAllocations ? createPasses('allocations', allocators, { jobs }) : []),
    ...(sweepsIo ? createPasses('I/O calls', ioNames) : []),
  ]
}

function formatSweepFlags(
  { only, persistent, allowAbort, timeout, functions = [] }: SweepOptions,
  subject: SweepPass['subject'],
): string {
  if (allowAbort) return '--allow-abort'
  if (timeout) return `--run-timeout ${timeout}`
  const flagTexts = [
    subject === 'I/O calls' && '--io',
    persistent && '--persistent',
    ...functions.map((name) => `--fail ${name}`),
  ]
  return [`--only ${only}`, ...flagTexts].filter(Boolean).join(' ')
}

function describePass({ subject, options }: SweepPass, { total, tried }: SweepOutcome): string {
  const triedPhrase = tried === 1 ? 'one was' : `${tried} were`
  const quantityPhrase = tried === total ? 'each was' : triedPhrase
  const allocationSuffix = options.persistent ? ', with all later ones' : ''
  if (subject === 'allocations')
    return `the calls make ${formatCount(total, 'allocation')}${total > 0 ? `; ${quantityPhrase} failed in turn${allocationSuffix}` : ''}`
  const ioSuffix = options.persistent ? ', with all later calls failing' : ''
  return `the calls could meet ${formatCount(total, 'I/O failure')}${total > 0 ? `; ${quantityPhrase} tried in turn${ioSuffix}` : ''}`
}

function runPass(body: Body, { subject, options }: SweepPass): Promise<SweepOutcome> {
  const sweep: (body: Body, options: SweepOptions, hooks: SweepHooks) => Steps<SweepOutcome> =
    subject === 'allocations' ? sweepAllocations : sweepIo
  const formatOptions = (replayOptions: SweepOptions): string => formatSweepFlags(replayOptions, subject)
  return runWithProgressBar(`failing ${subject}`, (progress) =>
    runSteps(sweep(body, options, { progress, formatOptions, discardsFiles: true })),
  )
}

function printMessage(text: string): void {
  process.stderr.write(`memvet: ${text}\n`)
}

/** Whether `error` means that a sweep or growth check could not run, rather than that its options are invalid. */
export function isIncompleteError(error: unknown): error is MemvetError {
  return error instanceof MemvetError && ['THREADS_RUNNING', 'NOT_CHECKED', 'UNSUPPORTED'].includes(error.code)
}

export interface SweepsResult {
  /** Only findings that require an injected failure. The baseline check reports the others. */
  findings: Finding[]
  unchecked: string[]
  /** What the script threw with no failure injected. */
  thrown?: { error: unknown }
}

export async function runSweeps(body: Body, flags: SweepFlags): Promise<SweepsResult> {
  const findings: Finding[] = []
  const unchecked = new Set<string>()
  const finishedSubjects = new Set<SweepPass['subject']>()
  let failureCount = 0
  for (const pass of listPasses(flags)) {
    if (finishedSubjects.has(pass.subject)) continue
    try {
      const sweep = await runPass(body, pass)
      findings.push(...sweep.findings.filter(getFailureNumber))
      printMessage(describePass(pass, sweep))
      failureCount += sweep.total
      for (const reason of sweep.incompleteReasons) unchecked.add(reason)
      if (sweep.total > 0) continue
      finishedSubjects.add(pass.subject)
      const names = pass.options.functions?.join(' or ')
      if (names && sweep.incompleteReasons.length === 0)
        unchecked.add(
          `The library makes no call of ${names}, so there was none to fail. Correct --fail, or make calls that use it.`,
        )
    } catch (error) {
      if (error instanceof RangeError && flags.only !== undefined) throw createOptionError(error.message)
      if (!(error instanceof MemvetError)) return { findings, unchecked: [...unchecked], thrown: { error } }
      if (!isIncompleteError(error)) throw error
      unchecked.add(`The ${pass.subject} were not swept. ${error.message}`)
      finishedSubjects.add(pass.subject)
    }
  }
  if (flags.io && failureCount === 0 && unchecked.size === 0)
    unchecked.add(
      'The library makes no allocation and no I/O call, so there was none to fail. Make calls that do I/O, or leave out --io.',
    )
  return { findings, unchecked: [...unchecked] }
}
