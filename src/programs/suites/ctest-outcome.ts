import type { ProgramExitStatus } from '../subreaper.ts'
import { LineSplitter } from './line-splitter.ts'
import { describeExitStatus, type OutcomeEvaluator, type TestOutcome, UNEXPECTED_PASS } from './outcome.ts'
import { RegexSearch } from './regex-search.ts'
import type { CTestExpectation } from './registered-test.ts'

/** CTest removes a line with one of these elements from the output that it searches. */
const METADATA_LINE = /<CTest(Details|Label)>.*<\/CTest\1>/s

function findMatch(searches: RegexSearch[]): string | undefined {
  return searches.find((search) => search.hasMatch())?.pattern
}

function describePattern({ pattern, syntaxError }: RegexSearch): string {
  return syntaxError ? `${pattern} (which CMake cannot compile: ${syntaxError})` : pattern
}

/** The rules of cmCTestRunTest::EndTest, on output that is normalised as cmProcess does. */
export class CTestEvaluator implements OutcomeEvaluator {
  readonly streams: OutcomeEvaluator['streams']
  readonly #expectation: CTestExpectation
  readonly #searches: Record<'pass' | 'fail' | 'skip' | 'timeout', RegexSearch[]>
  readonly #allSearches: RegexSearch[]
  readonly #onTimeoutChange: (seconds: number) => void
  readonly #lines = new LineSplitter(/[\n\0]/, (line, isPartial) => {
    if (isPartial) this.#searchText(line)
    else this.#searchLine(line.endsWith('\r') ? line.replace(/(?<!\r)\r+$/, '') : line)
  })

  constructor(expectation: CTestExpectation, onTimeoutChange: (seconds: number) => void) {
    const { passPatterns, failPatterns, skipPatterns, timeoutAfterMatch, maxGroupCount = Infinity } = expectation
    const compilePatterns = (patterns: string[] = []): RegexSearch[] =>
      patterns.map((pattern) => new RegexSearch(pattern, maxGroupCount))
    this.#expectation = expectation
    this.#onTimeoutChange = onTimeoutChange
    this.#searches = {
      pass: compilePatterns(passPatterns),
      fail: compilePatterns(failPatterns),
      skip: compilePatterns(skipPatterns),
      timeout: compilePatterns(timeoutAfterMatch?.patterns),
    }
    this.#allSearches = Object.values(this.#searches).flat()
    this.streams = this.#allSearches.length > 0 ? 'merged' : 'none'
  }

  appendOutput(text: string): void {
    this.#lines.appendText(text)
  }

  getOutcome(exitStatus: ProgramExitStatus): TestOutcome {
    if (this.#lines.unterminatedLine) this.#searchLine(this.#lines.unterminatedLine)
    const message = `it ${describeExitStatus(exitStatus)}`
    if (exitStatus.wasSignalled) return { state: 'failed', message }
    if (exitStatus.status === this.#expectation.skipStatus) return { state: 'skipped', message }
    if (findMatch(this.#searches.skip) !== undefined) return { state: 'skipped', message: 'its output says so' }
    const failure = this.#findFailure(exitStatus)
    if (this.#expectation.shouldFail) return failure ? { state: 'passed' } : UNEXPECTED_PASS
    return failure ? { state: 'failed', message: failure } : { state: 'passed' }
  }

  #findFailure(exitStatus: ProgramExitStatus): string | undefined {
    const { pass, fail } = this.#searches
    const matchedFailPattern = findMatch(fail)
    if (matchedFailPattern !== undefined) return `its output matches ${matchedFailPattern}`
    if (pass.length === 0) return exitStatus.status === 0 ? undefined : `it ${describeExitStatus(exitStatus)}`
    if (findMatch(pass) !== undefined) return undefined
    return `its output does not match ${pass.map(describePattern).join(' or ')}`
  }

  #searchText(text: string): void {
    for (const search of this.#allSearches) search.appendText(text)
  }

  #searchLine(line: string): void {
    if (METADATA_LINE.test(line)) return
    this.#searchText(line)
    this.#searchText('\n')
    const { timeoutAfterMatch } = this.#expectation
    if (!timeoutAfterMatch || findMatch(this.#searches.timeout) === undefined) return
    this.#searches.timeout = []
    this.#onTimeoutChange(timeoutAfterMatch.timeout)
  }
}
