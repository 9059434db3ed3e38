import { type Finding, isLeak } from '../findings/finding.ts'
import { formatCount } from '../text.ts'
import { compareFindings, type FindingComparison } from './compare-findings.ts'
import { flattenSteps, isEventOfKind, listEventNodes, type ReplayStep, toSteps } from './events.ts'
import { canInjectFailure } from './failing-allocator.ts'
import { getFindingSignature } from './observed-findings.ts'
import { OwnershipTransfers } from './ownership-transfers.ts'
import { generatePreamble } from './preamble.ts'
import type { ReproducerInput } from './program-builder.ts'
import { PROGRESS_PREFIX, ProgramGenerator, type ReplayPlan } from './program-generator.ts'
import { getEnclosingTest } from './recorder.ts'
import { type EnvironmentItem, listEnvironmentItems, Redaction } from './redaction.ts'
import type { ReproducerRunner, RunOutcome } from './reproducer-runner.ts'
import { shrinkSteps } from './shrink.ts'

/** Which calls shrinking may remove: any that the finding does not need, or only those outside its own test. */
export type ShrinkMode = 'everything' | 'other-tests'

/** A plan, and the result of running its program. */
export interface AttemptResult extends RunOutcome, FindingComparison {
  plan: ReplayPlan
}

/** Both limits are documented in docs/reproducers.md. */
const MAX_SHRINK_ATTEMPTS = { everything: 100, 'other-tests': 10 }

/** Searches for the shortest, simplest program that reproduces a finding, or that is clean if there is none. */
export class ReproducerSearch {
  readonly notes: string[] = []
  readonly #input: ReproducerInput
  readonly #runner: ReproducerRunner
  readonly #allSteps: ReplayStep[]

  constructor(input: ReproducerInput, runner: ReproducerRunner) {
    this.#input = input
    this.#runner = runner
    this.#allSteps = toSteps(listEventNodes(input.lastEvent))
  }

