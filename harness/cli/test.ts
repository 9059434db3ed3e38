import { constants } from 'node:os'
import type { Command } from 'commander'
import { formatCount, requireLazily } from '../../src/entries/basics.ts'
import { shortenPath, toPrintable } from '../../src/entries/findings.ts'
import {
  addCoverageEnvironment,
  DEFAULT_TIMEOUT_SCALE,
  discoverTests,
  filterCases,
  filterTests,
  findUnmatchedPatterns,
  type RegisteredTest,
  recordProgramCrashes,
  runSuite,
  selectShard,
  type TestResult,
  toReport,
} from '../../src/entries/programs.ts'
import { createColours, formatAnnotations, formatFailures, type Report } from '../../src/entries/reports.ts'
import { InvalidArgumentError } from './commander.ts'
import { setDebuggableAction } from './gdb.ts'
import { appendFlagValue, toLogFilter } from './library-flags.ts'
import { addCommand, emitReport, isStdoutReserved } from './output.ts'
import { ProgressBar } from './progress.ts'
import { addRunFlags, parseMilliseconds, type RunFlags, STOP_SIGNALS } from './run.ts'

interface TestFlags extends RunFlags {
  cases?: string[]
  filter?: string[]
  jobs?: number
  shard?: [index: number, count: number]
  timeout?: number
  timeoutScale?: number
  config?: string
}

const SIGNAL_EXIT_STATUS_BASE = 128

export function addTestCommand(program: Command): void {
  const command = addCommand(
    program,
    'test',
    "check a project's existing C tests, case by case",
    '',
    'build --filter parser -o junit.xml',
    "./tests/run-tests --cases 'test_*'",
  )
    .argument('[paths...]', 'CTest or Meson build directories, or test programs (default: the nearest build directory)')
    .option('--cases <glob>', 'the test functions of a program with no known framework', appendFlagValue)
    .option('--filter <pattern>', 'only the tests, or else the cases, whose names match', appendFlagValue)
    .option('-j, --jobs <number>', 'how many tests run at once (default: the number of cores)', parsePositiveInteger)
    .option('--shard <index/count>', 'run one part of the tests, as in 1/3', parseShard)
    .option('--timeout <ms>', "the limit for each test, in place of the build system's", parseMilliseconds)
    .option(
      '--timeout-scale <factor>',
      `multiplies each test's own limit (default: ${DEFAULT_TIMEOUT_SCALE})`,
      parseScaleFactor,
    )
    .option('--config <name>', 'which configuration of a CMake build that has several')
  setDebuggableAction(addRunFlags(command), runTestCommand)
}

function parsePositiveInteger(text: string): number {
  if (!/^[1-9]\d{0,5}$/.test(text)) throw new InvalidArgumentError('Expected a whole number, from 1.')
  return Number(text)
}

function parseScaleFactor(text: string): number {
  if (!(Number(text) > 0 && Number.isFinite(Number(text)))) throw new InvalidArgumentError('Expected a number above 0.')
  return Number(text)
}

function parseShard(text: string): TestFlags['shard'] {
  const [, index = 0, total = 0] = /^(\d{1,6})\/(\d{1,6})$/.exec(text)?.map(Number) ?? []
  if (index < 1 || index > total)
    throw new InvalidArgumentError('Expected a value like 2/3, with an index from 1 to the count.')
  return [index, total]
}

/** commander drops the `--` that separates the programs from their arguments. */
function splitOperands(operands: string[]): { paths: string[]; args: string[] } {
  const separatorIndex = process.argv.indexOf('--')
  const trailingArgCount = separatorIndex < 0 ? 0 : process.argv.length - separatorIndex - 1
  const pathCount = Math.max(operands.length - trailingArgCount, 1)
  return { paths: operands.slice(0, pathCount), args: operands.slice(pathCount) }
}

function formatResultLine({ test: registeredTest, entries }: TestResult): string {
  const colours = createColours(process.stderr)
  const countInState = (...states: string[]): number => entries.filter(({ state }) => states.includes(state)).length
  let statusSymbol = colours.green('✓')
  if (countInState('failed') > 0) statusSymbol = colours.red('✗')
  else if (countInState('unchecked', 'not-run') > 0) statusSymbol = colours.yellow('?')
  else if (countInState('passed') === 0) statusSymbol = colours.dim('↓')
  const cases = entries.filter(({ caseName }) => caseName !== undefined)
  const failedCount = cases.filter(({ state }) => state === 'failed').length
  const caseSummary =
    cases.length > 0 ? ` (${formatCount(cases.length, 'case')}${failedCount > 0 ? `, ${failedCount} failed` : ''})` : ''
  return ` ${statusSymbol} ${toPrintable(registeredTest.name)}${colours.dim(caseSummary)}`
}

