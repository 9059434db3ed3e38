import { appendFileSync, closeSync, openSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { getMonotonicTime } from '../../clock.ts'
import { requireLazily } from '../../package.ts'
import { createRunDirectory } from '../../system/run-directory.ts'
import { DEFAULT_WAIT_MS } from '../run-program.ts'
import { Subreaper } from '../subreaper.ts'
import { type CheckerTools, createInterposedEnvironment, populateTestDirectory } from './checker-setup.ts'
import { CTestEvaluator } from './ctest-outcome.ts'
import { evaluateTest, type TestTermination } from './evaluate-test.ts'
import type { TestLaunch } from './launch.ts'
import { MesonEvaluator } from './meson-outcome.ts'
import { isFailureExpected, type TestOutcome } from './outcome.ts'
import { TestOutput } from './output.ts'
import { OutputPipe } from './output-pipe.ts'
import type { RegisteredTest } from './registered-test.ts'
import type { TestOptions } from './test-options.ts'
import type { TestResult } from './test-result.ts'
import { TestTimer } from './test-timer.ts'

const TIMEOUT_OUTCOME: TestOutcome = { state: 'failed', message: 'it ran out of time' }

async function waitForTermination(
  subreaper: Subreaper,
  timer: TestTimer,
  signal: AbortSignal | undefined,
): Promise<TestTermination> {
  const startTime = getMonotonicTime()
  const abortTest = (): void => void subreaper.dispose()
  signal?.addEventListener('abort', abortTest)
  try {
    return {
      exitStatus: await subreaper.exitStatus,
      durationMs: getMonotonicTime() - startTime,
      expiredTimeoutMs: timer.expiredTimeoutMs,
    }
  } finally {
    timer.cancel()
    signal?.removeEventListener('abort', abortTest)
  }
}

/** Runs one test, with the project's own programs under Memcheck. Any number may run at once. */
export async function runTest(
  test: RegisteredTest,
  launch: TestLaunch,
  tools: CheckerTools,
  options: TestOptions,
): Promise<{ result: TestResult; outcome: TestOutcome }> {
  const { expectation } = test
  const evaluator = expectation.protocol
    ? new MesonEvaluator(expectation)
    : new CTestEvaluator(expectation, (seconds) => timer?.changeTimeout(seconds))
  const runDirectory = createRunDirectory()
  let directoryDescriptor: number | undefined
  let output: TestOutput | undefined
  let pipe: OutputPipe | undefined
  let timer: TestTimer | undefined
  let subreaper: Subreaper | undefined
  try {
    populateTestDirectory(runDirectory, test, launch, tools, options)
    // LD_PRELOAD cannot hold a space or a colon, and the exec interposer derives the run directory from its own path.
    if (/[\s:]/.test(runDirectory)) directoryDescriptor = openSync(runDirectory, 'r')
    const interposerPath = join(
      directoryDescriptor === undefined ? runDirectory : `/proc/${process.pid}/fd/${directoryDescriptor}`,
      'gate',
    )
    output = new TestOutput(join(runDirectory, 'output'))
    const { descriptor } = output
    if (evaluator.streams !== 'none') {
      pipe = new OutputPipe(join(runDirectory, 'output-pipe'), (bytes) => {
        appendFileSync(descriptor, bytes)
        evaluator.appendOutput(bytes.toString('latin1'))
      })
    }
    const stdout = pipe?.writeDescriptor ?? descriptor
    subreaper = new Subreaper(
      tools.keeper,
      [runDirectory, String(options.wait ?? DEFAULT_WAIT_MS), ...launch.command],
      {
        cwd: test.cwd,
        env: createInterposedEnvironment(launch.env, interposerPath, options),
        stdio: ['ignore', stdout, evaluator.streams === 'merged' ? stdout : descriptor],
        detached: true,
      },
    )
    // Load the XML parser while the test runs, since Node is idle until then.
    requireLazily('saxes')
    timer = new TestTimer(test, subreaper, runDirectory, options)
    const termination = await waitForTermination(subreaper, timer, options.signal)
    pipe?.drain()
    const outcome =
      termination.expiredTimeoutMs === undefined ? evaluator.getOutcome(termination.exitStatus) : TIMEOUT_OUTCOME
    const runData = {
      ...termination,
      directory: runDirectory,
      output,
      outcome,
      expectsFailure: isFailureExpected(expectation),
    }
    return { result: await evaluateTest(test, launch, runData, options), outcome }
  } finally {
    await subreaper?.dispose()
    pipe?.close()
    output?.close()
    if (directoryDescriptor !== undefined) closeSync(directoryDescriptor)
    rmSync(runDirectory, { recursive: true, force: true })
  }
}