  /** Returns the program without its header comment, and the reasons why the replay is incomplete. */
  generateProgram(plan: ReplayPlan, isVerificationRun = false): { text: string; incompleteReasons: string[] } {
    const generator = new ProgramGenerator(this.#input, plan)
    const sections = generator.printProgram()
    const parts = [...generatePreamble(generator.builder, this.#runner.workarounds, isVerificationRun), ...sections]
    const text = `${parts.filter(Boolean).join('\n\n')}\n`
    return {
      text: plan.redaction?.redactProgram(text) ?? text,
      incompleteReasons: [...generator.builder.incompleteReasons],
    }
  }

  /** The plan that most closely matches what memvet executed. */
  get fullPlan(): ReplayPlan {
    return { steps: this.#allSteps, isExact: true }
  }

  isConfirmed({ match, unverifiedReason, unexpectedFindings }: AttemptResult): boolean {
    return this.#input.finding ? match !== undefined : !unverifiedReason && unexpectedFindings.length === 0
  }

  async findBestAttempt(shrinkMode: ShrinkMode): Promise<AttemptResult> {
    return this.#withholdEnvironment(await this.#findShortest(shrinkMode))
  }

  /** The environment items that change the program of `plan`. */
  listUsedItems(plan: ReplayPlan): EnvironmentItem[] {
    const { text } = this.generateProgram(plan)
    return listEnvironmentItems(this.#input.settings).filter(
      (item) => item.kind === 'variable' || new Redaction([item]).redactProgram(text) !== text,
    )
  }

  /** Withholds as many environment items as possible, by bisection. An unconfirmed program needs none of them. */
  async #withholdEnvironment(first: AttemptResult): Promise<AttemptResult> {
    const items = this.listUsedItems(first.plan)
    if (!this.isConfirmed(first)) return { ...first, plan: { ...first.plan, redaction: new Redaction(items) } }
    let best = first
    const withhold = async (candidates: EnvironmentItem[]): Promise<void> => {
      if (candidates.length === 0) return
      const withheld = items.filter((item) => candidates.includes(item) || best.plan.redaction?.withheld.includes(item))
      const attempt = await this.#attemptPlan({ ...first.plan, redaction: new Redaction(withheld) })
      if (this.#input.finding ? isEquivalentResult(attempt, first) : this.isConfirmed(attempt)) best = attempt
      else if (candidates.length > 1) {
        const middle = Math.ceil(candidates.length / 2)
        await withhold(candidates.slice(0, middle))
        await withhold(candidates.slice(middle))
      }
    }
    await withhold(items)
    return best
  }

  async #findShortest(shrinkMode: ShrinkMode): Promise<AttemptResult> {
    const results: AttemptResult[] = []
    for (const plan of this.#generatePlans()) {
      const attempt = await this.#attemptPlan(plan)
      results.push(attempt)
      if (this.isConfirmed(attempt) && attempt.unexpectedFindings.length === 0) break
    }
    const confirmed = results.filter((attempt) => this.isConfirmed(attempt))
    const [best] = confirmed.sort((a, b) => a.unexpectedFindings.length - b.unexpectedFindings.length)
    // Each run of a program that hangs takes the whole timeout.
    if (!best?.match || this.#input.finding?.kind === 'timeout') return best ?? (results.at(-1) as AttemptResult)
    return this.#shrinkAttempt(shrinkMode === 'everything' ? await this.#rebaseFailure(best) : best, shrinkMode)
  }

  /** Yields plans from the simplest to the most exact. */
  *#generatePlans(): Generator<ReplayPlan> {
    const { scope: currentScope } = this.#input
    const test = getEnclosingTest(currentScope)
    const incompleteTests = new Set(
      flattenSteps(this.#allSteps).flatMap((step) =>
        isEventOfKind(step, 'gap') && !step.scope?.isSetUp ? [getEnclosingTest(step.scope)] : [],
      ),
    )
    incompleteTests.delete(test)
    const selections = [
      this.#allSteps.filter(({ scope }) => !scope || currentScope?.isWithin(scope)),
      this.#allSteps.filter(({ scope }) => !scope || scope.isSetUp || getEnclosingTest(scope) === test),
      // Another test that cannot be replayed, as with a mock, is likely to be unrelated.
      this.#allSteps.filter(({ scope }) => !incompleteTests.has(getEnclosingTest(scope))),
      this.#allSteps,
    ]
    const unavoidable = this.#findUnresolvedSteps(this.#allSteps)
    for (const [index, steps] of selections.entries()) {
      if (steps.length === selections[index - 1]?.length) continue
      if ([...this.#findUnresolvedSteps(steps)].some((step) => !unavoidable.has(step))) continue
      const plain = { steps, isExact: false }
      const exact = { steps, isExact: true }
      yield plain
      if (this.generateProgram(plain).text !== this.generateProgram(exact).text) yield exact
    }
  }

  #findUnresolvedSteps(steps: ReplayStep[]): Set<ReplayStep> {
    return new ProgramGenerator(this.#input, { steps, isExact: false }).builder.unresolvedSteps
  }

  async #attemptPlan(plan: ReplayPlan): Promise<AttemptResult> {
    const outcome = await this.#runner.buildAndRun(() => this.generateProgram(plan, true).text, plan.redaction)
    return { ...outcome, ...compareFindings(outcome.observedFindings, this.#input, plan.steps), plan }
  }

  /** Counts the failing allocation from the call that makes it, so that earlier calls can be removed. */
  async #rebaseFailure(best: AttemptResult): Promise<AttemptResult> {
    const { steps } = best.plan
    const failure = steps.find((step) => isEventOfKind(step, 'fail'))
    if (!failure || !canInjectFailure(failure.event)) return best
    const { log } = await this.#runner.buildAndRun(
      () => this.generateProgram({ ...best.plan, printsProgress: true }).text,
    )
    const progress = [...log.matchAll(new RegExp(`^${PROGRESS_PREFIX} (\\d+) (-?\\d+)$`, 'gm'))]
    const [, index, remainingCount] = progress.findLast((line) => Number(line[2]) > 0) ?? []
    if (!remainingCount) return best
    const moved = { ...failure, event: { ...failure.event, ordinal: Number(remainingCount) } }
    const rebasedSteps = steps.toSpliced(Number(index), 0, moved).filter((step) => step !== failure)
    const attempt = await this.#attemptPlan({ ...best.plan, steps: rebasedSteps })
    return isEquivalentResult(attempt, best) ? attempt : best
  }

  async #shrinkAttempt(first: AttemptResult, shrinkMode: ShrinkMode): Promise<AttemptResult> {
    const finding = this.#input.finding as Finding
    const test = getEnclosingTest(this.#input.scope)
    const unavoidable = this.#findUnresolvedSteps(first.plan.steps)
    // Any finding except a leak occurs in the last call, if it occurs in a call.
    const last =
      finding.call &&
      first.plan.steps.findLast((step) => isEventOfKind(step, 'call') && step.event.called.name === finding.call?.name)
    const transfers = isLeak(finding) ? new OwnershipTransfers(first.plan.steps, finding) : undefined
    const isFixed = (step: ReplayStep): boolean =>
      (shrinkMode === 'other-tests' && getEnclosingTest(step.scope) === test) || (!transfers && step === last)
    const fixedCount = first.plan.steps.filter(isFixed).length
    const canRemove = (step: ReplayStep): boolean => isAction(step) && !isFixed(step) && !transfers?.hasStep(step)
    const removeUnresolved = (steps: ReplayStep[]): ReplayStep[] => {
      const unresolvedSteps = this.#findUnresolvedSteps(steps)
      const rest = steps.filter((step) => !unresolvedSteps.has(step) || unavoidable.has(step))
      return rest.length === steps.length ? steps : removeUnresolved(rest)
    }
    let best = first
    const isViable = (steps: ReplayStep[]): boolean =>
      steps.filter(isFixed).length === fixedCount && steps.some(isAction) && (transfers?.arePreservedIn(steps) ?? true)
    const reproducesFinding = async (steps: ReplayStep[]): Promise<boolean> => {
      const attempt = await this.#attemptPlan({ ...first.plan, steps })
      const isBetter = isEquivalentResult(attempt, best)
      if (isBetter) best = attempt
      return isBetter
    }
    const maxAttempts = MAX_SHRINK_ATTEMPTS[shrinkMode]
    const { isFinished } = await shrinkSteps(first.plan.steps, {
      canRemove,
      removeUnresolved,
      isViable,
      reproducesFinding,
      maxAttempts,
    })
    if (!isFinished && shrinkMode === 'everything')
      this.notes.push(
        `Shrinking stopped at its limit, so some of these ${formatCount(countCalls(best.plan), 'call')} may not be needed.`,
      )
    return best
  }
}

export function countCalls({ steps }: ReplayPlan): number {
  return flattenSteps(steps).filter((step) => isEventOfKind(step, 'call')).length
}

function isAction(step: ReplayStep): boolean {
  return isEventOfKind(step, 'call') || isEventOfKind(step, 'write') || isEventOfKind(step, 'allocate')
}

/** Whether `attempt` reproduces the finding with the same stacks as `other`, and has no additional finding. */
function isEquivalentResult(attempt: AttemptResult, other: AttemptResult): boolean {
  const knownSignatures = new Set(other.observedFindings.map(getFindingSignature))
  const matchSignature = other.match && getFindingSignature(other.match)
  const hasSameSignature =
    attempt.match !== undefined &&
    attempt.observedFindings.some((observed) => getFindingSignature(observed) === matchSignature)
  return (
    hasSameSignature && attempt.observedFindings.every((observed) => knownSignatures.has(getFindingSignature(observed)))
  )
}
