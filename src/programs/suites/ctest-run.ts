import { truncateOutput } from '../../build/compile-error.ts'
import { MemvetError } from '../../errors.ts'
import { runCustomCommands } from './ctest-commands.ts'
import { type ListedTest, queryTests } from './ctest-query.ts'
import type { CTestContext, RegisteredTest } from './registered-test.ts'
import { ReportEntryFactory, type TestResult } from './test-result.ts'

/** What CTest does around the tests of one directory. */
export class CTestRun {
  readonly #firstTest: RegisteredTest
  readonly #context: CTestContext
  readonly #signal: AbortSignal | undefined
  #latestListing: ListedTest[] = []

  constructor(firstTest: RegisteredTest, context: CTestContext, signal: AbortSignal | undefined) {
    this.#firstTest = firstTest
    this.#context = context
    this.#signal = signal
  }

  async runPreCommands(): Promise<void> {
    const { preCommands, testCount } = this.#context
    if (preCommands.length === 0) return
    const failure = await runCustomCommands(preCommands, this.#signal)
    if (this.#signal?.aborted) return
    if (failure)
      throw new MemvetError('LOAD_FAILED', `No test ran: ${failure.message}.\n${truncateOutput(failure.output)}`)
    await this.#listTests()
    if (this.#latestListing.length !== testCount)
      throw new MemvetError('LOAD_FAILED', `${preCommands[0]?.variable} changed the list of tests. Run memvet again.`)
  }

  /** A failure is an entry named for the command's variable. A run of any test repeats it. */
  async runPostCommands(base: string): Promise<TestResult[]> {
    // Post-commands undo the pre-commands, so they run after an interruption too.
    const failure = await runCustomCommands(this.#context.postCommands, undefined)
    if (!failure) return []
    const { variable, message, output } = failure
    // Such a command is likely to read the logs of `ctest -T memcheck`, which do not exist.
    const isOptional = variable === 'CTEST_CUSTOM_POST_MEMCHECK'
    const notes = isOptional ? [`After the tests, ${message}.`] : []
    const test = this.#firstTest
    const entries = [
      new ReportEntryFactory({ ...test, name: variable }, base).createEntry({
        state: isOptional ? 'skipped' : 'failed',
        message,
        output,
      }),
    ]
    return [{ test, hasPassed: false, wasChecked: false, entries, incompleteReasons: [], notes }]
  }

  /** CTest lists no command for a program that does not exist, but an earlier test or command may have built it. */
  async resolveCommand(test: RegisteredTest): Promise<string[]> {
    const findCommand = (): string[] | undefined => {
      const listed = this.#latestListing[test.ctest?.index ?? -1]
      return listed?.name === test.name ? listed.command : undefined
    }
    if (!findCommand() && test.constraints.dependsOn) await this.#listTests()
    return findCommand() ?? []
  }

  async #listTests(): Promise<void> {
    this.#latestListing = (await queryTests(this.#context.program, this.#firstTest.origin, this.#context.config)).tests
  }
}
