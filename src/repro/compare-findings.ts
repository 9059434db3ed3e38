import { basename } from 'node:path'
import { type Finding, type Frame, isLeak } from '../findings/finding.ts'
import { isStillReachable } from './commands.ts'
import { flattenSteps, getResultFault, isEventOfKind, type ReplayStep } from './events.ts'
import { hasStackOf, isFailureMarker, isInProgramCode, type ObservedFinding } from './observed-findings.ts'
import type { ReproducerInput } from './program-builder.ts'

export interface FindingComparison {
  /** The observed finding that matches the expected one. */
  match: ObservedFinding | undefined
  /** The other observed findings, which memvet did not report for these calls. */
  unexpectedFindings: ObservedFinding[]
}

/** Compares the checker's findings for the program of `steps` with memvet's recorded findings. */
export function compareFindings(
  allObserved: ObservedFinding[],
  input: ReproducerInput,
  steps: ReplayStep[],
): FindingComparison {
  const { finding } = input
  const allSteps = flattenSteps(steps)
  const recordedFindings = allSteps.flatMap((step) => (isEventOfKind(step, 'findings') ? step.event.findings : []))
  const faultyResultFunctions = new Set(
    allSteps.flatMap((step) => (isEventOfKind(step, 'call') && getResultFault(step) ? step.event.called.name : [])),
  )
  const isSameFinding = (observed: ObservedFinding, other: Finding): boolean =>
    isSameKind(observed, other) && isSameLocation(observed, other, input, faultyResultFunctions)
  const observedFindings = allObserved.filter((observed) => !isFailureMarker(observed))
  const isSameFailurePath = finding !== undefined && failsSameAllocation(allObserved, finding, input)
  const match = isSameFailurePath ? observedFindings.find((observed) => isSameFinding(observed, finding)) : undefined
  const unexpectedFindings = observedFindings
    .filter((observed) => observed !== match && !recordedFindings.some((other) => isSameFinding(observed, other)))
    .filter((observed) => !isLeak(observed) || observed.leakKind === 'definite')
  return { match, unexpectedFindings }
}

function isSameKind(observed: ObservedFinding, finding: Finding): boolean {
  if (observed.kind !== finding.kind) return false
  if (finding.growth) return (observed.blocks ?? 0) > 1
  // To LeakSanitizer, every block of a cycle is lost only indirectly.
  return isStillReachable(finding) || [finding.leakKind, 'indirect'].includes(observed.leakKind)
}

/** memvet attributes a faulty result to its function (see `faultyResultFunctions`), and a checker to the caller. */
function isSameLocation(
  observed: ObservedFinding,
  finding: Finding,
  input: ReproducerInput,
  faultyResultFunctions: Set<string>,
): boolean {
  // A checker reports no stack for an exit or a timeout.
  if (finding.kind === 'exit' || finding.kind === 'timeout') return true
  const { macros, variables } = input.bindingModel
  const name = finding.call?.name ?? ''
  const isAtCaller = macros.has(name) || variables.has(name) || faultyResultFunctions.has(name)
  if (finding.stack.length === 0) return finding.kind === 'crash' || isInProgramCode(observed)
  if (matchesStack(observed, finding, input)) return true
  // If the library frees the caller's block, memvet reports that first free, and a checker the caller's second.
  const [freed] = finding.kind === 'invalid-free' ? observed.related : []
  return isInProgramCode(observed) && (isAtCaller || (freed !== undefined && matchesStack(freed, finding, input)))
}

function matchesStack(
  observed: Pick<ObservedFinding, 'stack'>,
  finding: Pick<Finding, 'stack' | 'repeat'>,
  input: ReproducerInput,
): boolean {
  const { bindingModel, built } = input
  // The "code" option's text is the last thing that the flags include.
  const isIncluded = ({ file = '' }: Frame): boolean => basename(file) === basename(built.flags.at(-1) ?? '')
  // A macro has a frame of its own only under memvet.
  const isMacro = ({ function: name = '' }: Frame): boolean => bindingModel.macros.has(name.replace(/_macro$/, ''))
  return hasStackOf(observed, { ...finding, stack: finding.stack.filter((frame) => !isMacro(frame)) }, isIncluded)
}

function failsSameAllocation(observedFindings: ObservedFinding[], finding: Finding, input: ReproducerInput): boolean {
  if (finding.failedAllocation === undefined) return true
  const marker = observedFindings.find(isFailureMarker)
  // A sweep appends the stack of the failed allocation as the last related stack.
  return marker !== undefined && matchesStack(marker, { stack: finding.related.at(-1)?.stack ?? [] }, input)
}
