import type { Host } from './host.ts'
import type { TrackedDescriptor } from './host-state/descriptor-tracker.ts'
import type { Scope } from './scopes/scope.ts'

/**
 * A descriptor is a leak if it is open when the library closes. But `afterAll` never runs in an isolated test's
 * process, or in one that crashes. There a descriptor is classified like a heap block: lost, if no memory holds its
 * number.
 */

const DESCRIPTOR_BYTES = 4

/** Marks which descriptors that `scope` left open are reachable. `baselineHost` has the state from before `scope`. */
export function markReachableDescriptors(host: Host, scope: Scope, baselineHost: Host | undefined): void {
  for (const descriptor of host.descriptors?.listOpenedIn(scope) ?? [])
    host.descriptors?.setReachable(
      descriptor,
      host.hasThreadsRunning || isDescriptorStored(descriptor.number, host, baselineHost),
    )
}

/** Small integers are common in memory, so only addresses whose value has changed to `number` count. */
function isDescriptorStored(number: number, host: Host, baselineHost: Host | undefined): boolean {
  const { places: addresses } = host.client.findNumber({ number, roots: host.rootSet.listRoots() })
  return addresses.some((address) => {
    // AddressSanitizer's redzones between globals hold no library data.
    if (!host.client.read({ address, size: DESCRIPTOR_BYTES, quietly: true }).bytes) return false
    const before = baselineHost?.client.read({ address, size: DESCRIPTOR_BYTES, quietly: true })
    return Boolean(before?.unset) || before?.bytes?.readInt32LE(0) !== number
  })
}

export function isDescriptorLost({ isReachable }: TrackedDescriptor): boolean {
  return isReachable === false
}
