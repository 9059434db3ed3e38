import { getCallPathKey } from '../findings/bugs.ts'
import { callSites, type Finding, isError } from '../findings/finding.ts'
import { getTerminationKey, isDeliberateTermination, isSameLoop } from '../findings/terminations.ts'
import { getVisibleFrames, toFrame } from '../findings/visible-frames.ts'
import type { FailingRun } from '../session/scopes/sweep-role.ts'
import { formatBriefValue, formatCount } from '../text.ts'
import type { FaultModel, FaultPoint } from './fault-points.ts'
import type { SweepOptions } from './sweep.ts'

interface SweepFindingEntry {
  finding: Finding
  /** The first run that produced the finding. Absent if it occurs without an injected fault. */
  origin?: { faultPoint: FaultPoint; run: FailingRun }
  /** The numbers of the fault points that cause the finding. */
  faultNumbers: Set<number>
}

/** Collects and deduplicates the findings of a sweep's runs. */
export class SweepFindings {
  readonly #faultModel: FaultModel
  readonly #options: SweepOptions
  readonly #formatOptions: (options: SweepOptions) => string
  readonly #entries = new Map<string, SweepFindingEntry>()

  constructor(
    faultModel: FaultModel,
    options: SweepOptions,
    formatOptions: (options: SweepOptions) => string = formatBriefValue,
  ) {
    this.#faultModel = faultModel
    this.#options = options
    this.#formatOptions = formatOptions
  }

  /** Adds the errors of the baseline run, in which no fault is injected. */
  addBaseline(errors: Finding[]): void {
    for (const finding of errors) this.#entries.set(this.#getKey(finding), { finding, faultNumbers: new Set() })
  }

  hasNewFindings(findings: Finding[], run: FailingRun): boolean {
    return this.#filterErrors(findings, run).some((finding) => !this.#entries.has(this.#getKey(finding)))
  }

  add(findings: Finding[], faultPoint: FaultPoint, run: FailingRun): void {
    for (const finding of this.#filterErrors(findings, run)) {
      const key = this.#getKey(finding)
      const entry = this.#entries.get(key) ?? { finding, origin: { faultPoint, run }, faultNumbers: new Set() }
      entry.faultNumbers.add(faultPoint.number)
      this.#entries.set(key, entry)
    }
  }

  list(): Finding[] {
    return [...this.#entries.values()].map((entry) => this.#annotateFinding(entry))
  }

  #filterErrors(findings: Finding[], { failedStack }: FailingRun): Finding[] {
    const allowsTermination = this.#options.allowAbort && failedStack
    return findings.filter((finding) => isError(finding) && !(allowsTermination && isDeliberateTermination(finding)))
  }

  #getKey(finding: Finding): string {
    const isSameTimeout = ([, known]: [string, SweepFindingEntry]): boolean =>
      known.finding.kind === 'timeout' && isSameLoop(known.finding, finding)
    const timeoutKey = finding.kind === 'timeout' ? [...this.#entries].find(isSameTimeout)?.[0] : undefined
    return timeoutKey ?? getTerminationKey(finding) ?? getCallPathKey(finding)
  }

  #annotateFinding({ finding, origin, faultNumbers }: SweepFindingEntry): Finding {
    if (!origin) return finding
    const { persistent, functions } = this.#options
    const { condition, stackLabel, fields } = this.#faultModel.describeFault(origin.faultPoint)
    const replay = {
      only: origin.faultPoint.number,
      ...(persistent && { persistent }),
      ...(functions && { functions }),
    }
    const failedCallStack = {
      message: `${stackLabel}; replay it with ${this.#formatOptions(replay)}`,
      stack: getVisibleFrames(origin.run.failedStack ?? []).map(toFrame),
    }
    const hint = this.#getHint(finding, faultNumbers.size, origin.run)
    const summary = `when ${condition}: ${finding.summary ?? finding.message}`
    const result: Finding = {
      ...finding,
      message: hint ? `${summary}. ${hint}` : `when ${condition}: ${finding.message}`,
      ...((hint || finding.summary) && { summary }),
      related: [...finding.related, failedCallStack],
      ...fields,
      ...(persistent && { persistent }),
    }
    callSites.set(result, callSites.get(finding) ?? {})
    return result
  }

  /** Returns a sweep-specific hint, which replaces the finding's own hint. */
  #getHint(finding: Finding, faultCount: number, { totalTimeoutMs }: FailingRun): string | undefined {
    if (finding.kind === 'timeout' && totalTimeoutMs)
      return `If this is no endless loop or deadlock, raise the sweep's limit, as with ${this.#formatOptions({ timeout: 10 * totalTimeoutMs })}.`
    if (!isDeliberateTermination(finding)) return undefined
    const others = faultCount > 1 ? `It ends here for ${formatCount(faultCount, 'failure')} in all. ` : ''
    return `${others}If that is the library's policy, accept it with ${this.#formatOptions({ allowAbort: true })}.`
  }
}