/** The command includes every flag that affects the findings. */
function formatRerunCommand({ name, origin, isStandalone, command }: RegisteredTest, flags: TestFlags): string {
  const { quote } = requireLazily('shlex') as typeof import('shlex')
  const formatFlag = (flag: string, values: unknown): string[] =>
    [values ?? []].flat().map((value) => `${flag}=${quote(String(value))}`)
  const argv = [
    quote(shortenPath(origin).replace(isStandalone ? /^(?!\/)/ : /^(?=-|$)/, './')),
    ...(isStandalone ? [] : ['--filter', quote(name)]),
    ...formatFlag('--config', flags.config),
    ...formatFlag('--cases', flags.cases),
    ...formatFlag('--suppressions', flags.suppressions),
    ...formatFlag('--leak-kinds', flags.leakKinds?.join()),
    ...formatFlag('--valgrind-arg', flags.valgrindArg),
    ...formatFlag('--timeout', flags.timeout),
    ...formatFlag('--timeout-scale', flags.timeoutScale),
    ...(isStandalone && command.length > 1 ? ['--', ...command.slice(1).map(quote)] : []),
  ]
  return `npx memvet test ${argv.join(' ')}`
}

async function runTestsWithProgress(
  tests: RegisteredTest[],
  flags: TestFlags,
  signal: AbortSignal,
): Promise<TestResult[]> {
  const bar = new ProgressBar()
  const running = new Set<RegisteredTest>()
  let completedCount = 0
  const drawProgress = (): void =>
    bar.draw('Testing', completedCount, tests.length, toPrintable([...running].map(({ name }) => name).join(', ')))
  try {
    return await runSuite(await addCoverageEnvironment(tests), {
      ...flags,
      ...(flags.gdb && { jobs: 1 }),
      base: process.cwd(),
      filter: toLogFilter(flags),
      valgrindArgs: flags.valgrindArg,
      signal,
      onStart(startedTest) {
        running.add(startedTest)
        drawProgress()
      },
      onResult(result) {
        running.delete(result.test)
        completedCount++
        bar.clear()
        process.stderr.write(`${formatResultLine(result)}\n`)
        drawProgress()
      },
    })
  } finally {
    bar.clear()
  }
}

async function emitTestReport(report: Report, results: TestResult[], flags: TestFlags): Promise<void> {
  const { stderr, env } = process
  stderr.write('\n')
  // Print the tests' own failure messages, which the user would not see if the report is in a file or another format.
  if (flags.output || isStdoutReserved(flags))
    for (const failure of formatFailures(report, createColours(stderr))) stderr.write(`${failure}\n\n`)
  await emitReport(report, flags)
  if (env.GITHUB_ACTIONS === 'true') stderr.write(formatAnnotations(report, env.GITHUB_WORKSPACE ?? process.cwd()))
  const findResultInState = (state: string): TestResult | undefined =>
    results.find(({ entries }) => entries.some((entry) => entry.state === state))
  const rerunCandidate = findResultInState('failed') ?? findResultInState('unchecked')
  if (rerunCandidate)
    stderr.write(`To run one test again: ${toPrintable(formatRerunCommand(rerunCandidate.test, flags))}\n`)
}

async function runTestCommand(operands: string[], flags: TestFlags): Promise<void> {
  const { filter: patterns = [] } = flags
  const allTests = await discoverTests({ base: process.cwd(), ...splitOperands(operands), config: flags.config })
  const namedTests = patterns.length > 0 ? filterTests(allTests, patterns) : allTests
  const casePatterns = findUnmatchedPatterns(
    patterns,
    allTests.map(({ name }) => name),
  )
  // Cases are known only once their programs have run.
  const selected = casePatterns.length > 0 ? allTests : namedTests
  const { tests = selected, shard } = flags.shard ? selectShard(selected, ...flags.shard, patterns) : {}

  const interruption = new AbortController()
  for (const signal of STOP_SIGNALS) process.once(signal, () => interruption.abort(constants.signals[signal]))
  const { signal } = interruption
  const allResults = await runTestsWithProgress(tests, flags, signal)
  await recordProgramCrashes(allResults.flatMap(({ entries }) => entries.flatMap(({ findings }) => findings)))
  const { results = allResults, unmatchedPatterns = [] } =
    casePatterns.length > 0 && !signal.aborted ? filterCases(allResults, casePatterns, namedTests) : {}
  const report = toReport(results, unmatchedPatterns, shard)
  await emitTestReport(patterns.length > 0 ? { ...report, filtered: true } : report, results, flags)
  if (signal.aborted) process.exitCode = SIGNAL_EXIT_STATUS_BASE + signal.reason
}
