import type { Finding } from '../findings/finding.ts'
import { RESULT } from '../forkserver/protocol.ts'
import type { TraceEvent } from '../session/host-state/trace.ts'
import type { Scope } from '../session/scopes/scope.ts'

/** The events that a recorder stores, and the steps that a program is generated from. */

export type RecordedEvent =
  | TraceEvent
  /** `isAutomatic` says that memvet frees a block of its own, as at the end of a scope. */
  | { kind: 'free'; address: bigint; isAutomatic: boolean }
  /** The preceding call returned a file descriptor that it had opened. */
  | { kind: 'descriptor'; start: number }
  | { kind: 'findings'; findings: Finding[] }
  | { kind: 'gap'; reason: string }

export type EventOf<Kind extends RecordedEvent['kind']> = Extract<RecordedEvent, { kind: Kind }>

/** A node of a backward-linked list, so that a forked host shares its parent's history. */
export interface EventNode {
  event: RecordedEvent
  serial: number
  /** Absent before any scope has run in the host. */
  scope: Scope | undefined
  previous: EventNode | undefined
}

/** An event with the events nested in it. */
export interface ReplayStep<Kind extends RecordedEvent['kind'] = RecordedEvent['kind']> {
  event: RecordedEvent & { kind: Kind }
  serial: number
  scope: Scope | undefined
  nestedSteps: ReplayStep[]
  /** The remaining fields are absent if the call or callback never returned. */
  returnEvent?: EventOf<'return'>
  callbackReturnEvent?: EventOf<'answer'>
  returnsDescriptor?: boolean
}

export function isEventOfKind<Kind extends RecordedEvent['kind']>(
  step: ReplayStep,
  kind: Kind,
): step is ReplayStep & ReplayStep<Kind> {
  return step.event.kind === kind
}

export function listEventNodes(last: EventNode | undefined): EventNode[] {
  const nodes: EventNode[] = []
  for (let node = last; node; node = node.previous) nodes.push(node)
  return nodes.reverse()
}

export function toSteps(nodes: EventNode[]): ReplayStep[] {
  const steps: ReplayStep[] = []
  const started = new Map<number, ReplayStep>()
  const openSteps: ReplayStep[] = []
  for (const { event, serial, scope } of nodes) {
    if ('start' in event) {
      const step = started.get(event.start)
      if (!step) continue
      // Any steps above this one were unwound by `longjmp`.
      if (openSteps.includes(step)) openSteps.length = openSteps.indexOf(step)
      if (event.kind === 'return') step.returnEvent = event
      else if (event.kind === 'answer') step.callbackReturnEvent = event
      else step.returnsDescriptor = true
      continue
    }
    const step: ReplayStep = { event, serial, scope, nestedSteps: [] }
    const siblings = openSteps.at(-1)?.nestedSteps ?? steps
    siblings.push(step)
    if (event.kind !== 'call' && event.kind !== 'callback') continue
    started.set(serial, step)
    openSteps.push(step)
  }
  return steps
}

/** The fault in a call's result, if any. The host checks a result in the way that a caller would use it. */
export function getResultFault({ returnEvent }: ReplayStep<'call'>): 'unset' | 'text' | undefined {
  if (!returnEvent) return undefined
  const { form, reply } = returnEvent
  if (form !== RESULT.any && reply.unset) return 'unset'
  return form >= RESULT.text && reply.result.some(Boolean) && !reply.text ? 'text' : undefined
}

/** Lists `steps` and all their nested steps, in pre-order. */
export function flattenSteps(steps: ReplayStep[]): ReplayStep[] {
  return steps.flatMap((step) => [step, ...flattenSteps(step.nestedSteps)])
}
