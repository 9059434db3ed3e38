import { Console } from 'node:console'
import { Writable } from 'node:stream'
import type { Command } from 'commander'
import { createOptionError, formatCount, getErrorMessage, MemvetError } from '../../src/entries/basics.ts'
import { type Body, configureRunner, detectHeapGrowth, measurePeak, runSteps } from '../../src/entries/checks.ts'
import {
  describeFrame,
  type Finding,
  findSourceFrame,
  getStackKey,
  groupBugs,
  toPrintable,
} from '../../src/entries/findings.ts'
import { runContained } from '../../src/entries/sweeps.ts'
import { addSweepFlags, isIncompleteError, runSweeps, type SweepFlags, type SweepsResult } from './hunt-sweeps.ts'
import { addLibraryFlags, type LibraryFlags, toLoadOptions } from './library-flags.ts'
import { addCommand, addOutputFlags, emitReport, type OutputFlags, redirectConsoleOutput } from './output.ts'
import { runWithProgressBar } from './progress.ts'
import { addReproFlag, prepareReproducerWriter, type ReproFlags } from './repro.ts'
import { type CheckResult, checkBody, compileScript, readScript, runWithLibrary } from './script.ts'

interface HuntFlags extends LibraryFlags, OutputFlags, SweepFlags, ReproFlags {
  eval?: string
  script?: string
  rounds?: number
}

export function addHuntCommand(program: Command): void {
  const description =
    'check some calls, then fail each of their allocations or I/O calls, then repeat them to see the heap grow'
  const command = addCommand(
    program,
    'hunt',
    description,
    "stack.h stack.c -e 'const s = stack_new(); if (s) stack_free(s)'",
    'stack.h stack.c exercise.js -o hunt.html',
  )
    .option('-e, --eval <js>', 'JavaScript, with the C names and $ in scope')
    .option('--script <file>', 'the same from a file; a .js or .mjs input is taken as this')
    .option('--rounds <count>', 'how often to repeat it (default: 64, and more while the heap grows)', Number)
  addOutputFlags(addLibraryFlags(addReproFlag(addSweepFlags(command)))).action(runHunt)
}

async function runHunt(inputs: string[], flags: HuntFlags): Promise<void> {
  const scriptPath = flags.script ?? inputs.find((input) => /\.[cm]?js$/.test(input))
  if (!scriptPath === !flags.eval) throw createOptionError('Specify what to run: either -e <js> or a script file.')
  if (flags.rounds !== undefined && !(Number.isInteger(flags.rounds) && flags.rounds >= 4))
    throw createOptionError(`--rounds must be a whole number from 4 up, but got ${flags.rounds}.`)
  const stream = redirectConsoleOutput(flags)
  const script = scriptPath ? await readScript(scriptPath) : compileScript(flags.eval as string)
  const options = toLoadOptions(
    inputs.filter((input) => input !== scriptPath),
    flags,
  )
  const reproducers = await prepareReproducerWriter(flags)
  const report = await runWithLibrary(options, ({ library }) => runHuntChecks(() => script(library), flags))
  // Blocks that accumulate behind a global are also lost at unload. Drop those duplicate findings.
  const growingStackKeys = report.findings.filter(({ growth }) => growth).map(({ stack }) => getStackKey(stack))
  const distinctFindings = report.findings.filter(
    ({ leakKind, stack }) => leakKind !== 'unload' || !growingStackKeys.includes(getStackKey(stack)),
  )
  const bugs = groupBugs(distinctFindings).map(({ finding }) => finding)
  report.findings = bugs.sort((a, b) => getSortWeight(b) - getSortWeight(a))
  await emitReport(report, flags)
  if (bugs.length > 0) stream.write(`\nSites, largest first:\n${bugs.map(describeSite).join('\n')}\n`)
  await reproducers?.writeAllReproducers(report)
}

async function runHuntChecks(body: Body, flags: HuntFlags): Promise<CheckResult> {
  // Run the sweeps first, in forks, so that they also reach allocations that happen only once.
  let runCount = 0
  const runBody = (): unknown => {
    if (runCount++ === 1) suppressOutput()
    return body()
  }
  const sweepResult = await runSweeps(runBody, flags)
  const growthResult = sweepResult.thrown ? sweepResult : await checkHeapGrowth(runBody, flags)
  // Only this run modifies the real file system.
  const baselineResult = await measurePeak((scope) => checkBody(runBody, scope))
  const unchecked = [...new Set([...sweepResult.unchecked, ...growthResult.unchecked])]
  if (growthResult.thrown && baselineResult.complete)
    unchecked.push(
      `The JavaScript threw ${sweepResult.thrown ? 'in a sweep' : 'when it was repeated'}: ${getErrorMessage(growthResult.thrown.error)}`,
    )
  return {
    peak: baselineResult.peak,
    calls: baselineResult.calls,
    complete: baselineResult.complete && unchecked.length === 0,
    unchecked,
    findings: [...new Set([...baselineResult.findings, ...growthResult.findings, ...sweepResult.findings])],
  }
}

/** Checks for heap growth, in a fork with a file overlay. */
async function checkHeapGrowth(body: Body, { rounds }: HuntFlags): Promise<SweepsResult> {
  let findings: Finding[] = []
  try {
    await runWithProgressBar('repeating', (progress) =>
      runSteps(
        runContained(async () => {
          findings = await runSteps(detectHeapGrowth(body, { rounds }, progress))
        }),
      ),
    )
    return { findings, unchecked: [] }
  } catch (error) {
    if (isIncompleteError(error)) return { findings: [], unchecked: [`The calls were not repeated. ${error.message}`] }
    if (error instanceof MemvetError) throw error
    return { findings, unchecked: [], thrown: { error } }
  }
}

/** Discards JS and C output, which is shown only for the body's first run. */
function suppressOutput(): void {
  globalThis.console = new Console(new Writable({ write: (_, __, done) => done() }))
  configureRunner({ print: () => {} })
}

/** The bytes leaked in one run of the body. A bad access or a crash sorts before any leak. */
function getSortWeight({ kind, bytes = 0, growth }: Finding): number {
  return kind === 'leak' ? (growth?.bytesPerRound ?? bytes) : Number.MAX_SAFE_INTEGER
}

function describeTrigger({ growth, failedAllocation, failedCall, persistent, leakKind }: Finding): string {
  if (growth) return 'more each round'
  if (failedAllocation) return `when allocation ${failedAllocation} ${persistent ? 'and all later ones fail' : 'fails'}`
  if (failedCall)
    return `at I/O failure ${failedCall.number}, of ${failedCall.function}()${persistent ? ' and all later calls' : ''}`
  return leakKind === 'unload' ? 'at unload (a warning)' : 'in each run'
}

function describeSite(finding: Finding): string {
  const size = finding.kind === 'leak' ? formatCount(getSortWeight(finding), 'byte') : finding.kind
  const trigger = describeTrigger(finding)
  return toPrintable(
    `${size.padStart(16)}  ${describeFrame(findSourceFrame(finding) ?? finding.stack[0] ?? { function: finding.call?.name })}, ${trigger}`,
  )
}
