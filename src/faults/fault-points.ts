import type { Finding } from '../findings/finding.ts'
import type { ScopeParticipant } from '../session/scopes/scope.ts'
import type { InjectedFault, ObservedCall, SweepBase } from '../session/scopes/sweep-role.ts'
import { formatBriefValue } from '../text.ts'
import type { SweepOptions } from './sweep.ts'

/** Enumerates and selects the fault points of a sweep. */

/** One failure mode of one call. */
export interface FaultPoint extends Pick<ObservedCall, 'name' | 'stack'> {
  /** The 1-based index among all fault points of the sweep. */
  number: number
  total: number
  library: ScopeParticipant
  failure: InjectedFault
}

/** The behaviour that differs between an allocation sweep and an I/O sweep. */
export interface FaultModel extends Pick<SweepBase, 'watches' | 'allocators'> {
  /** The nouns that messages use for a failable call and for a fault point. */
  callNoun: string
  faultNoun: string
  /** The functions whose calls the sweep fails. */
  functionNames: readonly string[]
  /** Whether a call's ordinal counts only the calls of its own function, or those of all `functionNames`. */
  countsByFunction: boolean
  getFailureModes(callNoun: ObservedCall): InjectedFault['failureMode'][]
  /** Whether the watched function `name` accesses state that is shared between processes. */
  hasExternalEffects(name: string): boolean
  /** Throws unless each of `allocators` is defined and is called. */
  requireAllocators?(found: Set<string>, called: Set<string>): void
  /** `condition` completes a finding's message, and `stackLabel` introduces the failed call's stack. */
  describeFault(faultPoint: FaultPoint): { condition: string; stackLabel: string; fields: Partial<Finding> }
}

export function listFaultPoints(
  callsByLibrary: Map<ScopeParticipant, ObservedCall[]>,
  faultModel: FaultModel,
  { persistent }: SweepOptions,
): FaultPoint[] {
  const persistentFunctions = persistent ? faultModel.functionNames : []
  const faultPoints: FaultPoint[] = []
  for (const [library, calls] of callsByLibrary) {
    const ordinals = new Map<string, number>()
    for (const call of calls.filter(({ name }) => faultModel.functionNames.includes(name))) {
      const { name, stack } = call
      const [counterKey, countedFunctions] = faultModel.countsByFunction
        ? [name, [name]]
        : ['', faultModel.functionNames]
      const ordinal = (ordinals.get(counterKey) ?? 0) + 1
      ordinals.set(counterKey, ordinal)
      for (const failureMode of faultModel.getFailureModes(call))
        faultPoints.push({
          name,
          stack,
          number: faultPoints.length + 1,
          total: 0,
          library,
          failure: { countedFunctions, ordinal, failureMode, persistentFunctions },
        })
    }
  }
  for (const faultPoint of faultPoints) faultPoint.total = faultPoints.length
  return faultPoints
}

export function selectFaultPoints(
  faultPoints: FaultPoint[],
  { faultNoun }: FaultModel,
  { only, distinct }: SweepOptions,
): FaultPoint[] {
  if (only === undefined) return distinct ? deduplicateByStack(faultPoints) : faultPoints
  const faultPoint = faultPoints[only - 1]
  if (faultPoint) return [faultPoint]
  throw new RangeError(
    `"only" must be from 1 to ${faultPoints.length}, the body's number of ${faultNoun}s, but got ${formatBriefValue(only)}.`,
  )
}

/** Prefers the second call from each stack, since by its second iteration a loop has state to clean up. */
function deduplicateByStack(faultPoints: FaultPoint[]): FaultPoint[] {
  const libraries = [...new Set(faultPoints.map(({ library }) => library))]
  const firstTwo = new Map<string, FaultPoint[]>()
  for (const faultPoint of faultPoints) {
    const { library, name, stack, number, failure } = faultPoint
    const key = [libraries.indexOf(library), name, failure.failureMode, stack ?? `unknown ${number}`].join()
    const earlier = firstTwo.get(key) ?? []
    if (earlier.length < 2) firstTwo.set(key, [...earlier, faultPoint])
  }
  return [...firstTwo.values()].map((pair) => pair.at(-1) as FaultPoint).sort((a, b) => a.number - b.number)
}
