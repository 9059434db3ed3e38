import type { TestOutcome } from './outcome.ts'
import { isVersionAtLeast } from './version.ts'

/** The protocols by which Meson reads a test's results from its stdout. */

export interface MesonResult {
  /** `should_fail` inverts `failed`, but not `error`. */
  state: TestOutcome['state'] | 'error'
  message?: string
}

export interface ProtocolParser {
  parseLine(line: string): void
  getResult(): MesonResult
}

const DIRECTIVE = String.raw`(?:\s*#\s*(?<directive>(?i:skip\S*|todo))\b)?`
const TEST_LINE = new RegExp(String.raw`^(?<negation>not )?ok\s*(?<number>\d+)?[^#]*${DIRECTIVE}`)
const PLAN_LINE = new RegExp(String.raw`^1\.\.(?<number>\d+)${DIRECTIVE}`)
const FIRST_VERSION_WITH_YAML = 13
const ALL_SKIPPED: MesonResult = { state: 'skipped', message: 'its output has no result other than skips' }

function decodeUtf8(line: string): string {
  return Buffer.from(line, 'latin1').toString()
}

/** The Test Anything Protocol, as the project's version of Meson reads it. The last failure or error decides. */
export class TapParser implements ProtocolParser {
  readonly #isMeson1_7: boolean
  readonly #isMeson1_12: boolean
  #result: MesonResult = { state: 'passed' }
  #plan: { testCount: number; isLate: boolean } | undefined
  #lineCount = 0
  #testCount = 0
  #skipCount = 0
  #lastNumber = 0
  #highestNumber = 0
  #allowsYaml = false
  #isAfterTest = false
  #yamlIndent: string | undefined
  #hasBailedOut = false

  constructor(mesonVersion: string) {
    this.#isMeson1_7 = isVersionAtLeast(mesonVersion, '1.7')
    this.#isMeson1_12 = isVersionAtLeast(mesonVersion, '1.12')
  }

  parseLine(rawLine: string): void {
    this.#lineCount++
    const line = rawLine.trimEnd()
    if (this.#consumeYaml(this.#isMeson1_12 ? `${rawLine}\n` : line)) return
    const test = TEST_LINE.exec(line)?.groups
    const plan = PLAN_LINE.exec(line)?.groups
    const version = /^TAP version (\d+)/.exec(line)?.[1]
    if (test) this.#parseTest(line, test)
    else if (plan) this.#parsePlan(plan)
    else if (version) this.#parseVersion(Number(version))
    else if (line.startsWith('Bail out!')) {
      this.#hasBailedOut = true
      this.#result = { state: 'error', message: `its TAP output has "${decodeUtf8(line)}"` }
    }
  }

  getResult(): MesonResult {
    if (this.#yamlIndent !== undefined) this.#setError('a YAML block is not terminated')
    if (!this.#hasBailedOut) this.#verifyCounts()
    const keepsError = this.#isMeson1_7 && this.#result.state === 'error'
    return this.#skipCount === this.#testCount && !keepsError ? ALL_SKIPPED : this.#result
  }

  #setError(reason: string): void {
    this.#result = { state: 'error', message: `its TAP output is invalid: ${reason}` }
  }

  /** Returns whether `line` belongs to a YAML block. */
  #consumeYaml(line: string): boolean {
    const mayBeginBlock = this.#isAfterTest && this.#allowsYaml
    this.#isAfterTest = false
    if (this.#yamlIndent === undefined) {
      if (mayBeginBlock) this.#yamlIndent = /^(\s+)---/.exec(line)?.[1]
      return this.#yamlIndent !== undefined
    }
    const isBlockEnd = /^\s+\.\.\./.test(line)
    if (!isBlockEnd && line.startsWith(this.#yamlIndent)) return true
    this.#yamlIndent = undefined
    if (!isBlockEnd) this.#setError('a YAML block is not terminated')
    return isBlockEnd
  }

  #parseTest(line: string, { negation, number, directive }: Record<string, string | undefined>): void {
    if (this.#plan?.isLate) {
      this.#setError('a test follows the final plan')
      this.#plan.isLate = false
    }
    this.#isAfterTest = true
    this.#testCount++
    const implicitNumber = this.#isMeson1_7 ? this.#lastNumber + 1 : this.#testCount
    this.#lastNumber = number === undefined ? implicitNumber : Number(number)
    this.#highestNumber = Math.max(this.#highestNumber, this.#lastNumber)
    if (this.#isMeson1_7 ? this.#lastNumber > (this.#plan?.testCount ?? Infinity) : this.#lastNumber !== implicitNumber)
      this.#setError(`test number ${this.#lastNumber} is out of sequence`)
    const isTodo = directive?.toUpperCase() === 'TODO'
    if (isTodo ? !negation : negation)
      this.#result = { state: 'failed', message: `its TAP output has "${decodeUtf8(line)}"` }
    else if (directive && !isTodo) this.#skipCount++
  }

  #parsePlan({ number, directive }: Record<string, string | undefined>): void {
    const testCount = Number(number)
    if (this.#plan) this.#setError('it has more than one plan')
    else if (directive && (directive.toUpperCase() === 'TODO' || testCount > 0))
      this.#setError(`a plan of ${testCount} has the directive ${directive}`)
    this.#plan ??= { testCount, isLate: this.#testCount > 0 }
  }

  #parseVersion(version: number): void {
    if (this.#lineCount > 1) this.#setError('the version is not on the first line')
    else if (version < FIRST_VERSION_WITH_YAML) this.#setError(`version ${version} cannot be declared`)
    else this.#allowsYaml = true
  }

  #verifyCounts(): void {
    if (this.#plan && this.#plan.testCount !== this.#testCount)
      this.#setError(`the plan is 1..${this.#plan.testCount}, but the number of results is ${this.#testCount}`)
    else if (this.#isMeson1_7 && this.#highestNumber !== this.#testCount)
      this.#setError(`the highest test number is ${this.#highestNumber}, but the count is ${this.#testCount}`)
  }
}

/** The output of Rust's test harness. */
export class RustParser implements ProtocolParser {
  #result = ALL_SKIPPED

  parseLine(line: string): void {
    const result = /^test (?!result).* \.\.\. (.*?)\r?$/.exec(line)?.[1]
    if (result === undefined || result.startsWith('ignored') || this.#result.state === 'error') return
    if (result !== 'ok')
      this.#result = { state: result === 'FAILED' ? 'failed' : 'error', message: `it printed "${decodeUtf8(line)}"` }
    else if (this.#result === ALL_SKIPPED) this.#result = { state: 'passed' }
  }

  getResult(): MesonResult {
    return this.#result
  }
}
