import { getMonotonicTime } from '../clock.ts'
import { isEventOfKind, type ReplayStep } from './events.ts'

export interface ShrinkOptions {
  canRemove(step: ReplayStep): boolean
  /** Removes the steps that use a pointer which no remaining step returns. */
  removeUnresolved(steps: ReplayStep[]): ReplayStep[]
  /** Rejects a candidate without building and running it. */
  isViable(steps: ReplayStep[]): boolean
  /** Whether the program of `steps` still reproduces the finding, and has no new one. */
  reproducesFinding(steps: ReplayStep[]): Promise<boolean>
  maxAttempts: number
}

/** Documented in docs/reproducers.md. */
const SHRINK_TIMEOUT_MS = 90_000

/** Removes the steps that the finding does not need: first all calls of one function, then ever smaller chunks. */
export async function shrinkSteps(
  allSteps: ReplayStep[],
  options: ShrinkOptions,
): Promise<{ steps: ReplayStep[]; isFinished: boolean }> {
  const deadline = getMonotonicTime() + SHRINK_TIMEOUT_MS
  let steps = allSteps
  let attemptCount = 0
  const rejectedKeys = new Set<string>()
  const isLimitReached = (): boolean => attemptCount >= options.maxAttempts || getMonotonicTime() > deadline
  const tryRemove = async (stepsToRemove: ReplayStep[]): Promise<void> => {
    if (isLimitReached()) return
    const removed = new Set(stepsToRemove)
    const remaining = options.removeUnresolved(steps.filter((step) => !removed.has(step)))
    const key = remaining.map(({ serial }) => serial).join()
    if (remaining.length === steps.length || rejectedKeys.has(key) || !options.isViable(remaining)) return
    attemptCount++
    if (await options.reproducesFinding(remaining)) steps = remaining
    else rejectedKeys.add(key)
  }
  const listCandidates = (): ReplayStep[] => steps.filter(options.canRemove)

  await tryRemove(listCandidates())
  for (const group of groupByFunction(listCandidates())) await tryRemove(group)
  for (let chunkSize = Math.ceil(listCandidates().length / 2); chunkSize >= 1 && !isLimitReached();) {
    const list = listCandidates()
    // Iterate from the end, since a step can depend only on earlier steps.
    for (let end = list.length; end > 0; end -= chunkSize)
      await tryRemove(list.slice(Math.max(end - chunkSize, 0), end))
    const isMinimal = chunkSize === 1 && listCandidates().length === list.length
    chunkSize = isMinimal ? 0 : Math.ceil(Math.min(chunkSize, listCandidates().length) / 2)
  }
  return { steps, isFinished: !isLimitReached() }
}

/** Returns the largest group first. */
function groupByFunction(steps: ReplayStep[]): ReplayStep[][] {
  const groups = new Map<string, ReplayStep[]>()
  for (const step of steps) {
    const name = isEventOfKind(step, 'call') ? step.event.called.name : step.event.kind
    const group = groups.get(name) ?? []
    group.push(step)
    groups.set(name, group)
  }
  return [...groups.values()].filter(({ length }) => length > 1).sort((a, b) => b.length - a.length)
}
