import type { Finding } from '../findings/finding.ts'
import { POINTER_SIZE_BYTES } from '../values/c-type.ts'
import { isAddress } from './address-map.ts'
import { flattenSteps, isEventOfKind, type ReplayStep } from './events.ts'

const RELEASE_FUNCTION_NAME =
  /free|del|destr|release|unref|decref|close|fin[ai]|dispose|clean|clear|end$|put$|drop|deinit/i

/**
 * The steps that may free a leaked block, or transfer its ownership to the library. Without those steps the block
 * would still leak from the same line, but through the caller's fault.
 */
export class OwnershipTransfers {
  readonly #releases = new Set<ReplayStep>()
  /** Maps each transferring step to the steps that allocated the transferred blocks. */
  readonly #transfers = new Map<ReplayStep, ReplayStep[]>()

  constructor(steps: ReplayStep[], { call }: Finding) {
    const allocatingSteps = new Map<bigint, ReplayStep>()
    let allocator: ReplayStep | undefined
    for (const outer of steps) {
      for (const step of flattenSteps([outer])) {
        const allocators = listTransferredAddresses(step).flatMap((address) => allocatingSteps.get(address) ?? [])
        if (allocators.length > 0) this.#transfers.set(outer, [...(this.#transfers.get(outer) ?? []), ...allocators])
        if (isEventOfKind(step, 'call') && isRelease(step)) this.#releases.add(outer)
        if (isEventOfKind(step, 'call')) allocator = !call || call.name === step.event.called.name ? outer : undefined
        if (isEventOfKind(step, 'allocate')) allocatingSteps.set(step.event.address, outer)
        for (const address of allocator ? listReceivedAddresses(step) : [])
          allocatingSteps.set(address, allocator as ReplayStep)
      }
    }
  }

  hasStep(step: ReplayStep): boolean {
    return this.#releases.has(step) || this.#transfers.has(step)
  }

  /** Whether each block that `steps` allocate is still transferred. */
  arePreservedIn(steps: ReplayStep[]): boolean {
    const kept = new Set(steps)
    return [...this.#transfers].every(
      ([step, allocators]) => kept.has(step) || !allocators.some((allocator) => kept.has(allocator)),
    )
  }
}

function isRelease({ event: { called, frame } }: ReplayStep<'call'>): boolean {
  const getsOnlyNull = frame.bytes.length > 0 && frame.links.length === 0 && !frame.bytes.some(Boolean)
  return RELEASE_FUNCTION_NAME.test(called.name) && !getsOnlyNull
}

function extractAddresses(bytes: Buffer | null | undefined): bigint[] {
  const addresses: bigint[] = []
  for (let offset = 0; bytes && offset + POINTER_SIZE_BYTES <= bytes.length; offset += POINTER_SIZE_BYTES)
    if (isAddress(bytes.readBigUInt64LE(offset))) addresses.push(bytes.readBigUInt64LE(offset))
  return addresses
}

/** A read that follows a call may be of its out-parameter. */
function listReceivedAddresses(step: ReplayStep): bigint[] {
  if (isEventOfKind(step, 'read')) return extractAddresses(step.event.bytes)
  const reply = step.returnEvent?.reply
  return reply ? [reply.result, ...reply.blocks.map(({ bytes }) => bytes)].flatMap(extractAddresses) : []
}

function listTransferredAddresses(step: ReplayStep): bigint[] {
  if (isEventOfKind(step, 'write')) return extractAddresses(step.event.image.bytes)
  if (!isEventOfKind(step, 'call')) return []
  const { called, frame, blocks, types } = step.event
  const addresses = [frame, ...blocks].flatMap(({ bytes }) => extractAddresses(bytes))
  const [first] = types
  // A call whose only pointer argument is the object that it operates on is assumed to borrow that object.
  const isMethod =
    first?.kind === 'pointer' &&
    first.target.kind === 'record' &&
    extractAddresses(frame.bytes.subarray(0, POINTER_SIZE_BYTES)).length > 0
  const mayWrap = called.type.result.kind === 'pointer' && called.type.result.target.kind === 'record'
  return isMethod && addresses.length === 1 && !mayWrap && !isRelease(step) ? [] : addresses
}
