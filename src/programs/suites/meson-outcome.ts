import type { ProgramExitStatus } from '../subreaper.ts'
import { LineSplitter } from './line-splitter.ts'
import { type MesonResult, type ProtocolParser, RustParser, TapParser } from './meson-protocols.ts'
import {
  describeExitStatus,
  type OutcomeEvaluator,
  SIGNAL_STATUS_BASE,
  type TestOutcome,
  UNEXPECTED_PASS,
} from './outcome.ts'
import type { MesonExpectation } from './registered-test.ts'
import { isVersionAtLeast } from './version.ts'

const GNU_STATES: Record<number, MesonResult['state']> = { 77: 'skipped', 99: 'error' }

/** The rules of `TestRun` and its subclasses in Meson's mtest.py. */
export class MesonEvaluator implements OutcomeEvaluator {
  readonly streams: OutcomeEvaluator['streams']
  readonly #expectation: MesonExpectation
  readonly #parser: ProtocolParser | undefined
  readonly #lines = new LineSplitter(/\n/, (line) => this.#parser?.parseLine(line))

  constructor(expectation: MesonExpectation) {
    this.#expectation = expectation
    if (expectation.protocol === 'tap') this.#parser = new TapParser(expectation.mesonVersion)
    if (expectation.protocol === 'rust') this.#parser = new RustParser()
    this.streams = this.#parser ? 'stdout' : 'none'
  }

  appendOutput(text: string): void {
    this.#lines.appendText(text)
  }

  getOutcome(exitStatus: ProgramExitStatus): TestOutcome {
    const { state, message } = this.#getResult(exitStatus)
    if (state === 'error') return { state: 'failed', message }
    if (!this.#expectation.shouldFail || state === 'skipped') return { state, message }
    return state === 'failed' ? { state: 'passed' } : UNEXPECTED_PASS
  }

  #getResult(exitStatus: ProgramExitStatus): MesonResult {
    const { protocol, passingStatus, mesonVersion } = this.#expectation
    const returnCode = exitStatus.wasSignalled ? SIGNAL_STATUS_BASE - exitStatus.status : exitStatus.status
    const message = `it ${describeExitStatus(exitStatus)}`
    if (!this.#parser)
      return returnCode === passingStatus ? { state: 'passed' } : { state: GNU_STATES[returnCode] ?? 'failed', message }
    if (this.#lines.unterminatedLine) this.#parser.parseLine(this.#lines.unterminatedLine)
    const result = this.#parser.getResult()
    if (protocol === 'rust' || returnCode === 0) return result
    const isFailure = result.state === 'failed' || result.state === 'error'
    if (!isFailure) return { state: 'error', message }
    const state = isVersionAtLeast(mesonVersion, '1.12') ? result.state : 'error'
    return { state, message: `${message}, and ${result.message}` }
  }
}
